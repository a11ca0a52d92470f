/* A calls B, which calls back into A. A is busy, but the callback is nested in the very request
 * that holds it, so it gets in. This program hosts both actors and also makes the first call. */
#include <keel/actor.h>
#include <stdio.h>

static int a_main(struct keel *self, struct keel_bytes value)
{
    struct keel_bytes result;
    const int status = keel_call(self, keel_actor("B", "b"), "task", value, &result);
    return status < 0 ? status : keel_returnf(self, "main(%s)", (const char *)result.data);
}

static int b_task(struct keel *self, struct keel_bytes value)
{
    struct keel_bytes result;
    const int status = keel_call(self, keel_actor("A", "a"), "callback", value, &result);
    return status < 0 ? status : keel_returnf(self, "task(%s)", (const char *)result.data);
}

static int a_callback(struct keel *self, struct keel_bytes value)
{
    return keel_returnf(self, "callback(%s)", (const char *)value.data);
}

int main(void)
{
    const struct keel_method a_methods[] = {{"main", a_main}, {"callback", a_callback}, {0}};
    const struct keel_method b_methods[] = {{"task", b_task}, {0}};
    const struct keel_type a = {.size = sizeof a, .name = "A", .methods = a_methods};
    const struct keel_type b = {.size = sizeof b, .name = "B", .methods = b_methods};
    const struct keel_type *types[] = {&a, &b, NULL};
    const struct keel_options options = {.size = sizeof options, .types = types};

    struct keel *keel = NULL;
    struct keel_bytes result = KEEL_NOTHING;
    int status = keel_open(&options, &keel);
    if (status == 0)
        status = keel_call(keel, keel_actor("A", "a"), "main", keel_text("42"), &result);
    if (status == 0)
        (void)puts(result.data);
    else
        (void)fprintf(stderr, "%s\n", keel_error());
    keel_free(&result);
    keel_close(keel);
    return status < 0;
}
