/* Both ends of the client protocol, past the frames' checksums. The input is a script of
 * frames. Some go to a running node from two connections that have joined, and some go to a session
 * from what it takes for a node. Afterwards the node must still serve an honest member. */
#include <errno.h>

#include "log/client/session.h"
#include "log/protocol/messages.h"
#include "log/service/service.h"
#include "tests/log/service/post.h"
#include "tests/sim/world.h"

enum { CLIENTS = 2, STEPS_MAX = 64 };

struct end {
    struct link *link; /* Null once it has ended. */
    struct view_message view;
};

struct member {
    struct session *session;
    uint64_t id, applied;
};

struct run {
    struct world *world;
    struct loop *loop;
    struct post post;
    struct service *service;
    struct end clients[CLIENTS], impostor;
    struct member deceived, honest;
};

static void on_frame(void *context, uint16_t type, struct bytes body)
{
    struct end *end = context;
    if (type == MESSAGE_VIEW) {
        CHECK(view_decode(body, &end->view) && end->view.local);
        link_trust(end->link);
    }
}

static void hang_up(void *context, const struct error *error)
{
    struct end *end = context;
    link_close(end->link);
    end->link = NULL;
}

static void open_end(struct end *end, struct stream *stream)
{
    static const struct link_handler events = {.frame = on_frame, .ended = hang_up};
    link_close(end->link);
    end->link = link_open(stream, MESSAGE_TO_CLIENT_MAX, &events, end);
}

static void on_joined(void *context, uint64_t id)
{
    ((struct member *)context)->id = id;
}

static void on_delivered(void *context, struct bytes head, struct bytes payload)
{
    CHECK(((struct member *)context)->id != 0);
}

static void on_applied(void *context, uint64_t sequence)
{
    struct member *member = context;
    CHECK(sequence > member->applied && sequence < session_next_sequence(member->session));
    member->applied = sequence;
}

static void on_ended(void *context, const struct error *error)
{
}

static void on_answered(void *context, int status, struct bytes answer)
{
    struct service_status decoded;
    if (status_decode(answer, &decoded))
        service_status_free(&decoded);
}

static struct stream *dial_impostor(void *context, const char *address)
{
    struct run *run = context;
    struct stream *ends[2];
    stream_pair(run->loop, ends);
    open_end(&run->impostor, ends[1]);
    view_encode(link_begin(run->impostor.link, MESSAGE_VIEW), &run->clients[0].view);
    link_end(run->impostor.link);
    link_trust(run->impostor.link);
    return ends[0];
}

static struct stream *dial_node(void *context, const char *address)
{
    return service_connect(((struct run *)context)->service);
}

static void open_member(struct run *run, struct member *member,
                        struct stream *(*dial)(void *context, const char *address))
{
    static const struct session_handler events = {
        .joined = on_joined,
        .delivered = on_delivered,
        .applied = on_applied,
        .ended = on_ended,
    };
    const struct session_options options = {.cluster = "node:1", .dial = dial, .dial_context = run};
    CHECK(session_open(run->loop, &options, &events, member, &member->session, NULL) == 0);
    put_u8(session_begin(member->session), 0);
    session_end(member->session);
    session_query(member->session, bytes_of_text("?"), READ_LINEARIZABLE, on_answered, NULL);
}

/* Its token is 0 or 1, which a mutation can hit. */
static void open_client(struct run *run, size_t index)
{
    struct end *end = &run->clients[index];
    open_end(end, service_connect(run->service));
    wire_put_hello(link_begin(end->link, WIRE_HELLO), WIRE_ROLE_CLIENT, (struct bytes){0});
    link_end(end->link);
    const uint64_t term = replica_view(service_replica(run->service))->term;
    join_encode(link_begin(end->link, MESSAGE_JOIN),
                &(struct join_message){.term = term, .token = index});
    link_end(end->link);
    world_run(run->world, 5 * MILLISECOND);
}

static void never_stops(void *context, const struct error *error)
{
    UNREACHABLE();
}

/* An administrator may rightly evict the honest member, or add a node that never comes. */
static int permit(void *context, const struct principal *principal, struct bytes greeting,
                  enum service_action action, struct bytes subject, struct error *refusal)
{
    return action == SERVICE_ADMINISTER && subject.size == 0 ? fail(refusal, -EACCES, "no") : 0;
}

static void open_node(struct run *run)
{
    static const struct service_handler events = {.permit = permit, .stopped = never_stops};
    post_init(&run->post);
    const struct service_options options = {
        .replica = {.directory = "/data",
                    .id = 1,
                    .peers = &(struct replica_peer){1, "node:1"},
                    .peer_count = 1,
                    .segment_bytes = 16 * KIB,
                    .cache_bytes = 1},
        .machine = &run->post.machine,
    };
    CHECK(service_open(run->loop, &options, &events, run, &run->service, NULL) == 0);
    CHECK(WORLD_UNTIL(run->world, replica_view(service_replica(run->service))->leading, SECOND));
}

static void step(struct run *run, struct reader *script)
{
    const unsigned action = take_u8(script) % 8;
    const uint16_t type = take_u8(script);
    const struct bytes body = take_bytes(script, take_u8(script));
    struct end *end = action < 4 ? &run->clients[action % CLIENTS] : &run->impostor;
    if (action == 7)
        world_run(run->world, type * MILLISECOND);
    else if (action == 6)
        open_client(run, type % CLIENTS);
    else if (end->link)
        link_send(end->link, type, body);
    if (action % 2)
        world_run(run->world, MILLISECOND);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct run run = {.world = world_open(&(struct world_options){.seed = 1})};
    struct computer *computer = world_add(run.world, "node");
    run.loop = computer_start(computer);
    open_node(&run);
    for (size_t i = 0; i < CLIENTS; i++)
        open_client(&run, i);
    open_member(&run, &run.deceived, dial_impostor);
    world_run(run.world, MILLISECOND);

    struct reader script = reader_of(bytes_of(data, size));
    for (int steps = 0; script.rest.size > 0 && steps < STEPS_MAX; steps++)
        step(&run, &script);

    open_member(&run, &run.honest, dial_node);
    CHECK(WORLD_UNTIL(run.world, run.honest.applied > 0, 5 * SECOND));

    computer_kill(computer);
    session_close(run.honest.session);
    session_close(run.deceived.session);
    link_close(run.impostor.link);
    for (size_t i = 0; i < CLIENTS; i++)
        link_close(run.clients[i].link);
    service_close(run.service);
    post_free(&run.post);
    world_close(run.world);
    return 0;
}
