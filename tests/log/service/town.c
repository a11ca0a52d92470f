#include "tests/log/service/town.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

/* ---- Offices ---- */

static void release_held(struct service_query *query)
{
    ((struct office *)query->context)->held = NULL;
}

static void on_query(void *context, struct service_query *query)
{
    struct office *office = context;
    uint8_t letters[sizeof office->post.letters];
    store_u64(letters, office->post.letters);
    if (bytes_equal(query->question, bytes_of_text("hold"))) {
        office->held = query;
        query->cancel = release_held;
        query->context = office;
    } else if (bytes_equal(query->question, bytes_of_text("letters"))) {
        service_answer(query, 0, bytes_of(letters, sizeof letters));
    } else {
        service_answer(query, -EINVAL, bytes_of_text("no such question"));
    }
}

static int on_outcome(void *context, const struct record *command, struct buffer *answer)
{
    put_u64(answer, ((struct office *)context)->post.letters);
    return 0;
}

static void on_stopped(void *context, const struct error *error)
{
    struct office *office = context;
    office->stopped = true;
    office->outcome = *error;
}

int office_try_start(struct office *office)
{
    struct town *town = office->town;
    struct replica_peer peers[OFFICES_MAX];
    const size_t count = max_u64(town->founders, office->id);
    for (size_t i = 0; i < count; i++)
        peers[i] = (struct replica_peer){town->offices[i].id, town->offices[i].address};

    post_init(&office->post);
    office->post.limit = office->limit;
    office->stopped = false;
    struct service_options options = town->options;
    options.replica.directory = "/data";
    options.replica.id = office->id;
    options.replica.peers = peers;
    options.replica.peer_count = count;
    options.replica.join = office->id > town->founders;
    options.listen = office->address;
    options.machine = &office->post.machine;

    office->outcome = (struct error){0};
    const int status = service_open(computer_start(office->computer), &options, &town->handler,
                                    office, &office->service, &office->outcome);
    if (status < 0)
        computer_kill(office->computer);
    return status;
}

void office_start(struct office *office)
{
    office_try_start(office);
    assert_string_equal(office->outcome.message, "");
}

void office_kill(struct office *office)
{
    if (!office->service)
        return;
    computer_kill(office->computer);
    service_close(office->service);
    post_free(&office->post);
    office->service = NULL;
}

struct service_stats office_stats(const struct office *office)
{
    struct service_stats stats;
    service_stats(office->service, &stats);
    return stats;
}

static const struct replica_view *view_of(const struct office *office)
{
    return replica_view(service_replica(office->service));
}

struct office *town_leader(struct town *town)
{
    struct office *leader = NULL;
    for (struct office *office = town->offices; office < town->offices + OFFICES_MAX; office++)
        if (office->service && view_of(office)->leading &&
            (!leader || view_of(office)->term > view_of(leader)->term))
            leader = office;
    return leader;
}

struct office *town_await_leader(struct town *town)
{
    AWAIT(town, town_leader(town) != NULL);
    return town_leader(town);
}

struct office *town_quickest(struct town *town)
{
    return &town->offices[view_of(town_await_leader(town))->quickest - 1];
}

static bool in_step(struct town *town)
{
    const struct office *leader = town_leader(town);
    for (struct office *office = town->offices; office < town->offices + OFFICES_MAX; office++)
        if (office->service &&
            (!leader || service_applied(office->service) != service_applied(leader->service)))
            return false;
    return true;
}

void town_await_agreement(struct town *town)
{
    AWAIT(town, in_step(town));
    const struct office *leader = town_leader(town);
    for (struct office *office = town->offices; office < town->offices + OFFICES_MAX; office++) {
        if (!office->service)
            continue;
        assert_int_equal(office->post.digest, leader->post.digest);
        assert_int_equal(service_digest(office->service), service_digest(leader->service));
        assert_int_equal(service_epoch(office->service), service_epoch(leader->service));
    }
}

/* ---- Citizens ---- */

static size_t index_of(const struct citizen *citizen)
{
    return (size_t)(citizen - citizen->town->citizens);
}

void citizen_write(struct citizen *from, struct citizen *to, size_t size, bool quietly)
{
    const uint64_t number = ++from->written[index_of(to)];
    struct buffer *out = session_begin(from->session);
    letter_encode(out, to->member, (struct bytes){0});
    put_u64(out, number);
    struct random filler = {number}; /* So that it does not compress. */
    for (size_t i = sizeof number; i < size; i++)
        put_u8(out, (uint8_t)random_next(&filler));
    from->numbered = quietly ? session_end_quietly(from->session) : session_end(from->session);
}

static void on_prefetch(void *context, const struct bytes *heads, size_t count)
{
    struct citizen *citizen = context;
    assert_in_range(count, 1, SESSION_PREFETCH_MAX);
    citizen->foreseen = citizen->received + count;
}

static void on_delivered(void *context, struct bytes head, struct bytes payload)
{
    struct citizen *citizen = context;
    struct citizen *sender = citizen->town->citizens;
    while (sender->member != load_u64(head.data))
        sender++;

    const uint64_t number = ++citizen->read[index_of(sender)];
    assert_int_equal(load_u64(payload.data), number);
    struct random filler = {number};
    for (size_t i = sizeof number; i < payload.size; i++)
        CHECK(payload.data[i] == (uint8_t)random_next(&filler));
    assert_true(++citizen->received <= citizen->foreseen);
    if (citizen->replies)
        citizen_write(citizen, sender, payload.size, true);
    if (citizen->received == citizen->last_wanted) {
        session_close(citizen->session);
        citizen->session = NULL;
    }
}

static void on_joined(void *context, uint64_t member)
{
    struct citizen *citizen = context;
    assert_int_equal(citizen->member, 0);
    citizen->member = member;
}

static void on_applied(void *context, uint64_t sequence)
{
    struct citizen *citizen = context;
    assert_true(sequence > citizen->applied);
    citizen->applied = sequence;

    /* What its own records sent to itself has arrived by now. */
    const size_t self = index_of(citizen);
    if (sequence >= citizen->numbered)
        assert_int_equal(citizen->read[self], citizen->written[self]);
}

static void on_ended(void *context, const struct error *error)
{
    struct citizen *citizen = context;
    citizen->ended = true;
    citizen->end = *error;
    session_close(citizen->session);
    citizen->session = NULL;
}

struct citizen *citizen_open(struct town *town, struct session_options options)
{
    static const struct session_handler events = {
        .joined = on_joined,
        .delivered = on_delivered,
        .prefetch = on_prefetch,
        .applied = on_applied,
        .ended = on_ended,
    };
    CHECK(town->citizen_count < CITIZENS_MAX);
    struct citizen *citizen = &town->citizens[town->citizen_count++];
    char name[16];
    snprintf(name, sizeof name, "citizen%zu", town->citizen_count);
    citizen->town = town;
    options.label = name;
    if (!options.cluster)
        options.cluster = town->offices[0].address;

    /* One that dials by itself lives inside the office that is its context. */
    const struct office *home = options.dial_context;
    citizen->computer = home ? home->computer : world_add(town->world, name);
    struct loop *loop = home ? computer_loop(home->computer) : computer_start(citizen->computer);
    assert_int_equal(session_open(loop, &options, &events, citizen, &citizen->session, NULL), 0);
    return citizen;
}

struct citizen *citizen_join(struct town *town)
{
    struct citizen *citizen = citizen_open(town, (struct session_options){0});
    AWAIT(town, citizen->member != 0);
    world_run(town->world, 20 * MILLISECOND); /* To meet the other offices. */
    return citizen;
}

void citizen_kill(struct citizen *citizen)
{
    computer_kill(citizen->computer);
    if (citizen->session)
        session_close(citizen->session);
    citizen->session = NULL;
}

/* ---- Asking ---- */

static void on_answer(void *context, int status, struct bytes answer)
{
    struct reply *reply = context;
    assert_false(reply->arrived);
    reply->arrived = true;
    if (status < 0)
        fail(&reply->outcome, status, "%.*s", BYTES_ARGS(answer));
    else if (answer.size == sizeof reply->letters)
        reply->letters = load_u64(answer.data);
    else if (answer.size > 0)
        assert_true(status_decode(answer, &reply->status));
}

void citizen_ask(struct citizen *citizen, const char *question, enum freshness freshness,
                 struct reply *reply)
{
    memset(reply, 0, sizeof *reply);
    session_query(citizen->session, bytes_of_text(question), freshness, on_answer, reply);
}

static void on_errand(void *context, const struct error *outcome, struct bytes answer)
{
    on_answer(context, outcome->code, outcome->code ? bytes_of_text(outcome->message) : answer);
}

struct reply town_administer(struct town *town, struct admin_request request)
{
    const struct admin_options options = {.cluster = "office1:7400,office2:7400"};
    struct reply reply = {0};
    struct admin *admin = NULL;
    assert_int_equal(admin_start(computer_loop(town->visitor), &options, &request, on_errand,
                                 &reply, &admin, NULL),
                     0);
    AWAIT(town, reply.arrived);
    return reply;
}

/* ---- The town ---- */

struct town *town_open(const struct world_options *options)
{
    struct town *town = NEW(struct town);
    town->world = world_open(options);
    town->options.replica.segment_bytes = 256 * KIB;
    town->handler = (struct service_handler){
        .query = on_query,
        .outcome = on_outcome,
        .stopped = on_stopped,
    };
    for (uint32_t i = 0; i < OFFICES_MAX; i++) {
        struct office *office = &town->offices[i];
        office->town = town;
        office->id = i + 1;
        snprintf(office->address, sizeof office->address, "office%u", office->id);
        office->computer = world_add(town->world, office->address);
        snprintf(office->address, sizeof office->address, "office%u:7400", office->id);
    }
    town->visitor = world_add(town->world, "visitor");
    computer_start(town->visitor);
    return town;
}

void town_start(struct town *town, size_t offices)
{
    town->founders = offices;
    for (size_t i = 0; i < offices; i++)
        office_start(&town->offices[i]);
    town_await_agreement(town);
    world_run(town->world, SECOND);
}

void town_close(struct town *town)
{
    for (size_t i = 0; i < town->citizen_count; i++)
        citizen_kill(&town->citizens[i]);
    for (size_t i = 0; i < OFFICES_MAX; i++)
        office_kill(&town->offices[i]);
    world_close(town->world);
    free(town);
}

int town_set_up_unstarted(void **state)
{
    *state = town_open(&(struct world_options){.seed = 1, .split_percent = 10});
    return 0;
}

int town_set_up(void **state)
{
    town_set_up_unstarted(state);
    town_start(*state, 3);
    return 0;
}

int town_tear_down(void **state)
{
    town_close(*state);
    return 0;
}
