#include "tests/runtime/machine/flow/chaos.h"

#include "runtime/protocol/store.h"

#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/machine/flow/internal.h"
#include "runtime/machine/flow/moves.h"
#include "tests/runtime/machine/flow/rig.h"

enum { MEMBERS_MAX = 6 };

struct invocation {
    uint64_t host;
    struct flow_ticket ticket;
    uint64_t hold, token, version;
    char actor[3]; /* The last letters of its application, type and id; zeros for a service. */
};

struct chaos {
    struct rig rig;
    struct reader choices;
    uint64_t members[MEMBERS_MAX];
    size_t member_count;
    struct invocation *running;
    size_t running_count, running_capacity;
    struct invocation *ahead;
    size_t ahead_count, ahead_capacity;
};

static const char *const applications[] = {"p", "q"};

static unsigned draw(struct chaos *chaos, unsigned bound)
{
    return take_u8(&chaos->choices) % bound;
}

static bool one_in(struct chaos *chaos, unsigned odds)
{
    return draw(chaos, odds) == odds - 1;
}

static struct bytes draw_letter(struct chaos *chaos, const char *letters)
{
    return bytes_of(letters + draw(chaos, (unsigned)strlen(letters)), 1);
}

static struct bytes draw_text(struct chaos *chaos)
{
    static const char text[] = "the quick brown fox jumps over the lazy dog, twice over";
    const unsigned start = draw(chaos, 16);
    return bytes_of(text + start, draw(chaos, 36));
}

static struct flow_target draw_target(struct chaos *chaos, bool services)
{
    struct flow_target target = {.type = draw_letter(chaos, "AAB")};
    target.id = draw_letter(chaos, "abc");
    target.kind = services && one_in(chaos, 8) ? FLOW_SERVICE : FLOW_ACTOR;
    return target;
}

static uint64_t draw_duration(struct chaos *chaos)
{
    return draw(chaos, 8) * (20 * MILLISECOND);
}

static char last_letter(struct bytes name)
{
    return name.size ? (char)name.data[name.size - 1] : '-';
}

/* G3, and the part of G5 that can be seen from outside: an actor has one host, hold and token. */
static void start(struct chaos *chaos, struct invocation started)
{
    for (size_t i = 0; i < chaos->running_count; i++) {
        const struct invocation *other = &chaos->running[i];
        CHECK(other->ticket.request != started.ticket.request);
        if (started.actor[0] && memcmp(other->actor, started.actor, sizeof started.actor) == 0)
            CHECK(other->host == started.host && other->hold == started.hold &&
                  other->token == started.token);
    }
    chaos->running = must_grow(chaos->running, &chaos->running_capacity, chaos->running_count + 1,
                               sizeof *chaos->running);
    chaos->running[chaos->running_count++] = started;
}

static void heard(struct rig *rig, uint64_t member, const struct flow_delivery *delivery)
{
    struct chaos *chaos = CONTAINER_OF(rig, struct chaos, rig);
    if (delivery->type != FLOW_INVOKE)
        return;
    struct invocation started = {member, delivery->ticket, .hold = delivery->hold,
                                 .token = delivery->epoch, .version = delivery->version};
    if (delivery->target.kind == FLOW_ACTOR && delivery->target.id.size == 1) {
        started.actor[0] = last_letter(flow_member_application(rig->original.flow, member));
        started.actor[1] = last_letter(delivery->target.type);
        started.actor[2] = last_letter(delivery->target.id);
    }
    if (!(delivery->flags & FLOW_AHEAD)) {
        start(chaos, started);
        return;
    }
    chaos->ahead = must_grow(chaos->ahead, &chaos->ahead_capacity, chaos->ahead_count + 1,
                             sizeof *chaos->ahead);
    chaos->ahead[chaos->ahead_count++] = started;
}

/* ---- Members ---- */

static void put_offers(struct buffer *offers, unsigned mask)
{
    for (unsigned i = 0; i < 4; i++)
        if (mask & (1U << i))
            flow_put_offer(offers, i / 2, i % 2 ? BYTES("B") : BYTES("A"));
}

static void join(struct chaos *chaos, struct flow_greeting greeting, unsigned offer_mask)
{
    struct buffer offers = {0}, encoded = {0};
    put_offers(&offers, offer_mask);
    greeting.offers = buffer_bytes(&offers);
    flow_put_greeting(&encoded, &greeting);
    const uint64_t member = rig_join(&chaos->rig, buffer_bytes(&encoded));
    if (member)
        chaos->members[chaos->member_count++] = member;
    buffer_free(&offers);
    buffer_free(&encoded);
}

static void join_anyhow(struct chaos *chaos)
{
    const bool second = one_in(chaos, 6);
    struct flow_greeting greeting = {.application = bytes_of_text(applications[second])};
    greeting.store = draw(chaos, second ? 3 : 2);
    greeting.policy = draw(chaos, 4);
    greeting.busy_timeout = one_in(chaos, 4) ? draw_duration(chaos) : 0;
    greeting.flags |= one_in(chaos, 4) ? FLOW_UNTRACKED_CALLS : 0;
    greeting.flags |= one_in(chaos, 4) ? 0 : FLOW_BALANCES;
    greeting.window.requests = draw(chaos, 4);
    greeting.window.bytes = one_in(chaos, 4) ? 40 : 0;
    join(chaos, greeting, draw(chaos, 16));
}

static void depart(struct chaos *chaos, size_t index)
{
    const uint64_t member = chaos->members[index];
    chaos->members[index] = chaos->members[--chaos->member_count];
    for (size_t i = chaos->running_count; i-- > 0;)
        if (chaos->running[i].host == member)
            chaos->running[i] = chaos->running[--chaos->running_count];
    rig_depart(&chaos->rig, member);
}

/* ---- Records ---- */

static void put_store_note(struct chaos *chaos, struct buffer *body)
{
    struct flow_store_note note = {.reason = BYTES("emptied")};
    note.event = draw(chaos, FLOW_STORE_ACCEPTED + 1);
    note.server = draw(chaos, 3);
    note.durability = draw(chaos, FLOW_DISPOSABLE + 1);
    note.mark.generation = chaos->rig.count - draw(chaos, 32);
    note.mark.count = draw(chaos, 8);
    flow_put_store_note(body, &note);
}

static void request(struct chaos *chaos, uint64_t member, struct flow_ticket parent)
{
    struct flow_record record = {FLOW_REQUEST, .target = draw_target(chaos, true),
                                 .ticket = parent};
    record.flags = one_in(chaos, 4) ? 0 : FLOW_WANTS_ANSWER;
    record.flags |= one_in(chaos, 16) ? FLOW_DETACHED : 0;
    record.name = draw_text(chaos);
    record.message.body = draw_text(chaos);
    if (one_in(chaos, 4)) {
        record.timeout = draw_duration(chaos);
        record.host_timeout = draw_duration(chaos);
    }
    if (one_in(chaos, 6))
        record.key = draw_text(chaos);
    if (record.key.size % 2)
        record.flags |= FLOW_FROM_ATOMIC;
    if (one_in(chaos, 24))
        record.type = FLOW_DELETE;
    rig_send(&chaos->rig, member, &record);
}

/* As a leader would. */
static void move_values(struct chaos *chaos)
{
    struct flow *flow = chaos->rig.original.flow;
    const uint64_t position = flow_next_sparse_record(flow);
    if (!position)
        return;
    struct flow_sifting sifting =
        flow_begin_sifting(position, chaos->rig.log[position - 1].record.body);
    struct flow_move move = {0};
    CHECK(flow_sift(flow, &sifting, &move));
    if (move.record.size)
        rig_send_bytes(&chaos->rig, 0, buffer_bytes(&move.record));
    buffer_free(&move.record);
}

static void update(struct chaos *chaos, uint64_t member, struct flow_ticket writer)
{
    struct buffer changes = {0};
    for (unsigned count = one_in(chaos, 8) ? 40 : 2; count > 0; count--) {
        struct flow_change change = {.key = draw_text(chaos)};
        change.type = one_in(chaos, count > 2 ? 64 : 3) ? FLOW_SET + draw(chaos, 4) : FLOW_SET;
        change.value = draw_text(chaos);
        flow_put_change(&changes, &change);
    }
    const struct flow_record record = {FLOW_UPDATE, FLOW_WANTS_ANSWER, draw_target(chaos, false),
                                       .ticket = writer, .message.body = buffer_bytes(&changes)};
    rig_send(&chaos->rig, member, &record);
    buffer_free(&changes);
    move_values(chaos);
}

/* The flow says nothing when one that was ahead gets the lock, so this asks it. */
static void follow_pipelines(struct chaos *chaos)
{
    const struct flow *flow = chaos->rig.original.flow;
    for (size_t i = chaos->ahead_count; i-- > 0;) {
        const struct invocation sent = chaos->ahead[i];
        const struct request *request = flow_find_request(flow, sent.ticket.request);
        if (request && request->dispatches < sent.ticket.dispatch)
            continue;
        chaos->ahead[i] = chaos->ahead[--chaos->ahead_count];
        if (flow_find_invocation(flow, sent.ticket))
            start(chaos, sent);
    }
}

static void end(struct chaos *chaos, size_t index, struct flow_record record)
{
    const struct invocation ended = chaos->running[index];
    if (record.type != FLOW_RETURN || !(record.flags & FLOW_STILL_RUNNING))
        chaos->running[index] = chaos->running[--chaos->running_count];
    record.ticket = ended.ticket;
    record.version = ended.version;
    rig_send(&chaos->rig, ended.host, &record);
    follow_pipelines(chaos);
}

static void put_effect(struct chaos *chaos, struct buffer *effects)
{
    static const enum flow_record_type types[] = {FLOW_REQUEST, FLOW_REQUEST, FLOW_REMIND,
                                                  FLOW_UNREMIND, FLOW_DELETE};
    struct flow_record effect = {.flags = FLOW_RELATIVE, .target = draw_target(chaos, false)};
    effect.type = types[draw(chaos, COUNT_OF(types))];
    if (effect.type != FLOW_REQUEST || one_in(chaos, 4))
        effect.key = draw_letter(chaos, "rs");
    effect.due = draw_duration(chaos);
    effect.message.body = draw_text(chaos);
    const size_t start = flow_begin_effect(effects);
    flow_put_record(effects, &effect);
    flow_end_effect(effects, start);
}

static void commit(struct chaos *chaos, size_t index)
{
    struct buffer changes = {0}, effects = {0};
    struct flow_record record = {FLOW_COMMIT, .target = draw_target(chaos, true)};
    record.flags = one_in(chaos, 4) ? 0 : FLOW_PIPELINE;
    record.retry.limit = draw(chaos, 3);
    record.message.body = draw_text(chaos);
    if (one_in(chaos, 6)) {
        record.outcome = FLOW_FAILED;
        record.flags |= one_in(chaos, 2) ? FLOW_RETRY_CALL : 0;
    } else {
        record.flags |= one_in(chaos, 6) ? FLOW_CONTINUES : 0;
        record.flags |= one_in(chaos, 2) ? FLOW_RELEASE_LOCK : 0;
        if (one_in(chaos, 2))
            flow_put_change(&changes, &(struct flow_change){FLOW_SET, .key = draw_text(chaos)});
        while (one_in(chaos, 4))
            put_effect(chaos, &effects);
    }
    record.changes = buffer_bytes(&changes);
    record.effects = buffer_bytes(&effects);
    end(chaos, index, record);
    buffer_free(&changes);
    buffer_free(&effects);
}

static void remember(struct chaos *chaos, const struct invocation *method)
{
    static const enum flow_record_type types[] = {FLOW_REQUEST, FLOW_REMEMBER, FLOW_RECALL};
    struct flow_record record = {.flags = FLOW_WANTS_ANSWER | FLOW_REMEMBERED,
                                 .target = draw_target(chaos, true),
                                 .ticket = method->ticket};
    record.type = types[draw(chaos, COUNT_OF(types))];
    record.key = draw_letter(chaos, "mn");
    record.message.body = draw_text(chaos);
    rig_send(&chaos->rig, method->host, &record);
}

static void act_as_method(struct chaos *chaos)
{
    const size_t index = draw(chaos, (unsigned)chaos->running_count);
    const struct invocation method = chaos->running[index];
    const unsigned action = draw(chaos, 28);
    if (action >= 20) {
        commit(chaos, index);
    } else if (action >= 16) {
        remember(chaos, &method);
    } else if (action < 5) {
        request(chaos, method.host, method.ticket);
    } else if (action < 6) {
        update(chaos, method.host, method.ticket);
    } else {
        struct flow_record record = {.type = action < 8 ? FLOW_TAIL_CALL : FLOW_RETURN};
        record.target = draw_target(chaos, true);
        record.flags = one_in(chaos, 4) ? take_u8(&chaos->choices) : 0;
        record.outcome = one_in(chaos, 8);
        if (action >= 14) {
            record.type = FLOW_DECLINE;
            record.decline = one_in(chaos, 2) ? FLOW_LACKS_METHOD : draw(chaos, 4);
        }
        record.message.body = draw_text(chaos);
        end(chaos, index, record);
    }
}

static void remind(struct chaos *chaos, uint64_t member)
{
    struct flow_record record = {.target = draw_target(chaos, false)};
    record.type = one_in(chaos, 2) ? FLOW_UNREMIND : FLOW_REMIND;
    record.flags = take_u8(&chaos->choices);
    record.key = draw_letter(chaos, "rs");
    record.due = draw_duration(chaos) + (record.flags & FLOW_RELATIVE ? 0 : chaos->rig.now.wall);
    record.period = draw_duration(chaos);
    record.message.body = draw_text(chaos);
    rig_send(&chaos->rig, member, &record);
}

static void administer(struct chaos *chaos, uint64_t member)
{
    const struct flow_stats stats = flow_stats(chaos->rig.original.flow);
    struct buffer offers = {0};
    struct flow_record record = {.flags = take_u8(&chaos->choices)};
    static const enum flow_record_type types[] = {
        FLOW_RETRY,    FLOW_KILL,      FLOW_OFFER,        FLOW_KILL,        FLOW_OFFER,
        FLOW_WITHDRAW, FLOW_RESTARTED, FLOW_RETRY_FAILED, FLOW_DROP_FAILED, FLOW_STORE_NOTE};
    record.type = types[draw(chaos, COUNT_OF(types))];
    if (one_in(chaos, 8))
        record.type = one_in(chaos, 3) ? FLOW_CLEAR : FLOW_DRAIN;
    record.ticket.request = stats.requests + stats.completions - draw(chaos, 24);
    record.name = bytes_of_text(applications[draw(chaos, 2)]);
    if (record.type == FLOW_STORE_NOTE)
        put_store_note(chaos, &offers);
    else
        put_offers(&offers, draw(chaos, 16));
    record.message.body = buffer_bytes(&offers);
    rig_send(&chaos->rig, one_in(chaos, 3) ? 0 : member, &record);
    buffer_free(&offers);
}

/* Bytes as they come, as a record and as a query. */
static void babble(struct chaos *chaos, uint64_t member)
{
    const size_t size = draw(chaos, 32);
    const struct bytes bytes = take_bytes(&chaos->choices, min_u64(size, chaos->choices.rest.size));
    struct flow_query query;
    if (flow_take_query(bytes, &query)) {
        struct flow_answer answer = {0};
        flow_inspect(chaos->rig.original.flow, &query, 0, &answer, NULL);
        flow_answer_free(&answer);
    }
    struct flow_record record;
    const bool ends_invocation = flow_take_record(bytes, &record) &&
                                 (record.type == FLOW_RETURN || record.type == FLOW_TAIL_CALL ||
                                  record.type == FLOW_DECLINE || record.type == FLOW_COMMIT);
    /* These two kinds would confuse heard(). */
    if (!ends_invocation && !(record.type == FLOW_OFFER && record.message.body.size))
        rig_send_bytes(&chaos->rig, member, bytes);
}

static void ignore_deadlock(void *context, struct bytes sentence)
{
    CHECK(sentence.size > 0);
}

static void pass_time(struct chaos *chaos)
{
    struct rig *rig = &chaos->rig;
    const uint64_t duration = one_in(chaos, 64) ? 13 * 3600 * SECOND : draw_duration(chaos);
    rig->now.steady += duration;
    rig->now.wall += one_in(chaos, 16) ? -SECOND : duration;
    if (one_in(chaos, 2))
        rig_tick(rig);
    flow_find_deadlocks(rig->original.flow, ignore_deadlock, NULL);
}

static void act_as_member(struct chaos *chaos, unsigned action)
{
    const size_t index = draw(chaos, (unsigned)chaos->member_count);
    const uint64_t member = chaos->members[index];
    if (action < 12)
        request(chaos, member, (struct flow_ticket){0});
    else if (action < 15)
        update(chaos, member, (struct flow_ticket){0});
    else if (action < 17)
        remind(chaos, member);
    else if (action < 21)
        rig_send(&chaos->rig, member,
                 &(struct flow_record){action < 19 ? FLOW_DEACTIVATE : FLOW_SHED,
                                       .target = draw_target(chaos, false)});
    else if (action < 24)
        administer(chaos, member);
    else if (action < 25)
        babble(chaos, member);
    else
        depart(chaos, index);
}

static void step(struct chaos *chaos)
{
    const unsigned action = draw(chaos, 96);
    if (!chaos->member_count || (action >= 92 && chaos->member_count < MEMBERS_MAX)) {
        join_anyhow(chaos);
    } else if (action < 28) {
        act_as_member(chaos, action);
    } else if (action < 36) {
        pass_time(chaos);
    } else if (action < 44 && chaos->rig.saving) {
        rig_save_step(&chaos->rig, 4 * (size_t)draw(chaos, 256));
    } else if (action < 38) {
        rig_compare(&chaos->rig);
        rig_save_begin(&chaos->rig);
    } else if (chaos->running_count) {
        act_as_method(chaos);
    }
}

/* ---- The end ---- */

/* A snapshot with one byte changed may load or not, but must do no harm. */
static void load_damaged(struct chaos *chaos, struct bytes damage)
{
    struct buffer *items = &chaos->rig.items;
    struct reader reader = reader_of(damage);
    items->data[take_u16(&reader) % items->size] ^= take_u8(&reader);
    struct runtime_machine *runtime = runtime_machine_open(NULL, NULL);
    rig_load(runtime, buffer_bytes(items), NULL);
    runtime_machine_close(runtime);
}

static void clear_all(struct chaos *chaos)
{
    for (size_t i = 0; i < COUNT_OF(applications); i++)
        rig_send(
            &chaos->rig, 0,
            &(struct flow_record){FLOW_CLEAR, FLOW_ALL, .name = bytes_of_text(applications[i])});
}

/* G1: once failures stop, only a deadlock or the want of a host keeps a request from ending. */
static void check_progress(struct chaos *chaos)
{
    struct flow_answer answer;
    const uint64_t deadlocks =
        rig_ask(&chaos->rig, &(struct flow_query){.type = FLOW_QUERY_DEADLOCKS}, &answer).count;
    flow_answer_free(&answer);
    const struct flow_stats stats = flow_stats(chaos->rig.original.flow);
    CHECK(stats.running == 0 && (stats.requests == 0 || stats.parked || deadlocks));

    struct flow_page page =
        rig_ask(&chaos->rig, &(struct flow_query){.type = FLOW_QUERY_REQUESTS}, &answer);
    for (struct flow_request_row row; flow_take_request_row(&page.rows, &row);) {
        const bool offered =
            bytes_equal(row.target.type, BYTES("A")) || bytes_equal(row.target.type, BYTES("B"));
        CHECK(row.wait != FLOW_WAIT_BACKOFF && row.wait != FLOW_WAIT_ROOM &&
              ((row.wait != FLOW_WAIT_HOST && row.wait != FLOW_WAIT_DECLINED) || !offered));
    }
    flow_answer_free(&answer);
}

/* By the last two members, which are one of each application. */
static void cancel_reminders(struct chaos *chaos)
{
    struct flow_answer answer;
    struct flow_page page =
        rig_ask(&chaos->rig, &(struct flow_query){.type = FLOW_QUERY_REMINDERS}, &answer);
    for (struct flow_reminder_row row; flow_take_reminder_row(&page.rows, &row);) {
        const size_t from_last = bytes_equal(row.application, BYTES("p")) ? 2 : 1;
        rig_send(&chaos->rig, chaos->members[chaos->member_count - from_last],
                 &(struct flow_record){FLOW_UNREMIND, FLOW_ALL, .target = row.target});
    }
    flow_answer_free(&answer);
}

static void wind_down(struct chaos *chaos)
{
    /* A small budget has room for the offers of only these two. */
    while (chaos->member_count > (chaos->rig.budget ? 0 : MEMBERS_MAX - COUNT_OF(applications)))
        depart(chaos, 0);
    for (size_t i = 0; i < COUNT_OF(applications); i++)
        join(chaos, (struct flow_greeting){.application = bytes_of_text(applications[i])}, 15);
    cancel_reminders(chaos);
    rig_pass(&chaos->rig, 60 * SECOND);
    while (chaos->running_count) {
        end(chaos, 0, (struct flow_record){.type = FLOW_RETURN});
        rig_pass(&chaos->rig, 0);
    }
    check_progress(chaos);
    rig_compare(&chaos->rig);

    clear_all(chaos);
    while (chaos->member_count)
        depart(chaos, 0);
    rig_save_step(&chaos->rig, SIZE_MAX); /* It may hold removed values, which still count. */
    rig_pass(&chaos->rig, 0);
    const struct flow_stats stats = flow_stats(chaos->rig.original.flow);
#define IS_ZERO(name) CHECK(stats.name == 0);
    FLOW_LEVELS(IS_ZERO)
#undef IS_ZERO
    clear_all(chaos); /* The members had kept their choice of store. */
    CHECK(chaos->rig.original.runtime->machine.memory.used == 0);
}

struct chaos_report chaos_run(struct bytes choices)
{
    struct chaos chaos = {.rig.heard = heard, .choices = reader_of(choices)};
    const struct bytes damage = take_bytes(&chaos.choices, 3);
    if (one_in(&chaos, 4))
        chaos.rig.limits = (struct flow_limits){8, 24,      4,      8,          16 * KIB,
                                                1, 8 * KIB, SECOND, .slice = 1, .firings = 1};
    else if (one_in(&chaos, 3))
        chaos.rig.budget = 56 * KIB;
    if (!chaos.rig.limits.requests)
        chaos.rig.limits = flow_default_limits;
    chaos.rig.limits.stored_least = 16;
    rig_open(&chaos.rig);
    while (chaos.choices.rest.size)
        step(&chaos);
    rig_save_begin(&chaos.rig);
    wind_down(&chaos);
    rig_save_step(&chaos.rig, SIZE_MAX);
    load_damaged(&chaos, damage);

    const struct chaos_report report = {flow_stats(chaos.rig.original.flow), chaos.rig.twins};
    rig_close(&chaos.rig);
    free(chaos.running);
    free(chaos.ahead);
    return report;
}
