/* A client that makes one call and prints its result. */
#include <keel/actor.h>
#include <stdio.h>

int main(int argc, char **argv)
{
    if (argc < 4 || argc > 5) {
        (void)fprintf(stderr, "usage: %s TYPE ID METHOD [ARGUMENT]\n", argv[0]);
        return 2;
    }
    struct keel *keel = NULL;
    struct keel_bytes result = KEEL_NOTHING;
    int status = keel_open(NULL, &keel);
    if (status == 0)
        status =
            keel_call(keel, keel_actor(argv[1], argv[2]), argv[3], keel_text(argv[4]), &result);
    if (status == 0)
        (void)puts(result.data);
    else
        (void)fprintf(stderr, "%s\n", keel_error());
    keel_free(&result);
    keel_close(keel);
    return status < 0;
}
