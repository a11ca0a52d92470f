/* Hosts that run a pipelined counter from their caches, with deliveries and records delayed at
 * random, while everything that can break a pipeline happens. Each increment answers with the count
 * that it wrote, so the answers must be 1, 2, 3 and so on, in the order of the calls. */
#include <stdlib.h>

#include "engine/base/random.h"
#include "engine/base/text.h"
#include "tests/runtime/machine/flow/rig.h"
#include "tests/unit.h"

enum { CLIENT = 1, HOSTS = 2, SEEDS = 60, STEPS = 1500 };

static const struct flow_target counter = {FLOW_ACTOR, {(const uint8_t *)"A", 1}, {0}};

struct host {
    uint64_t member;
    struct flow_delivery *inbox; /* Only their numbers are valid. */
    size_t received, delivered, capacity;
    struct buffer outbox; /* Blobs. */
    size_t sent;
    uint64_t version, cached;
};

struct model {
    struct rig rig;
    struct random random;
    struct host hosts[HOSTS];
    uint64_t count, last_call;
    size_t calls, answers;
};

static uint64_t draw(struct model *model, uint64_t bound)
{
    return random_below(&model->random, bound);
}

static void answered(struct model *model, const struct flow_delivery *answer)
{
    if (model->rig.log[answer->sequence - 1].record.body.data[0] != FLOW_REQUEST)
        return;
    model->answers++;
    if (answer->outcome != FLOW_OK)
        return;
    assert_int_equal(load_u64(answer->message.body.data), ++model->count);
    assert_true(answer->sequence > model->last_call);
    model->last_call = answer->sequence;
}

static void heard(struct rig *rig, uint64_t member, const struct flow_delivery *delivery)
{
    struct model *model = CONTAINER_OF(rig, struct model, rig);
    if (member == CLIENT && delivery->type == FLOW_ANSWER)
        answered(model, delivery);
    for (struct host *host = model->hosts; host < model->hosts + HOSTS; host++) {
        if (host->member != member || delivery->type != FLOW_INVOKE)
            continue;
        host->inbox =
            must_grow(host->inbox, &host->capacity, host->delivered + 1, sizeof *host->inbox);
        host->inbox[host->delivered++] = *delivery;
    }
}

static uint64_t join(struct model *model, bool hosts)
{
    struct buffer offers = {0}, encoded = {0};
    if (hosts)
        flow_put_offer(&offers, FLOW_ACTOR, counter.type);
    flow_put_greeting(&encoded, &(struct flow_greeting){.flags = FLOW_ATOMIC,
                                                        .application = BYTES("app"),
                                                        .offers = buffer_bytes(&offers)});
    /* It may get deliveries as it joins. */
    const uint64_t member = model->rig.epoch + 1;
    for (struct host *host = model->hosts; hosts && host < model->hosts + HOSTS; host++) {
        if (!host->member) {
            host->member = member;
            break;
        }
    }
    assert_int_equal(rig_join(&model->rig, buffer_bytes(&encoded)), member);
    buffer_free(&offers);
    buffer_free(&encoded);
    return member;
}

static void free_host(struct host *host)
{
    free(host->inbox);
    buffer_free(&host->outbox);
    *host = (struct host){0};
}

static void replace(struct model *model, struct host *host)
{
    const uint64_t member = host->member;
    free_host(host);
    rig_depart(&model->rig, member);
    join(model, true);
}

static void send_next(struct model *model, struct host *host)
{
    if (host->sent == host->outbox.size)
        return;
    struct reader rest = reader_of(bytes_after(buffer_bytes(&host->outbox), host->sent));
    const struct bytes record = take_blob(&rest);
    host->sent = host->outbox.size - rest.rest.size;
    rig_send_bytes(&model->rig, host->member, record);
}

static uint64_t stored_count(struct model *model)
{
    const struct flow_query query = {FLOW_QUERY_GET, .application = BYTES("app"), .target = counter,
                                     .key = BYTES("n")};
    struct flow_answer answer;
    struct flow_page page = rig_ask(&model->rig, &query, &answer);
    struct flow_pair pair;
    const uint64_t count = flow_take_pair(&page.rows, &pair) ? load_u64(pair.value.data) : 0;
    flow_answer_free(&answer);
    return count;
}

/* Picks an end other than a plain increment, now and then. */
static void vary(struct model *model, struct flow_record *end)
{
    switch (draw(model, 64)) {
    case 0:
        end->outcome = FLOW_FAILED;
        break;
    case 1:
        end->outcome = FLOW_FAILED;
        end->flags |= FLOW_RETRY_CALL;
        break;
    case 2:
        end->flags |= FLOW_CONTINUES;
        break;
    case 3:
        *end =
            (struct flow_record){FLOW_DECLINE, .ticket = end->ticket, .decline = FLOW_INTERRUPTED};
        break;
    case 4:
        end->flags |= FLOW_UNAUTHORISED;
        break;
    default:
        break;
    }
}

/* It ignores revocations, as a host does that hears of them too late. */
static void run_next(struct model *model, struct host *host, bool calm)
{
    if (host->received == host->delivered)
        return;
    const struct flow_delivery invoke = host->inbox[host->received++];
    if (invoke.version != host->version) {
        while (host->sent < host->outbox.size) /* A read sees its member's earlier records. */
            send_next(model, host);
        host->version = invoke.version;
        host->cached = invoke.flags & FLOW_STATELESS ? 0 : stored_count(model);
    }
    struct flow_record end = {
        FLOW_COMMIT,     FLOW_PIPELINE, counter, .ticket = invoke.ticket, .version = invoke.version,
        .retry.limit = 2};
    if (!calm)
        vary(model, &end);
    struct buffer changes = {0}, encoded = {0};
    uint8_t value[sizeof(uint64_t)];
    if (end.type == FLOW_COMMIT && end.outcome == FLOW_OK && !(end.flags & FLOW_CONTINUES)) {
        store_u64(value, ++host->cached);
        end.message.body = bytes_of(value, sizeof value);
        flow_put_change(&changes, &(struct flow_change){FLOW_SET, BYTES("n"), end.message.body});
        end.changes = buffer_bytes(&changes);
    }
    flow_put_record(&encoded, &end);
    put_blob(&host->outbox, buffer_bytes(&encoded));
    buffer_free(&changes);
    buffer_free(&encoded);
}

static void disturb(struct model *model, struct host *host)
{
    struct rig *rig = &model->rig;
    switch (draw(model, 8)) {
    case 0:
        replace(model, host);
        break;
    case 1:
        rig_send(rig, host->member, &(struct flow_record){.type = FLOW_DRAIN});
        break;
    case 2:
        rig_send(rig, CLIENT, &(struct flow_record){FLOW_UPDATE, .target = counter});
        break;
    case 3:
        rig_send(rig, CLIENT,
                 &(struct flow_record){FLOW_KILL, .ticket.request = model->calls - draw(model, 8)});
        break;
    default:
        while (rig->saving)
            rig_save_step(rig, SIZE_MAX);
        rig_compare(rig);
        rig_save_begin(rig);
    }
}

static void step(struct model *model)
{
    struct host *host = &model->hosts[draw(model, HOSTS)];
    const uint64_t action = draw(model, 64);
    if (action < 8) {
        model->calls++;
        rig_send(&model->rig, CLIENT,
                 &(struct flow_record){FLOW_REQUEST, FLOW_WANTS_ANSWER, counter,
                                       .timeout = draw(model, 16) ? 0 : 20 * MILLISECOND});
    } else if (action < 32) {
        run_next(model, host, false);
    } else if (action < 56) {
        send_next(model, host);
    } else if (action < 60) {
        rig_pass(&model->rig, 20 * MILLISECOND);
    } else if (action < 63) {
        rig_save_step(&model->rig, draw(model, 512));
    } else {
        disturb(model, host);
    }
}

static void wind_down(struct model *model)
{
    replace(model, &model->hosts[0]); /* Both may be draining. */
    for (size_t rounds = 0; model->answers < model->calls; rounds++) {
        assert_true(rounds < STEPS);
        rig_pass(&model->rig, SECOND);
        for (struct host *host = model->hosts; host < model->hosts + HOSTS; host++) {
            run_next(model, host, true);
            send_next(model, host);
        }
    }
}

static void the_committed_history_is_serial(void **state)
{
    uint64_t sent_ahead = 0, revocations = 0;
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct model model = {.rig.heard = heard, .random = {seed}};
        rig_open(&model.rig);
        join(&model, false);
        for (size_t i = 0; i < HOSTS; i++)
            join(&model, true);
        for (size_t i = 0; i < STEPS; i++)
            step(&model);
        wind_down(&model);
        assert_int_equal(stored_count(&model), model.count);
        sent_ahead += flow_stats(model.rig.original.flow).sent_ahead;
        revocations += flow_stats(model.rig.original.flow).revocations;
        rig_close(&model.rig);
        for (size_t i = 0; i < HOSTS; i++)
            free_host(&model.hosts[i]);
    }
    assert_true(revocations > 1000 && sent_ahead > revocations + 1000);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(the_committed_history_is_serial)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
