#include "tests/log/service/post.h"

#include <errno.h>
#include <inttypes.h>

#include "engine/base/reader.h"
#include "engine/base/table.h"
#include "log/protocol/status.h"

static struct post *post_of(const struct machine *machine)
{
    return CONTAINER_OF(machine, struct post, machine);
}

static uint64_t *find(struct post *post, uint64_t member)
{
    for (size_t i = 0; i < POST_MEMBERS_MAX; i++)
        if (post->members[i] == member)
            return &post->members[i];
    return NULL;
}

void letter_encode(struct buffer *out, uint64_t addressee, struct bytes text)
{
    put_varint(out, addressee);
    put_bytes(out, text);
}

static int join(struct machine *machine, const struct record *record, struct error *refusal)
{
    struct post *post = post_of(machine);
    uint64_t *slot = find(post, 0);
    if (!slot || bytes_equal(record->body, bytes_of_text("unwelcome")))
        return fail(refusal, -EPERM, "no room at the post office");
    *slot = record->member;
    buffer_printf(&post->history, "+%" PRIu64 " ", record->member);
    return 0;
}

static void depart(struct machine *machine, uint64_t member, enum departure why, uint64_t epoch,
                   const struct record *record)
{
    struct post *post = post_of(machine);
    *find(post, member) = 0;
    buffer_printf(&post->history, "-%" PRIu64 ":%s@%" PRIu64 " ", member, departure_name(why),
                  epoch);
}

static void apply(struct machine *machine, const struct record *record, size_t count)
{
    struct post *post = post_of(machine);
    if (record->kind == RECORD_TICK) {
        post->ticks++;
        if (record->time.wall >= post->alarm.wall || record->time.steady >= post->alarm.steady)
            post->alarm = (struct log_time){NEVER, NEVER};
        return;
    }

    post->letters++;
    post->last_letter = record->position;
    post->digest = hash_bytes(record->body, post->digest + record->member);

    struct reader reader = reader_of(record->body);
    const uint64_t addressee = take_varint(&reader);
    if (addressee == 0 || !find(post, addressee))
        return;
    uint8_t head[sizeof record->member];
    store_u64(head, record->member);
    const struct excerpt text = {
        .position = record->position,
        .offset = (uint32_t)(record->body.size - reader.rest.size),
        .size = (uint32_t)reader.rest.size,
    };
    machine->output->deliver(machine->output, addressee, bytes_of(head, sizeof head), text);
}

static bool knows(const struct machine *machine, struct bytes body)
{
    return body.size == 0 || body.data[0] != POST_UNKNOWN;
}

static uint32_t needs(struct bytes greeting)
{
    const bool states = bytes_start_with(greeting, bytes_of_text("version "));
    return states ? (uint32_t)(greeting.data[greeting.size - 1] - '0') : CLUSTER_VERSION_1;
}

static uint64_t *limit(struct machine *machine, unsigned number)
{
    return number == MACHINE_LIMIT_FIRST ? &post_of(machine)->limit : NULL;
}

static struct log_time deadline(const struct machine *machine)
{
    return post_of(machine)->alarm;
}

static void save_begin(void *machine, struct snapshot *snapshot)
{
    const struct post *post = post_of(machine);
    struct buffer item = {0};
    put_u64(&item, post->letters);
    put_u64(&item, post->digest);
    for (size_t i = 0; i < POST_MEMBERS_MAX; i++)
        put_varint(&item, post->members[i]);
    snapshot->put(snapshot, SNAPSHOT_MACHINE, buffer_bytes(&item));
    buffer_free(&item);
    if (post->keep_from != 0 && post->keep_from <= post->last_letter)
        snapshot->keep(snapshot, post->keep_from, post->last_letter, 1);
}

static bool save_step(void *machine, size_t budget_bytes)
{
    return true;
}

static bool keeps(void *machine, const struct record *record)
{
    const struct post *post = post_of(machine);
    return post->keep_from != 0 && record->position >= post->keep_from;
}

static void reset(void *machine)
{
    struct post *post = post_of(machine);
    memset(post->members, 0, sizeof post->members);
    post->letters = post->digest = 0;
}

static int load(void *machine, uint32_t section, struct bytes item, struct error *error)
{
    struct post *post = post_of(machine);
    struct reader reader = reader_of(item);
    post->letters = take_u64(&reader);
    post->digest = take_u64(&reader);
    for (size_t i = 0; i < POST_MEMBERS_MAX; i++)
        post->members[i] = take_varint(&reader);
    return reader.failed ? fail(error, -EBADMSG, "not a post office") : 0;
}

static int loaded(void *machine, uint64_t position, struct error *error)
{
    return 0;
}

void post_init(struct post *post)
{
    static const struct machine_ops ops = {
        .join = join,
        .depart = depart,
        .apply = apply,
        .knows = knows,
        .needs = needs,
        .limit = limit,
        .deadline = deadline,
        .snapshot.save_begin = save_begin,
        .snapshot.save_step = save_step,
        .snapshot.keeps = keeps,
        .snapshot.reset = reset,
        .snapshot.load = load,
        .snapshot.loaded = loaded,
    };
    *post = (struct post){.machine.ops = &ops, .alarm = {NEVER, NEVER}};
}

void post_free(struct post *post)
{
    buffer_free(&post->history);
}
