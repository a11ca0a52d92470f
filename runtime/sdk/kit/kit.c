#include "runtime/sdk/kit/kit.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/sdk/kit/crashes.h"
#include "runtime/sdk/kit/inspect.h"

/* Well inside what the log's stamps can hold. */
#define YEARS_MAX 50
#define CLOCK_MAX (SECOND * 3600 * 24 * 365 * YEARS_MAX)

/* A command whose answer the binding owes. */
struct pending {
    struct table_entry entry; /* First, as kit_free_entries() needs. */
    uint64_t invocation;
    enum binding_operation operation;
};

struct kit {
    struct kit_world world;
    struct binding *binding;
    struct crashes crashes;
    struct table pending; /* By ticket. */
    size_t client_waits;  /* Those of them that no method made. */
    struct buffer answer;

    uint64_t advancing; /* The ticket of the KIT_ADVANCE under way, or 0. */
    uint64_t until;
    bool arrived;      /* Its answer is the next event. */
    uint64_t event_at; /* When the language last had something to do. */
};

int kit_open(struct bytes options, struct kit **opened, struct error *error)
{
    struct kit *kit = NEW(struct kit);
    kit_world_open(&kit->world);
    const struct binding_world world = {kit->world.loop, KIT_ADDRESS, kit_world_dial, &kit->world};
    const int status = binding_open_in(&world, options, &kit->binding, error);
    if (status < 0) {
        kit_close(kit);
        return status;
    }
    kit->crashes.binding = kit->binding;
    *opened = kit;
    return 0;
}

void kit_close(struct kit *kit)
{
    if (kit->binding)
        binding_close(kit->binding);
    kit_world_close(&kit->world);
    crashes_free(&kit->crashes);
    kit_free_entries(&kit->pending);
    buffer_free(&kit->answer);
    free(kit);
}

/* ---- Commands ---- */

static int start_advance(struct kit *kit, const struct binding_command *command,
                         struct error *error)
{
    const uint64_t room_ms = (CLOCK_MAX - min_u64(kit->world.now, CLOCK_MAX)) / MILLISECOND;
    uint64_t ms;
    if (!command->ticket || !bytes_to_decimal(command->value, &ms) || ms > room_ms)
        return fail(error, -EINVAL, "a kit's clock moves only forwards, by %d years in all",
                    YEARS_MAX);
    if (kit->advancing)
        return fail(error, -EBUSY, "the kit's clock is being advanced already; await that first");
    kit->advancing = command->ticket;
    kit->until = kit->world.now + ms * MILLISECOND;
    return BINDING_PENDING;
}

static int submit_own(struct kit *kit, const struct binding_command *command, struct bytes *value,
                      struct error *error)
{
    int status = 0;
    kit->answer.size = 0;
    switch ((enum kit_operation)command->operation) {
    case KIT_ADVANCE:
        return start_advance(kit, command, error);
    case KIT_CRASH:
        kit->crashes.wanted = bytes_are(command->value, "true");
        return BINDING_DONE;
    case KIT_STATUS:
        buffer_printf(&kit->answer, "{\"nowMs\":%" PRIu64 ",\"crashes\":%" PRIu64 "}",
                      loop_wall(kit->world.loop) / MILLISECOND, kit->crashes.count);
        break;
    case KIT_FAILED:
        status = kit_put_failed(&kit->world, &kit->answer, error);
        break;
    case KIT_EVENTS:
        status = kit_put_events(&kit->world, command->name, &kit->answer, error);
        break;
    default:
        return fail(error, -EINVAL, "a kit has no operation %d", (int)command->operation);
    }
    *value = buffer_bytes(&kit->answer);
    return status < 0 ? status : BINDING_DONE;
}

static bool ends_invocation(enum binding_operation operation)
{
    return operation == BINDING_RETURN || operation == BINDING_FAIL ||
           operation == BINDING_TAIL_CALL;
}

static void await_answer(struct kit *kit, const struct binding_command *command)
{
    struct pending *pending = NEW(struct pending);
    pending->invocation = command->invocation;
    pending->operation = command->operation;
    table_insert(&kit->pending, &pending->entry, hash_number(command->ticket));
    kit->client_waits += !command->invocation;
}

int kit_submit(struct kit *kit, const struct binding_command *command, struct bytes *value,
               struct error *error)
{
    const enum binding_operation operation = command->operation;
    *value = (struct bytes){0};
    if ((int)operation >= KIT_ADVANCE)
        return submit_own(kit, command, value, error);
    if (ends_invocation(operation))
        return crashes_end(&kit->crashes, command->invocation)
                   ? BINDING_DONE
                   : binding_submit(kit->binding, command, value, error);

    if (crashes_before(&kit->crashes, command->invocation, operation))
        return fail(error, -ECONNABORTED, KIT_CRASHED);
    const int status = binding_submit(kit->binding, command, value, error);
    if (status == BINDING_PENDING && command->ticket)
        await_answer(kit, command);
    else if (status >= 0 && crashes_after(&kit->crashes, command->invocation, operation, *value))
        return fail(error, -ECONNABORTED, KIT_CRASHED);
    return status;
}

/* ---- Time ---- */

/* The member's own timers, such as that of an idle instance, are lost among the heartbeats. Strides
 * that double pass them about on time, and still cross a year in a few dozen turns. */
static void stride(struct kit *kit, uint64_t most)
{
    struct kit_world *world = &kit->world;
    const uint64_t longest = max_u64(world->now - kit->event_at, SECOND);
    const uint64_t due = max_u64(kit_world_next_due(world), MICROSECOND);
    world->now += min_u64(min_u64(most, longest), due);
}

/* Returns whether it has moved the clock. */
static bool skip_ahead(struct kit *kit)
{
    if (!kit->advancing && !kit->client_waits)
        return false;
    const struct kit_activity activity = kit_world_activity(&kit->world);
    if (activity.running || (!kit->advancing && !activity.backing_off))
        return false;
    kit->arrived = kit->advancing && kit->world.now >= kit->until;
    if (!kit->arrived)
        stride(kit, kit->advancing ? kit->until - kit->world.now : NEVER);
    return !kit->arrived;
}

int kit_timeout_ms(const struct kit *kit)
{
    if (!kit->client_waits || kit->advancing)
        return -1;
    const uint64_t next = loop_next_work(kit->world.loop);
    const uint64_t wait = min_u64(next - min_u64(next, kit->world.now), SECOND);
    return (int)(round_up(wait, MILLISECOND) / MILLISECOND);
}

bool kit_poll(struct kit *kit, bool timed_out)
{
    if (timed_out && kit_timeout_ms(kit) > 0)
        kit->world.now += (uint64_t)kit_timeout_ms(kit) * MILLISECOND;
    do {
        kit_world_run(&kit->world);
        if (binding_poll(kit->binding, false)) {
            kit->event_at = kit->world.now;
            return true;
        }
    } while (skip_ahead(kit));
    return kit->arrived;
}

/* ---- Events ---- */

static void note_answer(struct kit *kit, struct binding_event *event)
{
    struct table_entry *entry = table_find(&kit->pending, hash_number(event->number));
    if (!entry)
        return;
    struct pending *pending = CONTAINER_OF(entry, struct pending, entry);
    kit->client_waits -= !pending->invocation;
    /* A call that has failed has been made all the same. */
    const bool made = event->kind == BINDING_ANSWER || pending->operation == BINDING_CALL;
    if (made &&
        crashes_after(&kit->crashes, pending->invocation, pending->operation, event->value)) {
        event->kind = BINDING_FAILURE;
        event->value = BYTES("{\"code\":\"ECONNABORTED\",\"message\":\"" KIT_CRASHED "\"}");
    }
    table_remove(&kit->pending, entry);
    free(pending);
}

bool kit_next(struct kit *kit, struct binding_event *event)
{
    if (kit->arrived) {
        *event = (struct binding_event){.kind = BINDING_ANSWER, .number = kit->advancing};
        kit->advancing = 0;
        kit->arrived = false;
        return true;
    }
    if (!binding_next(kit->binding, event))
        return false;
    if (event->kind == BINDING_ANSWER || event->kind == BINDING_FAILURE)
        note_answer(kit, event);
    return true;
}
