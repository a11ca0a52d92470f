/* What the topics hold, counted towards the memory budget (log/format/budget.h). All topics are one
 * holder. Events lie in the log, so appending to a topic is never refused for memory. */
#include <stdlib.h>

#include "runtime/machine/topics/transactions_internal.h"

_Static_assert(sizeof(struct topic) + TOPIC_NAME_BYTES_MAX < COST_TOPIC &&
                   sizeof(struct partition) + 8 * (size_t)COST_SPAN < COST_PARTITION &&
                   sizeof(struct span) * 3 / 2 <= COST_SPAN &&
                   sizeof(struct group_offset) <= COST_OFFSET + COST_OFFSET_REST &&
                   sizeof(struct producer) < COST_PRODUCER &&
                   sizeof(struct subscription) < COST_SUBSCRIPTION,
               "each object costs at least what it takes");

void topics_count_memory(struct topics *topics)
{
    const uint64_t memory =
        topics->topic_table.count * COST_TOPIC + topics->partition_count * COST_PARTITION +
        topics->span_count * COST_SPAN + topics->producers.count * COST_PRODUCER +
        topics->subscriptions.count * COST_SUBSCRIPTION + topics->subscription_text_bytes +
        topics->cursors.count * COST_GROUP + topics->offset_count * COST_OFFSET_REST +
        topics->transactions->memory + topics->transactions->reserved_bytes + topics->cursor_bytes;
    topics->machine->memory.used += memory - topics->memory;
    topics->memory = memory;
}

bool topics_have_memory(struct topics *topics, uint64_t growth)
{
    topics_count_memory(topics);
    return budget_admits(topics->machine->memory, topics->memory, growth, BUDGET_NEW_WORK);
}

/* ---- Reservations ---- */

/* Widths are powers of two, so that the widest is known whichever branches go. */
enum { WIDTHS = 15 };

struct reservation {
    struct table_entry entry;
    const struct topic *topic;
    struct bytes group;
    uint64_t bytes;
    uint32_t branches[WIDTHS]; /* Of all transactions, by the order of their widths. */
};

_Static_assert(1 << (WIDTHS - 1) >= TOPIC_PARTITIONS_MAX, "every partition has a width");
_Static_assert(sizeof(struct reservation) < COST_RESERVATION, "it costs at least what it takes");

static unsigned order_of(uint32_t partition)
{
    unsigned order = 0;
    while (partition >> order)
        order++;
    return order;
}

static uint32_t width_of(unsigned order)
{
    return (uint32_t)min_u64(UINT64_C(1) << order, TOPIC_PARTITIONS_MAX);
}

uint32_t reservation_width(uint32_t partition)
{
    return width_of(order_of(partition));
}

static struct reservation *find(const struct topics *topics, struct bytes group,
                                const struct topic *topic)
{
    for (struct table_entry *entry =
             table_find(&topics->transactions->reservations, cursor_hash(topics, group, topic));
         entry; entry = table_find_next(entry)) {
        struct reservation *reservation = CONTAINER_OF(entry, struct reservation, entry);
        if (reservation->topic == topic && bytes_equal(reservation->group, group))
            return reservation;
    }
    return NULL;
}

static uint64_t cost_of(const struct topics *topics, struct bytes group, const struct topic *topic,
                        uint32_t width)
{
    const struct cursor *cursor = topics_find_cursor(topics, group, topic);
    const uint32_t held = cursor ? cursor->offset_count : 0;
    return COST_RESERVATION + group.size + (cursor ? 0 : COST_GROUP + COST_CURSOR + group.size) +
           topics_cost_of_offsets(width > held ? width - held : 0);
}

uint64_t reservation_growth(const struct topics *topics, struct bytes group,
                            const struct topic *topic, uint32_t highest)
{
    const struct reservation *reservation = find(topics, group, topic);
    const uint64_t cost = cost_of(topics, group, topic, reservation_width(highest));
    return cost - min_u64(cost, reservation ? reservation->bytes : 0);
}

/* Frees one that has no branches. */
static void recount(struct topics *topics, struct reservation *reservation)
{
    struct transactions *all = topics->transactions;
    unsigned orders = WIDTHS;
    while (orders && !reservation->branches[orders - 1])
        orders--;
    all->reserved_bytes -= reservation->bytes;
    if (!orders) {
        table_remove(&all->reservations, &reservation->entry);
        free(reservation);
        return;
    }
    reservation->bytes =
        cost_of(topics, reservation->group, reservation->topic, width_of(orders - 1));
    all->reserved_bytes += reservation->bytes;
}

void reservation_join(struct topics *topics, struct bytes group, const struct partition *partition)
{
    struct reservation *reservation = find(topics, group, partition->topic);
    if (!reservation) {
        reservation = must_calloc(1, sizeof *reservation + group.size);
        bytes_copy(reservation + 1, group);
        reservation->group = bytes_of(reservation + 1, group.size);
        reservation->topic = partition->topic;
        table_insert(&topics->transactions->reservations, &reservation->entry,
                     cursor_hash(topics, group, partition->topic));
    }
    reservation->branches[order_of(partition->index)]++;
    recount(topics, reservation);
}

void reservation_leave(struct topics *topics, struct bytes group, const struct partition *partition)
{
    struct reservation *reservation = find(topics, group, partition->topic);
    CHECK(reservation);
    reservation->branches[order_of(partition->index)]--;
    recount(topics, reservation);
}

void reservation_review(struct topics *topics, struct bytes group, const struct topic *topic)
{
    /* As the topics close, the cursors outlive the transactions. */
    struct reservation *reservation = topics->transactions ? find(topics, group, topic) : NULL;
    if (reservation)
        recount(topics, reservation);
}
