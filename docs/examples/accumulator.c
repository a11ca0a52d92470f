/* A counter that counts each increment exactly once, whatever fails.
 *
 * A method that read, added and wrote could die after the write and add again in its retry. Here
 * `increment` only reads, and `set` only writes a value that is fixed in its request, so either may
 * be repeated. The tail call between them is atomic, and keeps other callers out. */
#include <keel/actor.h>
#include <stdio.h>
#include <stdlib.h>

static int get(struct keel *self, struct keel_bytes unused)
{
    struct keel_bytes count;
    const int status = keel_get(self, "count", &count);
    if (status == -ENOENT)
        return keel_return(self, keel_text("0"));
    return status < 0 ? status : keel_return(self, count);
}

static int set(struct keel *self, struct keel_bytes count)
{
    const int status = keel_set(self, "count", count);
    return status < 0 ? status : keel_return(self, count);
}

static int increment(struct keel *self, struct keel_bytes unused)
{
    struct keel_bytes count; /* Empty if there is none, which reads as 0. */
    const int status = keel_get(self, "count", &count);
    if (status < 0 && status != -ENOENT)
        return status;
    char next[32];
    (void)snprintf(next, sizeof next, "%llu", strtoull(count.data, NULL, 10) + 1);
    return keel_tail_call(self, keel_self(self), "set", keel_text(next));
}

int main(void)
{
    const struct keel_method methods[] = {
        {"get", get}, {"set", set}, {"increment", increment}, {0}};
    const struct keel_type type = {.size = sizeof type, .name = "Accumulator", .methods = methods};
    const struct keel_type *types[] = {&type, NULL};
    return keel_main(&(struct keel_options){.size = sizeof(struct keel_options), .types = types});
}
