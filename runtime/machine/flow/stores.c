/* A member acknowledges a write to Redis only once the log has its mark. Whoever connects to Redis
 * later compares that mark with the server's own, and so finds a loss even if every process that
 * knew of the write has gone.
 *
 * Counts alone would not do, since a server that has gone back counts up to the same numbers again.
 * So each change of server begins a generation, and marks of earlier ones are refused from then on.
 * Their writes were never acknowledged, and are sent again. */
#include "runtime/machine/flow/internal.h"

static void begin_generation(struct evidence *evidence, const struct input *input, uint64_t server)
{
    evidence->generation = input->payload.excerpt.position;
    evidence->server = server;
}

static void forget_writes(struct evidence *evidence)
{
    evidence->server = evidence->generation = 0;
    evidence->written = (struct flow_mark){0};
    evidence->loss_size = 0;
}

static void note_opening(struct evidence *evidence, const struct input *input,
                         const struct flow_store_note *note)
{
    if (note->durability != FLOW_UNDECLARED)
        evidence->durability = note->durability;
    if (note->durability == FLOW_DISPOSABLE)
        forget_writes(evidence);
    else if (!evidence->generation || (note->server && note->server != evidence->server))
        begin_generation(evidence, input, note->server);
}

static enum flow_outcome note_writes(struct evidence *evidence, struct flow_mark mark)
{
    if (!mark.generation || mark.generation != evidence->generation)
        return FLOW_BUSY;
    evidence->loss_size = 0; /* The right server is back, or one member had the wrong address. */
    if (mark.count &&
        (mark.generation > evidence->written.generation || mark.count > evidence->written.count))
        evidence->written = mark;
    return FLOW_OK;
}

static enum flow_outcome note_loss(struct evidence *evidence, const struct input *input,
                                   struct bytes reason)
{
    if (!reason.size)
        return FLOW_INVALID;
    begin_generation(evidence, input, 0); /* So every member looks at its server again. */
    bytes_copy(evidence->loss, reason);
    evidence->loss_size = (uint8_t)reason.size;
    return FLOW_OK;
}

static enum flow_outcome accept_loss(struct flow *flow, const struct input *input)
{
    const struct bytes name = input->record.name;
    if (!flow_may_administer(input, name))
        return FLOW_DENIED;
    struct application *application = flow_find_application(flow, name);
    if (!application || !application->evidence.loss_size)
        return FLOW_OK;
    forget_writes(&application->evidence);
    application->evidence.accepted_epoch = flow->epoch;
    flow->result.removed = 1;
    return FLOW_OK;
}

enum flow_outcome flow_apply_store_note(struct flow *flow, const struct input *input)
{
    struct flow_store_note note;
    if (!flow_take_store_note(input->record.message.body, &note))
        return FLOW_INVALID;
    if (note.event == FLOW_STORE_ACCEPTED)
        return accept_loss(flow, input);

    const struct flow_member *member = input->member;
    if (!member || !member->application || member->greeting.store != FLOW_STORE_REDIS)
        return FLOW_DENIED;
    struct evidence *evidence = &member->application->evidence;
    if (member->id <= evidence->accepted_epoch)
        return FLOW_KILLED;
    switch (note.event) {
    case FLOW_STORE_OPENED:
        note_opening(evidence, input, &note);
        return FLOW_OK;
    case FLOW_STORE_WRITTEN:
        return note_writes(evidence, note.mark);
    case FLOW_STORE_LOST:
        return note_loss(evidence, input, note.reason);
    default:
        return FLOW_INVALID;
    }
}

void flow_purge_evidence(struct application *application)
{
    if (application->store == FLOW_STORE_REDIS)
        forget_writes(&application->evidence);
    else
        application->evidence = (struct evidence){0};
}

struct flow_store_row flow_describe_store(const struct application *application)
{
    const struct evidence *evidence = &application->evidence;
    return (struct flow_store_row){
        .application = tree_key(&application->name),
        .store = application->store,
        .durability = evidence->durability,
        .server = evidence->server,
        .generation = evidence->generation,
        .written = evidence->written,
        .loss = bytes_of(evidence->loss, evidence->loss_size),
    };
}

void flow_save_evidence(struct buffer *out, const struct evidence *evidence)
{
    put_varint(out, evidence->durability);
    put_varint(out, evidence->server);
    put_varint(out, evidence->generation);
    put_varint(out, evidence->written.generation);
    put_varint(out, evidence->written.count);
    put_varint(out, evidence->accepted_epoch);
    put_blob(out, bytes_of(evidence->loss, evidence->loss_size));
}

void flow_load_evidence(struct reader *in, struct evidence *evidence)
{
    evidence->durability = flow_take_at_most(in, FLOW_DISPOSABLE);
    evidence->server = take_varint(in);
    evidence->generation = take_varint(in);
    evidence->written.generation = take_varint(in);
    evidence->written.count = take_varint(in);
    evidence->accepted_epoch = take_varint(in);
    const struct bytes loss = take_bytes(in, flow_take_at_most(in, FLOW_LOSS_BYTES_MAX));
    bytes_copy(evidence->loss, loss);
    evidence->loss_size = (uint8_t)loss.size;
}

enum flow_store flow_store_of(const struct flow *flow, struct bytes application)
{
    const struct application *found = flow_find_application(flow, application);
    return found ? found->store : FLOW_STORE_ANY;
}
