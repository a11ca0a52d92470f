#include "tests/runtime/machine/topics/site.h"

#define ADDRESS "node:7400"

static void on_stopped(void *context, const struct error *error)
{
    UNREACHABLE();
}

static void start_node(struct site *site)
{
    const struct replica_peer self = {1, ADDRESS};
    const struct node_options options = {
        .service.replica = {.directory = "/data",
                            .id = 1,
                            .peers = &self,
                            .peer_count = 1,
                            .memory_budget = site->memory_budget,
                            .segment_bytes = 64 * KIB,
                            .checkpoint_bytes = 128 * KIB,
                            .cache_bytes = 16 * KIB},
        .service.listen = ADDRESS,
        .topics_limits = site->limits.topics ? &site->limits : NULL,
    };
    const struct service_handler handler = {.stopped = on_stopped};
    CHECK(node_open(computer_start(site->computer), &options, &handler, NULL, &site->node, NULL) ==
          0);
    site->broker = node_broker(site->node);
    site->topics = site->broker->topics;
}

void site_open(struct site *site)
{
    site->world = world_open(&(struct world_options){.seed = site->seed, .split_percent = 20});
    site->computer = world_add(site->world, "node");
    start_node(site);
    SITE_AWAIT(site, site->broker->leading);
}

void site_close(struct site *site)
{
    if (site->member)
        member_close(site->member);
    node_close(site->node);
    world_close(site->world);
}

void site_reboot(struct site *site)
{
    computer_cut_power(site->computer, LOSE_SOME);
    node_close(site->node);
    start_node(site);
}

void site_restart(struct site *site)
{
    site_reboot(site);
    SITE_AWAIT(site, site->broker->leading);
}

void site_trim(struct site *site)
{
    struct replica *replica = service_replica(site->broker->service);
    for (int i = 0; i < 2; i++) { /* The second begins once the first has trimmed. */
        const uint64_t before = site->topics->writer.number;
        replica_checkpoint(replica);
        SITE_AWAIT(site, site->topics->writer.number > before);
        world_run(site->world, 200 * MILLISECOND);
    }
}

/* ---- As the leader ---- */

struct proposing {
    struct service_proposal proposal;
    const struct topics *topics;
    struct topics_result result;
    bool done;
};

static void on_applied(struct service_proposal *proposal, int status)
{
    struct proposing *proposing = CONTAINER_OF(proposal, struct proposing, proposal);
    CHECK(status == 0);
    proposing->result = proposing->topics->result;
    proposing->done = true;
}

struct topics_result site_propose(struct site *site, struct topics_record record)
{
    struct proposing proposing = {.proposal.done = on_applied, .topics = site->topics};
    CHECK(broker_propose(site->broker, &record, &proposing.proposal) == 0);
    SITE_AWAIT(site, proposing.done);
    return proposing.result;
}

struct topics_result site_append(struct site *site, struct bytes topic, uint32_t partition,
                                 struct sample sample)
{
    struct buffer batch = {0};
    sample_put_batch(&batch, &sample);
    const struct topics_record append = {
        .type = TOPICS_APPEND,
        .topic = topic,
        .partition = partition,
        .timestamp = sample.timestamp + sample.count - 1,
        .body = buffer_bytes(&batch),
    };
    const struct topics_result result = site_propose(site, append);
    buffer_free(&batch);
    return result;
}

/* ---- As a member ---- */

static void on_joined(void *context, uint64_t member)
{
}

static void on_invoke(void *context, struct invocation *invocation)
{
    const struct site *site = context;
    if (invocation->step == INVOCATION_METHOD)
        site->invoked(invocation);
    else
        member_return(invocation, FLOW_OK, (struct flow_message){0});
}

static void join(struct site *site)
{
    static const struct member_handler handler = {
        .joined = on_joined, .invoke = on_invoke, .ended = on_stopped};
    struct buffer offers = {0};
    flow_put_offer(&offers, FLOW_ACTOR, BYTES("A"));
    const struct member_options options = {
        .session.cluster = ADDRESS,
        .greeting = {.application = BYTES("app"), .offers = buffer_bytes(&offers)},
    };
    struct loop *loop = computer_start(world_add(site->world, "member"));
    CHECK(member_open(loop, &options, &handler, site, &site->member, NULL) == 0);
    buffer_free(&offers);
    SITE_AWAIT(site, member_id(site->member));
}

struct sending {
    struct member_request request;
    struct member_answer answer;
    bool done;
};

static void on_answer(struct member_request *request, const struct member_answer *answer)
{
    struct sending *sending = CONTAINER_OF(request, struct sending, request);
    sending->answer = *answer;
    sending->answer.message = (struct flow_message){0};
    sending->done = true;
}

struct member_answer site_send(struct site *site, struct topics_record record)
{
    if (!site->member)
        join(site);
    struct sending sending = {.request.done = on_answer};
    CHECK(topics_send(site->member, NULL, &record, &sending.request, NULL) == 0);
    SITE_AWAIT(site, sending.done);
    return sending.answer;
}
