/* A counter that counts each increment exactly once, whatever fails. Its method is atomic, so the
 * write commits together with the result, or not at all. */
#include <keel/actor.h>
#include <stdio.h>
#include <stdlib.h>

static int increment(struct keel *self, struct keel_bytes unused)
{
    struct keel_bytes stored; /* Empty if there is none, which reads as 0. */
    int status = keel_get(self, "count", &stored);
    if (status < 0 && status != -ENOENT)
        return status;
    char count[32];
    (void)snprintf(count, sizeof count, "%llu", strtoull(stored.data, NULL, 10) + 1);
    status = keel_set(self, "count", keel_text(count));
    return status < 0 ? status : keel_return(self, keel_text(count));
}

int main(void)
{
    const struct keel_method methods[] = {{"increment", increment}, {0}};
    const struct keel_type counter = {
        .size = sizeof counter, .name = "Counter", .methods = methods, .atomic = true};
    const struct keel_type *types[] = {&counter, NULL};
    return keel_main(&(struct keel_options){.size = sizeof(struct keel_options), .types = types});
}
