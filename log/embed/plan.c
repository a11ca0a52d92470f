#include "log/embed/plan.h"

#include <stdlib.h>

#include "engine/base/quantity.h"

#define RECORD_BYTES_DEFAULT (16 * MIB)

/* A log without peers needs a name for itself. It is never resolved. */
#define LONE_ADDRESS "local:0"

/* Takes the fields that this version knows. A later one's must be at their defaults. */
static int copy_options(const struct keel_log_options *given, struct keel_log_options *options,
                        struct error *error)
{
    if (given->size < offsetof(struct keel_log_options, peers))
        return fail(error, -EINVAL, "set options.size to sizeof(struct keel_log_options)");
    for (size_t i = sizeof *options; i < given->size; i++)
        if (((const uint8_t *)given)[i] != 0)
            return fail(error, -EINVAL, "an option is set that this libkeel-log lacks; upgrade it");

    memset(options, 0, sizeof *options);
    memcpy(options, given, min_u64(given->size, sizeof *options));
    if (!options->directory || !options->directory[0])
        return fail(error, -EINVAL, "set options.directory to where the log is kept");
    if (options->durability != KEEL_LOG_SYNC && options->durability != KEEL_LOG_REPLICATED)
        return fail(error, -EINVAL, "set options.durability to KEEL_LOG_SYNC or _REPLICATED");
    if (options->peer_count > REPLICA_NODES_MAX || (options->peer_count && !options->peers))
        return fail(error, -EINVAL, "options.peers must list from 1 to %d nodes",
                    REPLICA_NODES_MAX);
    if (options->await_adding && options->peer_count == 0)
        return fail(error, -EINVAL,
                    "a node that is to be added needs its address in options.peers");
    return 0;
}

static int take_addresses(struct node_plan *plan, const struct keel_log_options *options,
                          struct error *error)
{
    struct buffer cluster = {0};
    if (options->peer_count == 0) {
        memcpy(plan->address, LONE_ADDRESS, sizeof LONE_ADDRESS);
        put_text(&cluster, LONE_ADDRESS);
    }

    int status = 0;
    for (size_t i = 0; i < options->peer_count && status == 0; i++) {
        const struct keel_log_peer *peer = &options->peers[i];
        struct address address;
        status = address_parse(peer->address ? peer->address : "", &address, error);
        if (status == 0 && peer->id == options->id)
            address_format(&address, plan->address);
        if (status == 0)
            buffer_printf(&cluster, "%s,", peer->address);
    }
    plan->cluster = must_strdup(buffer_text(&cluster));
    buffer_free(&cluster);
    if (status == 0 && !plan->address[0])
        return fail(error, -EINVAL, "options.id is %u, which is not among options.peers",
                    options->id);
    return status;
}

static int take_busy_poll(struct node_plan *plan, uint64_t given_us, struct error *error)
{
    if (given_us == KEEL_LOG_NO_POLLING)
        return 0;
    if (given_us > SERVICE_BUSY_POLL_MAX / MICROSECOND)
        return fail(error, -EINVAL, "options.busy_poll_us is over the limit of %s",
                    duration_text(SERVICE_BUSY_POLL_MAX).text);
    if (given_us) {
        plan->busy_poll = given_us * MICROSECOND;
        return 0;
    }

    plan->busy_poll = SERVICE_BUSY_POLL_DEFAULT;
    const char *text = getenv("KEEL_BUSY_POLL");
    if (text && text[0] &&
        (!parse_duration(text, &plan->busy_poll) || plan->busy_poll > SERVICE_BUSY_POLL_MAX))
        return fail(error, -EINVAL,
                    "KEEL_BUSY_POLL is '%s'; give 0, or a duration with its unit, of at most %s",
                    text, duration_text(SERVICE_BUSY_POLL_MAX).text);
    return 0;
}

int node_plan_make(struct node_plan *plan, const struct keel_log_options *given,
                   struct error *error)
{
    *plan = (struct node_plan){0};
    struct keel_log_options options;
    if (copy_options(given, &options, error) < 0 || take_addresses(plan, &options, error) < 0 ||
        take_busy_poll(plan, options.busy_poll_us, error) < 0)
        return error->code;
    if (options.peer_count && !options.tls && !options.insecure &&
        guard_require_loopback(plan->address, error) < 0)
        return fail(error, error->code, "%s; set the option `tls`, or else `insecure`",
                    error->message);

    plan->peers[0] = (struct replica_peer){options.id ? options.id : 1, LONE_ADDRESS};
    for (size_t i = 0; i < options.peer_count; i++)
        plan->peers[i] = (struct replica_peer){options.peers[i].id, options.peers[i].address};
    plan->service = (struct service_options){
        .replica.directory = options.directory,
        .replica.id = options.peer_count ? options.id : plan->peers[0].id,
        .replica.peers = plan->peers,
        .replica.peer_count = max_u64(options.peer_count, 1),
        .replica.join = options.await_adding,
        .replica.durability =
            options.durability == KEEL_LOG_SYNC ? DURABILITY_SYNC : DURABILITY_REPLICATED,
        .replica.segment_bytes = options.segment_bytes,
        .listen = options.peer_count ? plan->address : NULL,
        .member_timeout = options.writer_timeout_ms * MILLISECOND,
        .payload_max = options.record_bytes_max ? options.record_bytes_max : RECORD_BYTES_DEFAULT,
        .tls = options.tls,
    };
    return 0;
}

void node_plan_free(struct node_plan *plan)
{
    free(plan->cluster);
}
