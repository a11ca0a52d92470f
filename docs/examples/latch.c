/* A complete host. Each Latch holds one value, in memory for reading and durably for its next life.
 */
#include <keel/actor.h>
#include <stdio.h>

struct latch {
    char value[64];
};

static int remember(struct keel *self, struct keel_bytes value)
{
    struct latch *latch = keel_instance(self);
    (void)snprintf(latch->value, sizeof latch->value, "%s", (const char *)value.data);
    return 0;
}

static int activate(struct keel *self)
{
    struct keel_bytes stored;
    const int status = keel_get(self, "value", &stored);
    if (status == -ENOENT)
        return remember(self, keel_text("0"));
    return status < 0 ? status : remember(self, stored);
}

static int set(struct keel *self, struct keel_bytes value)
{
    if (value.size >= sizeof(struct latch))
        return keel_fail(self, "a latch holds under %zu bytes", sizeof(struct latch));
    const int status = keel_set(self, "value", value);
    return status < 0 ? status : remember(self, value);
}

static int get(struct keel *self, struct keel_bytes unused)
{
    const struct latch *latch = keel_instance(self);
    return keel_return(self, keel_text(latch->value));
}

int main(void)
{
    const struct keel_method methods[] = {{"set", set}, {"get", get}, {0}};
    const struct keel_type latch = {.size = sizeof latch,
                                    .name = "Latch",
                                    .methods = methods,
                                    .activate = activate,
                                    .instance_bytes = sizeof(struct latch)};
    const struct keel_type *types[] = {&latch, NULL};
    return keel_main(&(struct keel_options){.size = sizeof(struct keel_options), .types = types});
}
