/* Stands in for libFuzzer in the ordinary build. It feeds a target the inputs that once broke it,
 * from the directory that it is given, and then a few random ones. */
#include <glob.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/buffer.h"
#include "engine/base/random.h"

enum { RANDOM_INPUTS = 100, RANDOM_BYTES_MAX = 512 };

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* From an allocation of just its size, so that ASan sees a read past the end. */
static void feed(struct buffer *input)
{
    uint8_t *exact = must_alloc(input->size);
    bytes_copy(exact, buffer_bytes(input));
    LLVMFuzzerTestOneInput(exact, input->size);
    free(exact);
    buffer_free(input);
}

static void feed_file(const char *path)
{
    FILE *file = fopen(path, "rb");
    CHECK(file);
    struct buffer input = {0};
    for (int byte; (byte = getc(file)) != EOF;)
        put_u8(&input, (uint8_t)byte);
    fclose(file);
    feed(&input);
}

int main(int argc, char **argv)
{
    if (argc != 2) {
        fprintf(stderr, "usage: %s DIRECTORY\n", argv[0]);
        return 2;
    }
    char *pattern = must_format("%s/*", argv[1]);
    glob_t kept = {0};
    glob(pattern, 0, NULL, &kept);
    for (size_t i = 0; i < kept.gl_pathc; i++)
        feed_file(kept.gl_pathv[i]);
    globfree(&kept);
    free(pattern);

    struct random random = {0};
    for (unsigned i = 0; i < RANDOM_INPUTS; i++) {
        struct buffer input = {0};
        const unsigned bound = i % 2 ? 256 : 16; /* Small bytes make valid types and sizes. */
        for (size_t size = random_below(&random, RANDOM_BYTES_MAX); size > 0; size--)
            put_u8(&input, (uint8_t)random_below(&random, bound));
        feed(&input);
    }
    return 0;
}
