/* The limits of control groups, read from a tree of plain files. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "engine/base/memory_limit.h"
#include "tests/unit.h"

/* Each after its directory. Without text, it is one. */
static const struct {
    const char *path, *text;
} files[] = {
    {"pod", NULL},           {"pod/memory.max", "3000\n"},
    {"pod/free", NULL},      {"pod/free/memory.max", "max\n"},
    {"pod/throttled", NULL}, {"pod/throttled/memory.high", "2000\n"},
    {"memory", NULL},        {"memory/memory.limit_in_bytes", "5000\n"},
};

static void write_file(const char *path, const char *text)
{
    FILE *file = fopen(path, "we");
    assert_non_null(file);
    assert_true(fputs(text, file) >= 0);
    assert_int_equal(fclose(file), 0);
}

static uint64_t limit_for(const char *membership)
{
    write_file("groups", membership);
    const uint64_t limit = memory_limit_of_cgroups("groups", ".");
    assert_int_equal(remove("groups"), 0);
    return limit;
}

static void the_least_limit_of_a_group_and_its_ancestors_counts(void **state)
{
    char directory[] = "/tmp/keel-cgroups-XXXXXX";
    assert_non_null(mkdtemp(directory));
    assert_int_equal(chdir(directory), 0);
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        if (files[i].text)
            write_file(files[i].path, files[i].text);
        else
            assert_int_equal(mkdir(files[i].path, 0700), 0);
    }

    assert_int_equal(limit_for("0::/pod/free\n"), 3000);
    assert_int_equal(limit_for("0::/pod/throttled\n"), 2000);
    assert_int_equal(limit_for("5:cpu:/pod\n4:memory:/the/hosts/name\n0::/\n"), 5000);
    assert_int_equal(limit_for("0::/\nnonsense\n"), UINT64_MAX);
    assert_int_equal(memory_limit_of_cgroups("missing", "."), UINT64_MAX);

    for (size_t i = COUNT_OF(files); i-- > 0;)
        assert_int_equal(remove(files[i].path), 0);
    assert_int_equal(remove(directory), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_least_limit_of_a_group_and_its_ancestors_counts),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
