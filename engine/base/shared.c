#include "engine/base/shared.h"

#include <stdlib.h>

struct shared *shared_adopt(void *data, size_t size)
{
    struct shared *shared = NEW(struct shared);
    *shared = (struct shared){.data = data, .size = size, .holders = 1};
    return shared;
}

struct shared *shared_hold(struct shared *shared)
{
    shared->holders++;
    return shared;
}

void shared_release(struct shared *shared)
{
    if (!shared || --shared->holders > 0)
        return;
    free(shared->data);
    free(shared);
}

bool shared_is_worth_holding(const struct shared *shared, struct bytes bytes)
{
    if (!shared || bytes.size < SHARED_BYTES_MIN || bytes.size < shared->size / 4)
        return false;
    const uintptr_t offset = (uintptr_t)bytes.data - (uintptr_t)shared->data;
    return offset <= shared->size && bytes.size <= shared->size - offset;
}
