/* The rules for an actor's state: what was written or refused, and what a read may see. */
#include "tests/sim/checker/judge_internal.h"

static int missed_write(const struct value *value, uint32_t number, struct error *verdict)
{
    return BREACH("state: read %u missed its member's write of value %u", value->missed_by, number);
}

int hear_wrote(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    struct value *value = THE(value, fact->value);
    struct actor *actor = THE(actor, fact->actor);
    if (value->version)
        return BREACH("G2: value %u was written twice", fact->value);
    if (value->missed_by)
        return missed_write(value, fact->value, verdict);
    value->actor = fact->actor;
    value->version = ++actor->version;
    actor->value = fact->value;
    return 0;
}

/* A keyed call may have been accepted from another sender. */
int hear_refusal(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    const struct call *call = THE(call, fact->call);
    if (fact->call && call->fate != FATE_UNKNOWN && !call->keyed && !call->refused)
        return BREACH("refusals: call %u was refused, and is in the log", fact->call);
    if (fact->value && THE(value, fact->value)->version)
        return BREACH("refusals: value %u was refused, and is in the log", fact->value);
    THE(value, fact->value)->refused = fact->value != 0;
    return 0;
}

bool judge_was_refused(struct judge *judge, uint32_t value)
{
    return THE(value, value)->refused;
}

void hear_reading(struct judge *judge, const struct fact *fact)
{
    struct read *read = THE(read, fact->read);
    *read = (struct read){.actor = fact->actor, .version = THE(actor, fact->actor)->version};
    for (size_t i = judge->model.values.count; i-- > 1 && !read->own_value;) {
        const struct value *value = judge->model.values.items[i];
        if (value->actor == fact->actor && value->writer == fact->member && !value->refused)
            read->own_value = (uint32_t)i;
    }
}

int hear_read(struct judge *judge, const struct fact *fact, struct error *verdict)
{
    const struct read *read = THE(read, fact->read);
    const struct value *seen = THE(value, fact->value);
    struct value *own = THE(value, read->own_value);
    if (read->own_value && !own->version && !own->refused) {
        if (fact->value == read->own_value)
            return 0;
        /* The read's answer may overtake the write's refusal. That must follow. */
        own->missed_by = fact->read;
    }
    if (fact->value && (!seen->version || seen->actor != read->actor))
        return BREACH("G7: actor %u has value %u, which no live member wrote there", read->actor,
                      fact->value);
    if (seen->version < read->version || seen->version < own->version)
        return BREACH("state: read %u of actor %u got the stale value %u", fact->read, read->actor,
                      fact->value);
    return 0;
}

int check_missed_writes(const struct judge *judge, struct error *verdict)
{
    for (uint32_t i = 0; i < judge->model.values.count; i++) {
        const struct value *value = judge->model.values.items[i];
        if (value->missed_by && !value->refused && is_live(judge, value->writer))
            return missed_write(value, i, verdict);
    }
    return 0;
}

uint32_t judge_value(const struct judge *judge, uint32_t actor)
{
    const struct shelf *actors = &judge->model.actors;
    return actor < actors->count ? ((const struct actor *)actors->items[actor])->value : 0;
}
