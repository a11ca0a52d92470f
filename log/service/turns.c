#include "log/service/turns.h"

#define MEMORY SECOND /* For which a sender is remembered as light, or as busy. */

/* A light sender that is silent for this long has nothing more to send. It is also how long a
 * sender that was resumed has the log to itself. */
#define LULL MILLISECOND

enum { REST_FACTOR = 2 };
enum { ROUND_BYTES = 1024 * 1024 }; /* Senders that differ by less go on together. */

/* When a light sender of another tenant was last active, or 0 if that is too long ago. */
static uint64_t light_active_at(const struct turns *turns, const struct turn_sender *sender,
                                uint64_t now)
{
    const bool own = sender->tenant && turns->light[0].tenant == sender->tenant;
    const uint64_t active_at = turns->light[own].active_at;
    return now < active_at + MEMORY ? active_at : 0;
}

static void note_light(struct turns *turns, const struct turn_sender *sender, uint64_t position,
                       uint64_t now)
{
    if (turns->light[0].tenant != sender->tenant)
        turns->light[1] = turns->light[0];
    turns->light[0] = (struct light_sender){sender->tenant, position, now};
}

static bool makes_way(const struct turns *turns, const struct turn_sender *sender, uint64_t now)
{
    return sender->bytes >= TURN_BYTES && light_active_at(turns, sender, now);
}

void turns_charge(struct turns *turns, struct turn_sender *sender, uint64_t bytes,
                  uint64_t position, struct turn_facts facts)
{
    for (size_t i = 0; i < COUNT_OF(turns->light) && !turns->waiting.count; i++)
        if (facts.applied >=
            turns->light[i].position) /* Unseen, since nobody called turns_run(). */
            turns->light[i].position = 0;
    if (facts.applied >= sender->since || position < sender->since) {
        sender->since = position;
        sender->bytes = 0;
    }
    sender->bytes += bytes;
    if (sender->bytes > TURN_LIGHT_BYTES)
        sender->busy_until = facts.now + MEMORY;
    else if (bytes && facts.now >= sender->busy_until)
        note_light(turns, sender, position, facts.now);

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
    return min_u64(turns->ended_at + REST_FACTOR * turns->duration,
                   light_active_at(turns, sender, now) + LULL);
}

static void follow_log(struct turns *turns, struct turn_facts facts)
{
    for (size_t i = 0; i < COUNT_OF(turns->light); i++) {
        struct light_sender *light = &turns->light[i];
        if (light->position)
            light->active_at = facts.now;
        if (facts.applied >= light->position)
            light->position = 0;
    }
    if (turns->began_at && facts.applied >= turns->position) {
        turns->ended_at = facts.now;
        turns->duration = facts.now - turns->began_at;
        turns->began_at = 0;
    }
}

uint64_t turns_run(struct turns *turns, struct turn_facts facts)
{
    const uint64_t now = facts.now;
    follow_log(turns, facts);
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
