#include "log/service/turns.h"

#define MEMORY SECOND /* For which a sender is remembered as light, or as busy. */

/* A light sender that is silent for this long has nothing more to send. It is also how long a
 * sender that was resumed has the log to itself. */
#define LULL MILLISECOND

enum { ROUND_BYTES = 1024 * 1024 }; /* Senders that differ by less go on together. */

/* When a light sender of another tenant last sent, or 0 if that is too long ago. */
static uint64_t light_sent_at(const struct turns *turns, const struct turn_sender *sender,
                              uint64_t now)
{
    const bool own = sender->tenant && turns->light[0].tenant == sender->tenant;
    const uint64_t sent_at = turns->light[own].sent_at;
    return now < sent_at + MEMORY ? sent_at : 0;
}

static void note_light(struct turns *turns, const struct turn_sender *sender, uint64_t now)
{
    if (turns->light[0].tenant != sender->tenant)
        turns->light[1] = turns->light[0];
    turns->light[0] = (struct light_sender){sender->tenant, now};
}

static bool makes_way(const struct turns *turns, const struct turn_sender *sender, uint64_t now)
{
    return sender->bytes >= TURN_BYTES && light_sent_at(turns, sender, now);
}

void turns_charge(struct turns *turns, struct turn_sender *sender, uint64_t bytes,
                  uint64_t position, struct turn_facts facts)
{
    if (facts.applied >= sender->since || position < sender->since) {
        sender->since = position;
        sender->bytes = 0;
    }
    sender->bytes += bytes;
    if (sender->bytes > TURN_LIGHT_BYTES)
        sender->busy_until = facts.now + MEMORY;
    else if (bytes && facts.now >= sender->busy_until)
        note_light(turns, sender, facts.now);

    const bool heavy = makes_way(turns, sender, facts.now);
    if (heavy) {
        turns->position = position;
        turns->began_at = turns->began_at ? turns->began_at : facts.now;
    }
    if ((heavy || facts.congested) && !sender_waits(sender))
        heap_set(&turns->waiting, &sender->entry, turns->level + sender->bytes, ++turns->serial);
}

static struct turn_sender *first_waiting(const struct turns *turns)
{
    struct heap_entry *entry = heap_first(&turns->waiting);
    return entry ? CONTAINER_OF(entry, struct turn_sender, entry) : NULL;
}

static void resume(struct turns *turns, struct turn_sender *sender)
{
    heap_remove(&turns->waiting, &sender->entry);
    sender->bytes = 0;
    sender->resume(sender);
}

/* When a heavy sender may have the next turn. */
static uint64_t next_heavy_turn(const struct turns *turns, const struct turn_sender *sender,
                                uint64_t now)
{
    if (turns->began_at)
        return NEVER;
    if (turns->resumed_at > turns->ended_at)
        return turns->resumed_at + LULL;
    const uint64_t turn_began = 2 * turns->ended_at - turns->rest_until;
    const uint64_t sent_at = light_sent_at(turns, sender, now);
    if (sent_at + LULL < turn_began)
        return now;
    return min_u64(turns->rest_until, max_u64(sent_at, turns->ended_at) + LULL);
}

uint64_t turns_run(struct turns *turns, struct turn_facts facts)
{
    const uint64_t now = facts.now;
    if (turns->began_at && facts.applied >= turns->position) {
        turns->ended_at = now;
        turns->rest_until = now + (now - turns->began_at);
        turns->began_at = 0;
    }
    struct turn_sender *sender = first_waiting(turns);
    if (!sender || facts.congested)
        return NEVER;
    const bool heavy = makes_way(turns, sender, now);
    const uint64_t due = heavy ? next_heavy_turn(turns, sender, now) : now;
    if (due > now)
        return due;

    turns->level = max_u64(turns->level, sender->entry.key);
    if (heavy)
        turns->resumed_at = now + 1; /* Later than any turn that has ended just now. */
    do
        resume(turns, sender);
    while (!heavy && (sender = first_waiting(turns)) && !makes_way(turns, sender, now) &&
           sender->entry.key < turns->level + ROUND_BYTES);
    return turns->waiting.count ? now + LULL : NEVER;
}

void turns_leave(struct turns *turns, struct turn_sender *sender)
{
    heap_remove(&turns->waiting, &sender->entry);
}

void turns_reset(struct turns *turns)
{
    for (struct turn_sender *sender; (sender = first_waiting(turns));)
        resume(turns, sender);
    heap_free(&turns->waiting);
    *turns = (struct turns){0};
}
