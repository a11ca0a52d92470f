#include "log/service/outbox.h"

#include <stdlib.h>

/* An outbox that a burst has made larger than this gives its memory back when it empties. */
enum { SLOTS_KEPT = 8192, HEAD_BYTES_KEPT = 256 * 1024 };

void outbox_init(struct outbox *outbox, uint64_t first)
{
    *outbox = (struct outbox){.first = first, .next = first};
}

void outbox_free(struct outbox *outbox)
{
    free(outbox->slots);
    buffer_free(&outbox->heads);
}

struct delivery *outbox_push(struct outbox *outbox, struct bytes head, struct excerpt payload,
                             uint64_t settled)
{
    CHECK(head.size <= UINT32_MAX);
    const size_t slot = outbox->start + outbox_count(outbox);
    if (slot == outbox->capacity)
        outbox->slots =
            must_grow(outbox->slots, &outbox->capacity, slot + 1, sizeof *outbox->slots);

    outbox->slots[slot] = (struct delivery){
        .payload = payload,
        .settled = settled,
        .head_at = outbox->heads_dropped + outbox->heads.size,
        .head_size = (uint32_t)head.size,
    };
    put_bytes(&outbox->heads, head);
    outbox->next++;
    return &outbox->slots[slot];
}

void outbox_drop(struct outbox *outbox, uint64_t first)
{
    CHECK(first >= outbox->first && first <= outbox->next);
    outbox->start += first - outbox->first;
    outbox->first = first;

    const size_t count = outbox_count(outbox);
    if (count == 0 && (outbox->capacity > SLOTS_KEPT || outbox->heads.capacity > HEAD_BYTES_KEPT)) {
        outbox_free(outbox);
        outbox_init(outbox, first);
    } else if (count == 0) {
        outbox->start = 0;
        outbox->heads.size = 0;
    } else if (outbox->start >= count) {
        memmove(outbox->slots, outbox->slots + outbox->start, count * sizeof *outbox->slots);
        outbox->start = 0;
        buffer_consume(&outbox->heads, outbox->slots[0].head_at - outbox->heads_dropped);
        outbox->heads_dropped = outbox->slots[0].head_at;
    }
}
