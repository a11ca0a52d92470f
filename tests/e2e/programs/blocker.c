/* A host of the service "work" with two threads. Usage: blocker WINDOW. Its method prints its
 * argument, and then blocks for a line of input unless that is "quick". */
#include <keel/actor.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int work(struct keel *self, struct keel_bytes argument)
{
    printf("runs %s\n", (const char *)argument.data);
    char line;
    return strcmp(argument.data, "quick") == 0 || read(STDIN_FILENO, &line, 1) >= 0 ? 0 : -1;
}

int main(int count, char **arguments)
{
    static const struct keel_method methods[] = {{"*", work}, {0}};
    static const struct keel_type type = {
        .size = sizeof type, .name = "work", .methods = methods, .service = true};
    static const struct keel_type *const types[] = {&type, NULL};
    const struct keel_options options = {
        .size = sizeof options,
        .types = types,
        .threads_max = 2,
        .window = count > 1 ? strtoul(arguments[1], NULL, 10) : 0,
    };
    struct keel *keel;
    if (setvbuf(stdout, NULL, _IOLBF, 0) != 0 || keel_open(&options, &keel) < 0)
        return EXIT_FAILURE;
    puts("ready");
    const int status = keel_serve(keel);
    keel_close(keel);
    return status < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
