/* The deliveries that a member has not acknowledged, numbered from 1. Pure. */
#ifndef KEEL_LOG_SERVICE_OUTBOX_H
#define KEEL_LOG_SERVICE_OUTBOX_H

#include "engine/base/buffer.h"
#include "log/format/record.h"

struct delivery {
    struct excerpt payload;
    uint64_t settled; /* The member's records up to this number caused only earlier deliveries. */
    uint64_t head_at; /* An offset into all the head bytes that this outbox ever held. */
    uint32_t head_size;
    bool pinned; /* The ledger's. */
};

struct outbox {
    uint64_t first, next; /* It holds the numbers from `first` up to, but without, `next`. */

    struct delivery *slots;
    size_t start, capacity; /* slots[start] is number `first`. */
    struct buffer heads;
    uint64_t heads_dropped;
};

void outbox_init(struct outbox *outbox, uint64_t first);
void outbox_free(struct outbox *outbox);

/* Copies the head. The result, like that of outbox_at(), is valid until the outbox changes. */
struct delivery *outbox_push(struct outbox *outbox, struct bytes head, struct excerpt payload,
                             uint64_t settled);

/* Drops the numbers below `first`, in constant amortised time each. */
void outbox_drop(struct outbox *outbox, uint64_t first);

static inline size_t outbox_count(const struct outbox *outbox)
{
    return outbox->next - outbox->first;
}

static inline struct delivery *outbox_at(const struct outbox *outbox, uint64_t number)
{
    CHECK(number >= outbox->first && number < outbox->next);
    return &outbox->slots[outbox->start + (number - outbox->first)];
}

/* What it counts towards the memory budget. Its arrays may be twice as large as their contents. */
static inline uint64_t outbox_memory(const struct outbox *outbox)
{
    enum { DELIVERY_BYTES = 40 };
    _Static_assert(sizeof(struct delivery) <= DELIVERY_BYTES, "a delivery costs what it takes");
    if (outbox->first == outbox->next)
        return 0;
    const uint64_t heads_end = outbox->heads_dropped + outbox->heads.size;
    return 2 * (outbox_count(outbox) * DELIVERY_BYTES + heads_end -
                outbox->slots[outbox->start].head_at);
}

static inline struct bytes outbox_head(const struct outbox *outbox, const struct delivery *delivery)
{
    return bytes_slice(buffer_bytes(&outbox->heads), delivery->head_at - outbox->heads_dropped,
                       delivery->head_size);
}

#endif
