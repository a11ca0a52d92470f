#include <signal.h>
#include <stdlib.h>

#include "log/client/admin.h"
#include "log/embed/internal.h"

#define PARTING_TIMEOUT (500 * MILLISECOND) /* For writers to leave as the log closes. */
#define TRIM_BYTES_DEFAULT (32 * MIB)

/* ---- Errors ---- */

static _Thread_local struct error last_error;

const char *keel_log_error(void)
{
    return last_error.message;
}

int embed_fail(const struct error *error)
{
    last_error = *error;
    return error->code;
}

int embed_fail_waiting(int status, const char *awaited)
{
    if (status == -EAGAIN)
        return fail(&last_error, status, "still waiting for %s; try again later", awaited);
    return fail(&last_error, status,
                "timed out waiting for %s; check that most of the nodes are running", awaited);
}

/* ---- The node's thread ---- */

struct stream *embed_dial(void *context, const char *address)
{
    struct keel_log *log = context;
    if (strcmp(address, log->plan.address) == 0)
        return service_connect(log->service);
    return guard_connect(service_guard(log->service), log->bridge.loop, address);
}

static void on_query(void *context, struct service_query *query)
{
    const struct keel_log *log = context;
    uint8_t last[sizeof log->journal.last];
    store_u64(last, log->journal.last);
    service_answer(query, 0, bytes_of(last, sizeof last));
}

static void on_applied(void *context)
{
    struct keel_log *log = context;
    if (log->journal.released_bytes >= log->trim_bytes) {
        log->journal.released_bytes = 0;
        replica_checkpoint(service_replica(log->service));
    }

    /* Before any reader can see a record, so that a checkpoint at its position is accepted. */
    bridge_lock(&log->bridge);
    log->last = max_u64(log->last, log->journal.last);
    bridge_unlock(&log->bridge);

    struct replica_status status;
    if (!log->replayed) {
        replica_status(service_replica(log->service), &status);
        log->replayed = status.applied >= status.committed;
    }
    readers_advance(log);
}

static void on_stopped(void *context, const struct error *error)
{
    struct keel_log *log = context;
    log->stopped = true;
    loop_hurry(log->bridge.loop);
    if (log->closing)
        return;

    struct error failure;
    fail(&failure, -EIO, "the log's node has stopped: %s", error->message);
    writers_end(log, &failure);
    bridge_lock(&log->bridge);
    log->failure = failure;
    bridge_announce_and_unlock(&log->bridge);
}

/* Only this thread writes these fields, so it may read them without the lock. */
static void publish_view(struct keel_log *log)
{
    const struct replica_view *view = replica_view(service_replica(log->service));
    if (view->leader == log->leader && view->disk_full == log->disk_full)
        return;
    bridge_lock(&log->bridge);
    log->leader = view->leader;
    log->disk_full = view->disk_full;
    bridge_announce_and_unlock(&log->bridge);
}

static int open_service(struct keel_log *log, struct error *error)
{
    static const struct service_handler events = {
        .query = on_query,
        .applied = on_applied,
        .stopped = on_stopped,
    };
    struct service_options settings = log->plan.service;
    settings.machine = &log->journal.machine;
    return service_open(log->bridge.loop, &settings, &events, log, &log->service, error);
}

static void run_stop(struct bridge_job *job)
{
    CONTAINER_OF(job, struct keel_log, stop)->closing = true;
}

static void serve(struct keel_log *log)
{
    struct loop *loop = log->bridge.loop;
    while (!log->closing) {
        loop_turn(loop, NEVER);
        publish_view(log);
        bridge_run_jobs(&log->bridge);
    }

    writers_leave(log);
    const uint64_t deadline = loop_clock(loop) + PARTING_TIMEOUT;
    while (!log->stopped && !writers_gone(log) && loop_now(loop) < deadline)
        loop_turn(loop, deadline);
    writers_free(log);
    readers_free(log);

    service_stop(log->service);
    while (!log->stopped)
        loop_turn(loop, NEVER);
    service_close(log->service);
}

static void *run_node(void *argument)
{
    struct keel_log *log = argument;
    struct error error = {0};
    const struct loop_options options = {.busy_poll = log->plan.busy_poll};
    int status = loop_open(&options, &log->bridge.loop, &error);
    if (status == 0)
        status = open_service(log, &error);

    bridge_lock(&log->bridge);
    log->opening = false;
    log->last = log->journal.last;
    if (status < 0)
        log->failure = error;
    bridge_announce_and_unlock(&log->bridge);

    if (status == 0)
        serve(log);
    if (log->bridge.loop)
        loop_close(log->bridge.loop);
    return NULL;
}

/* ---- Opening and closing ---- */

/* The thread takes no signals: they are the program's. */
static int start_node(struct keel_log *log, struct error *error)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    const int result = pthread_create(&log->thread, NULL, run_node, log);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (result != 0)
        return fail(error, -result, "cannot start the log's thread (%s); raise `ulimit -u`",
                    strerror(result));

    const struct wait_limit endless = wait_limit_of(KEEL_LOG_FOREVER);
    bridge_lock(&log->bridge);
    while (log->opening)
        bridge_wait(&log->bridge, &endless);
    const bool opened = log->service != NULL;
    *error = log->failure;
    bridge_unlock(&log->bridge);
    if (opened)
        return 0;
    pthread_join(log->thread, NULL);
    return error->code;
}

static void destroy(struct keel_log *log)
{
    bridge_free(&log->bridge);
    journal_free(&log->journal);
    free(log->completions.items);
    node_plan_free(&log->plan);
    free(log);
}

int keel_log_open(const struct keel_log_options *options, struct keel_log **opened)
{
    CHECK(options && opened);
    *opened = NULL;
    struct error error;
    struct keel_log *log = NEW(struct keel_log);
    if (bridge_init(&log->bridge, &error) < 0) {
        free(log);
        return embed_fail(&error);
    }
    const int status = node_plan_make(&log->plan, options, &error);
    const struct service_options *planned = &log->plan.service;
    log->opening = true;
    log->record_bytes_max = planned->payload_max;
    log->trim_bytes =
        planned->replica.segment_bytes ? planned->replica.segment_bytes : TRIM_BYTES_DEFAULT;
    log->stop.run = run_stop;
    journal_init(&log->journal);
    list_init(&log->writers);
    list_init(&log->readers);

    if (status < 0 || start_node(log, &error) < 0) {
        destroy(log);
        return embed_fail(&error);
    }
    *opened = log;
    return 0;
}

void keel_log_close(struct keel_log *log)
{
    if (!log)
        return;
    bridge_lock(&log->bridge);
    bridge_post(&log->bridge, &log->stop);
    bridge_unlock(&log->bridge);
    pthread_join(log->thread, NULL);
    keel_log_poll(log, 0);
    destroy(log);
}

/* ---- News ---- */

uint32_t keel_log_leader(struct keel_log *log)
{
    CHECK(log);
    bridge_lock(&log->bridge);
    const uint32_t leader = log->leader;
    bridge_unlock(&log->bridge);
    return leader;
}

int keel_log_descriptor(struct keel_log *log)
{
    CHECK(log);
    bridge_lock(&log->bridge);
    const int descriptor = bridge_descriptor(&log->bridge);
    bridge_unlock(&log->bridge);
    return descriptor;
}

int keel_log_poll(struct keel_log *log, int timeout_ms)
{
    CHECK(log);
    const struct wait_limit limit = wait_limit_of(timeout_ms);
    bridge_lock(&log->bridge);
    while (!log->bridge.news && log->failure.code == 0 && bridge_wait(&log->bridge, &limit) == 0) {
    }
    bridge_take_news(&log->bridge);
    const struct completions due = log->completions;
    log->completions = (struct completions){0};
    log->callbacks_owed -= due.count;
    const int result =
        due.count == 0 && log->failure.code < 0 ? embed_fail(&log->failure) : (int)due.count;
    bridge_unlock(&log->bridge);

    for (size_t i = 0; i < due.count; i++)
        due.items[i].done(due.items[i].context, due.items[i].status, due.items[i].position);
    free(due.items);
    return result;
}

/* ---- The end of the log ---- */

/* On its caller's stack. The caller waits for it whatever happens, as it has its own deadline. */
struct inquiry {
    struct bridge_job job;
    struct keel_log *log;
    uint64_t timeout;
    bool answered;
    struct error outcome;
    uint64_t position;
};

static void on_end(void *context, const struct error *outcome, struct bytes answer)
{
    struct inquiry *inquiry = context;
    struct bridge *bridge = &inquiry->log->bridge;
    bridge_lock(bridge);
    inquiry->answered = true;
    inquiry->outcome = *outcome;
    if (outcome->code == -EAGAIN || outcome->code == -EHOSTUNREACH)
        inquiry->outcome.code = -ETIMEDOUT;
    else if (outcome->code == 0 && answer.size == sizeof inquiry->position)
        inquiry->position = load_u64(answer.data);
    else if (outcome->code == 0)
        fail(&inquiry->outcome, -EPROTO, "the leader is not an embedded log; check the peers");
    bridge_announce_and_unlock(bridge);
}

static void run_inquiry(struct bridge_job *job)
{
    struct inquiry *inquiry = CONTAINER_OF(job, struct inquiry, job);
    struct keel_log *log = inquiry->log;
    const struct admin_options options = {
        .cluster = log->plan.cluster,
        .timeout = inquiry->timeout,
        .keeps_trying = true,
        .dial = embed_dial,
        .dial_context = log,
    };
    const struct admin_request request = {.verb = ADMIN_QUERY, .target = ADMIN_LEADER};
    struct admin *admin = NULL;
    struct error error;
    if (admin_start(log->bridge.loop, &options, &request, on_end, inquiry, &admin, &error) < 0)
        on_end(inquiry, &error, (struct bytes){0});
}

/* Asks in rounds, so that a caller who would wait for ever notices if the node stops. */
int keel_log_end(struct keel_log *log, int timeout_ms, uint64_t *position)
{
    enum { ROUND_MS = 5000 };
    CHECK(log && position);
    if (timeout_ms == 0)
        return fail(&last_error, -EINVAL, "keel_log_end() has to wait; give it a timeout");

    const struct wait_limit endless = wait_limit_of(KEEL_LOG_FOREVER);
    struct inquiry inquiry;
    bridge_lock(&log->bridge);
    do {
        const int round_ms = timeout_ms < 0 || timeout_ms > ROUND_MS ? ROUND_MS : timeout_ms;
        timeout_ms -= timeout_ms > 0 ? round_ms : 0;
        inquiry = (struct inquiry){
            .job.run = run_inquiry,
            .log = log,
            .timeout = (uint64_t)round_ms * MILLISECOND,
            .outcome = log->failure,
        };
        if (log->failure.code < 0)
            break;
        bridge_post(&log->bridge, &inquiry.job);
        while (!inquiry.answered)
            bridge_wait(&log->bridge, &endless);
    } while (inquiry.outcome.code == -ETIMEDOUT && timeout_ms != 0);
    bridge_unlock(&log->bridge);

    *position = inquiry.position;
    return inquiry.outcome.code < 0 ? embed_fail(&inquiry.outcome) : 0;
}
