/* Names and messages of the trial's actors. */
#include "tests/sim/campaign/internal.h"

static const char actor_names[ACTORS_MAX + 1] = "-abcdefghijkl";

struct flow_target target_of(uint32_t actor)
{
    if (!actor)
        return (struct flow_target){.kind = FLOW_SERVICE, .type = bytes_of_text("service")};
    return (struct flow_target){.kind = FLOW_ACTOR,
                                .type = bytes_of_text(actor % 2 ? "Odd" : "Even"),
                                .id = bytes_of(&actor_names[actor], 1)};
}

uint32_t actor_of(const struct flow_target *target)
{
    return target->kind == FLOW_SERVICE ? 0 : target->id.data[0] - (uint32_t)'a' + 1;
}

/* A message is its fields as varints, padding, and a u64 hash of both. */
static struct bytes seal(struct trial *trial)
{
    struct buffer *message = &trial->scratch;
    const size_t padding = pick_scaled(trial->random, 1, chance(trial, 97) ? 512 : 48 * KIB);
    uint8_t *at = buffer_extend(message, round_up(padding, 8));
    const bool compressible = chance(trial, 50);
    struct random noise = {message->size};
    for (size_t i = 0; i < padding; i += 8)
        store_u64(at + i, compressible ? padding : random_next(&noise));
    put_u64(message, hash_bytes(buffer_bytes(message), 0));
    return buffer_bytes(message);
}

static struct reader unseal(struct trial *trial, struct bytes message)
{
    const size_t size = message.size - min_u64(message.size, 8);
    if (size && load_u64(message.data + size) == hash_bytes(bytes_slice(message, 0, size), 0))
        return reader_of(message);
    trial_fail(trial, "a message of %zu bytes is not as it was sent", message.size);
    return reader_of((struct bytes){0});
}

struct bytes message_of_job(struct trial *trial, const struct job *job)
{
    const uint32_t fields[] = {job->call, job->step, job->held, job->fuel, job->leaf, job->keyed};
    trial->scratch.size = 0;
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        put_varint(&trial->scratch, fields[i]);
    return seal(trial);
}

struct job job_of_message(struct trial *trial, struct bytes message)
{
    struct reader reader = unseal(trial, message);
    struct job job;
    job.call = (uint32_t)take_varint(&reader);
    job.step = (uint32_t)take_varint(&reader);
    job.held = (uint32_t)take_varint(&reader);
    job.fuel = (uint32_t)take_varint(&reader);
    job.leaf = take_varint(&reader);
    job.keyed = take_varint(&reader);
    return job;
}

struct bytes message_of_number(struct trial *trial, uint32_t number)
{
    trial->scratch.size = 0;
    put_varint(&trial->scratch, number);
    return seal(trial);
}

uint32_t number_of_message(struct trial *trial, struct bytes message)
{
    struct reader reader = unseal(trial, message);
    return (uint32_t)take_varint(&reader);
}

uint32_t value_of_page(struct trial *trial, struct flow_page page)
{
    struct flow_pair pair;
    return flow_take_pair(&page.rows, &pair) ? number_of_message(trial, pair.value) : 0;
}

uint32_t value_written(struct trial *trial, const struct flow_record *update)
{
    struct reader changes = reader_of(update->message.body);
    struct flow_change change;
    CHECK(flow_take_change(&changes, &change));
    return number_of_message(trial, change.value);
}
