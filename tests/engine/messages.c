/* Addresses that people write, and reports that they read. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/base/report.h"
#include "engine/base/standard_error.h"
#include "tests/engine/rig.h"

static void good_addresses_parse(void **state)
{
    static const struct {
        const char *text, *formatted;
        bool loopback;
    } cases[] = {
        {"127.0.0.1:7400", "127.0.0.1:7400", true},
        {" 127.9.9.9:00080\r\n", "127.9.9.9:80", true},
        {"LocalHost:0", "LocalHost:0", true},
        {"[::1]:65535", "[::1]:65535", true},
        {"[::ffff:127.0.0.1]:1", "[::ffff:127.0.0.1]:1", true},
        {"[::]:1", "[::]:1", false},
        {"[fe80::1%eth0]:1", "[fe80::1%eth0]:1", false},
        {"0.0.0.0:1", "0.0.0.0:1", false},
        {"127.0.0.1.example:1", "127.0.0.1.example:1", false},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct address address;
        char text[ADDRESS_TEXT_MAX];
        assert_int_equal(address_parse(cases[i].text, &address, NULL), 0);
        assert_string_equal(address_format(&address, text), cases[i].formatted);
        assert_int_equal(address_is_loopback(&address), cases[i].loopback);
    }
}

static void bad_addresses_are_explained(void **state)
{
    char *too_long = must_format("%0256d:1", 0);
    const char *const cases[][2] = {
        {" ", "empty"},          {"host", "no port"},      {"[::1]", "no port"},
        {":1", "no host"},       {"[]:1", "no host"},      {"host:", "not a number"},
        {"a:65536", "65535"},    {"a:-1", "not a number"}, {"::1:7400", "colons"},
        {"[name]:1", "no IPv6"}, {"a b:1", "character"},   {"http://a:1", "scheme"},
        {too_long, "255 bytes"},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct address address;
        struct error error;
        assert_int_equal(address_parse(cases[i][0], &address, &error), -EINVAL);
        assert_non_null(strstr(error.message, cases[i][1]));
    }
    free(too_long);
}

static void assert_reported(bool json, const char *message, const char *ending)
{
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    const int saved = dup(STDERR_FILENO);
    dup2(ends[1], STDERR_FILENO);
    report_configure(&(struct report_settings){.level = REPORT_INFO, .json = json});
    report(REPORT_DEBUG, "dropped");
    report(REPORT_INFO, "%s", message);
    standard_error_flush();
    dup2(saved, STDERR_FILENO);

    char line[256] = {0};
    assert_true(read(ends[0], line, sizeof line - 1) > 0);
    assert_non_null(strchr(line, 'Z'));
    assert_string_equal(strchr(line, 'Z'), ending);
    close(saved);
    close(ends[0]);
    close(ends[1]);
}

static void a_users_text_cannot_forge_a_line(void **state)
{
    const char *message = "a\n\x1b\"\\ \xc3\xa9 \xff\xc2\x9b\xe2";
    assert_reported(false, message, "Z keel info: a\\x0a\\x1b\"\\ \xc3\xa9 \\xff\\xc2\\x9b\\xe2\n");
    assert_reported(true, message,
                    "Z\",\"level\":\"info\",\"message\":"
                    "\"a\\\\x0a\\\\x1b\\\"\\\\ \xc3\xa9 \\\\xff\\\\xc2\\\\x9b\\\\xe2\"}\n");
}

static void reports_do_not_wait_for_a_reader_and_count_what_it_missed(void **state)
{
    enum { LINES = 20000 };
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    const int saved = dup(STDERR_FILENO);
    dup2(ends[1], STDERR_FILENO);
    report_configure(&(struct report_settings){.level = REPORT_INFO});
    for (int i = 0; i < LINES; i++)
        report(REPORT_INFO, "line %d", i);

    FILE *reader = fdopen(ends[0], "r");
    char line[256];
    long accounted = 0, dropped = 0;
    for (int read = 0; accounted < LINES && fgets(line, sizeof line, reader); read++) {
        const char *notice = strstr(line, "keel error: ");
        const long missing = notice ? strtol(notice + strlen("keel error: "), NULL, 10) : 0;
        dropped += missing;
        accounted += missing + (strstr(line, "keel info: line ") != NULL);
        if (read == 4000) /* More than the pipe holds, so the queue has room. */
            report(REPORT_INFO, "the end");
    }
    standard_error_flush();
    dup2(saved, STDERR_FILENO);
    assert_int_equal(accounted, LINES);
    assert_in_range(dropped, 1, LINES - 4000);
    (void)fclose(reader);
    close(saved);
    close(ends[1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(good_addresses_parse),
        cmocka_unit_test(bad_addresses_are_explained),
        cmocka_unit_test(a_users_text_cannot_forge_a_line),
        cmocka_unit_test(reports_do_not_wait_for_a_reader_and_count_what_it_missed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
