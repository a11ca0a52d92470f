/* Reading ahead for a consumer that is catching up. A client asks again only once it has taken the
 * last response apart, so without this each side
 * would be idle while the other works, and the row `port-sync-consume-1KiB` of `bench/run kafka`
 * would lose a fifth. */
#include <errno.h>
#include <stdlib.h>

#include "runtime/node/broker/read.h"
#include "runtime/node/kafka/internal.h"

#define AHEAD_LIFETIME (2 * SECOND) /* librdkafka rests for one when its queue is full. */

enum {
    SERVED_BYTES_MIN = 64 << 10, /* Less is read too quickly for the wait to matter. */
    PARTS_MAX = 1024,            /* No limit on input counts their memory. */
    RESTS_AFTER_MISS = 16,
};

/* Hashed by the number of the partition, which a topic that is deleted and made again does not get
 * back. */
struct guess {
    struct table_entry entry;
    struct read_part *part;
};

struct ahead {
    struct topics_read read;
    struct client *client;
    struct arena arena;
    struct table guesses;
    struct timer expiry; /* Runs once the read is done. */
};

void ahead_drop(struct client *client)
{
    struct ahead *ahead = client->ahead;
    if (!ahead)
        return;
    topics_read_cancel(&ahead->read);
    timer_stop(client->server->loop, &ahead->expiry);
    for (size_t i = 0; i < ahead->read.part_count; i++)
        rope_free(&ahead->read.parts[i].batches);
    table_free(&ahead->guesses);
    arena_free(&ahead->arena);
    free(ahead);
    client->ahead = NULL;
}

size_t ahead_bytes(const struct client *client)
{
    size_t bytes = 0;
    for (size_t i = 0; client->ahead && i < client->ahead->read.part_count; i++)
        bytes += rope_size(&client->ahead->read.parts[i].batches);
    return bytes;
}

bool ahead_is_reading(const struct client *client)
{
    return client->ahead && !timer_running(&client->ahead->expiry);
}

static void expire(struct timer *timer)
{
    struct client *client = CONTAINER_OF(timer, struct ahead, expiry)->client;
    client->ahead_rests = RESTS_AFTER_MISS;
    ahead_drop(client);
}

static void on_read(struct topics_read *read)
{
    struct ahead *ahead = CONTAINER_OF(read, struct ahead, read);
    struct loop *loop = ahead->client->server->loop;
    timer_start(loop, &ahead->expiry, loop_now(loop) + AHEAD_LIFETIME);
    client_schedule(ahead->client);
}

/* Null if the part failed or was left out. */
static const struct partition *partition_of(const struct client *client,
                                            const struct read_part *part)
{
    return part->status
               ? NULL
               : topics_find_partition(client->server->topics, part->topic, part->partition);
}

/* A request with a part that failed could never be matched. */
static bool is_worth_going_on(const struct client *client, const struct topics_read *served)
{
    bool behind = false;
    for (size_t i = 0; i < served->part_count; i++) {
        const struct partition *partition = partition_of(client, &served->parts[i]);
        if (!partition)
            return false;
        behind |= served->parts[i].end < partition->end;
    }
    return behind;
}

void ahead_start(struct client *client, const struct topics_read *served)
{
    CHECK(!client->ahead);
    if (served->bytes < SERVED_BYTES_MIN || served->part_count > PARTS_MAX ||
        !is_worth_going_on(client, served))
        return;
    if (client->ahead_rests > 0) {
        client->ahead_rests--;
        return;
    }
    struct ahead *ahead = client->ahead = NEW(struct ahead);
    ahead->client = client;
    ahead->expiry.fire = expire;
    ahead->read = (struct topics_read){
        .parts = arena_alloc(&ahead->arena, served->part_count, sizeof(struct read_part)),
        .bytes_max = served->bytes_max,
        .committed = served->committed,
        .done = on_read,
    };
    for (size_t i = 0; i < served->part_count; i++) {
        const struct read_part *before = &served->parts[i];
        const struct partition *partition = partition_of(client, before);
        struct guess *guess = arena_alloc(&ahead->arena, 1, sizeof *guess);
        guess->part = &ahead->read.parts[ahead->read.part_count++];
        *guess->part = (struct read_part){
            .topic = arena_copy(&ahead->arena, before->topic),
            .partition = before->partition,
            .offset = before->end,
            .bytes_max = before->bytes_max,
        };
        table_insert(&ahead->guesses, &guess->entry, hash_number(partition->object.number));
    }
    topics_read(client->server->broker, &ahead->read);
}

/* What was read for the part. Null if that is not exactly what it asks for, or has expired. */
static struct read_part *match(const struct client *client, const struct read_part *asked)
{
    const struct partition *partition = partition_of(client, asked);
    struct table_entry *entry =
        partition ? table_find(&client->ahead->guesses, hash_number(partition->object.number))
                  : NULL;
    struct read_part *part = entry ? CONTAINER_OF(entry, struct guess, entry)->part : NULL;
    return part && part->status == 0 && part->offset == asked->offset &&
                   !read_part_is_outdated(part, partition) && part->bytes_max <= asked->bytes_max
               ? part
               : NULL;
}

/* All or nothing, so that a part which needs an error or other records never has to wait. */
static bool match_all(struct client *client, const struct topics_read *asked,
                      struct read_part **matches)
{
    size_t bytes = 0;
    for (size_t i = 0; i < asked->part_count; i++) {
        matches[i] = match(client, &asked->parts[i]);
        if (!matches[i])
            return false;
        matches[i]->status = -EALREADY; /* A request may name it twice, which is an error. */
        bytes += rope_size(&matches[i]->batches);
    }
    return bytes > 0 && bytes >= asked->bytes_min && bytes <= asked->bytes_max;
}

bool ahead_take(struct client *client, struct topics_read *asked)
{
    if (!client->ahead)
        return false;
    struct read_part **matches =
        arena_alloc(&client->ahead->arena, asked->part_count, sizeof(struct read_part *));
    const bool matched =
        asked->committed == client->ahead->read.committed && match_all(client, asked, matches);
    for (size_t i = 0; matched && i < asked->part_count; i++) {
        struct read_part *part = &asked->parts[i];
        rope_swap(&part->batches, &matches[i]->batches);
        part->end = matches[i]->end;
        asked->bytes += rope_size(&part->batches);
    }
    /* One miss is usual, while a consumer starts its partitions or they move. */
    client->ahead_rests = !matched && client->ahead_missed ? RESTS_AFTER_MISS : 0;
    client->ahead_missed = !matched;
    ahead_drop(client);
    return matched;
}
