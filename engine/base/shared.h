/* Memory with several holders, all on one loop. The last to let go frees it, and nobody changes it
 * while another holds it. */
#ifndef KEEL_ENGINE_BASE_SHARED_H
#define KEEL_ENGINE_BASE_SHARED_H

#include "engine/base/bytes.h"

enum { SHARED_BYTES_MIN = 16 * 1024 };

struct shared {
    void *data;
    size_t size;
    size_t holders;
};

/* Takes over memory that free() can release. The caller is its first holder. */
struct shared *shared_adopt(void *data, size_t size);

struct shared *shared_hold(struct shared *shared);
void shared_release(struct shared *shared); /* Or null. */

/* Whether to hold `shared`, which may be null, rather than copy `bytes`: they lie in it, are not
 * short, and are so large a part of it that holding it takes at most four times their size. */
bool shared_is_worth_holding(const struct shared *shared, struct bytes bytes);

#endif
