#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "log/service/internal.h"

#define MEMBER_TIMEOUT_MIN (10 * MILLISECOND)
#define BEAT_INTERVAL_MAX (250 * MILLISECOND)
#define WALL_CLOCK_RECHECK SECOND /* The wall clock may jump towards a deadline. */

#define BUFFER_BYTES_DEFAULT (512 * MIB)
#define BUFFER_BYTES_LEAST (16 * MIB)

enum { BEATS_PER_TIMEOUT = 8, CONNECTIONS_DEFAULT = 2 * LEDGER_MEMBERS_MAX };

/* ---- Proposals ---- */

static int propose_parts(struct service *service, enum record_kind kind, uint64_t member,
                         struct bytes head, struct bytes rest, struct service_proposal *proposal)
{
    const uint64_t position =
        service->view.leading ? replica_propose_parts(service->replica, kind, member, 0, head, rest)
                              : 0;
    if (position == 0)
        return -EREMOTE;
    if (proposal) {
        proposal->position = position;
        list_append(&service->proposals, &proposal->link);
    }
    return 0;
}

int propose_as_leader(struct service *service, enum record_kind kind, uint64_t member,
                      struct bytes body, struct service_proposal *proposal)
{
    return propose_parts(service, kind, member, (struct bytes){0}, body, proposal);
}

int service_propose(struct service *service, struct bytes head, struct bytes rest,
                    struct service_proposal *proposal)
{
    if (head.size + rest.size > service->payload_max + MESSAGE_ENVELOPE_MAX)
        return -EMSGSIZE;
    if (!machine_knows(service->ledger.machine, head.size > 0 ? head : rest))
        return -EOPNOTSUPP;
    return propose_parts(service, RECORD_LEADER_DATA, 0, head, rest, proposal);
}

int service_barrier(struct service *service, struct service_proposal *proposal)
{
    return propose_as_leader(service, RECORD_BARRIER, 0, (struct bytes){0}, proposal);
}

void service_proposal_cancel(struct service_proposal *proposal)
{
    list_remove(&proposal->link);
}

bool service_congested(const struct service *service)
{
    return replica_congested(service->replica);
}

static void complete_proposal(struct service *service, const struct record *record)
{
    if (list_empty(&service->proposals))
        return;
    struct service_proposal *first =
        CONTAINER_OF(service->proposals.next, struct service_proposal, link);
    CHECK(first->position >= record->position);
    if (first->position == record->position) {
        list_remove(&first->link);
        service->applying = *record;
        first->done(first, 0);
    }
}

static void abandon_proposals(struct service *service)
{
    struct list abandoned; /* A callback may propose again. */
    list_init(&abandoned);
    list_splice(&abandoned, &service->proposals);
    for (struct list *link; (link = list_pop(&abandoned));) {
        struct service_proposal *proposal = CONTAINER_OF(link, struct service_proposal, link);
        proposal->done(proposal, -ENOLINK);
    }
}

/* ---- Ticks ---- */

static uint64_t time_until(uint64_t deadline, uint64_t now)
{
    return deadline == NEVER ? NEVER : deadline - min_u64(deadline, now);
}

/* Writes a tick if the machine's deadline has come, and else waits for it. One is in flight at a
 * time, so a machine that stays due gets them only as fast as they commit. */
static void plan_tick(struct service *service)
{
    if (!service->view.leading || list_linked(&service->tick_proposal.link))
        return;

    const struct machine *machine = service->ledger.machine;
    const struct log_time deadline = machine->ops->deadline(machine);
    if (deadline.wall == NEVER && deadline.steady == NEVER)
        return;
    if (timer_running(&service->tick) && deadline.wall >= service->tick_deadline.wall &&
        deadline.steady >= service->tick_deadline.steady)
        return;

    const struct log_time now = replica_time(service->replica);
    const uint64_t wait =
        min_u64(time_until(deadline.wall, now.wall), time_until(deadline.steady, now.steady));
    if (wait > 0) {
        service->tick_deadline = deadline;
        timer_start(service->loop, &service->tick,
                    loop_clock(service->loop) + min_u64(wait, WALL_CLOCK_RECHECK));
    } else if (propose_as_leader(service, RECORD_TICK, 0, (struct bytes){0},
                                 &service->tick_proposal) == 0) {
        service->stats.ticks++;
    }
}

static void on_tick_timer(struct timer *timer)
{
    plan_tick(CONTAINER_OF(timer, struct service, tick));
}

static void on_tick_done(struct service_proposal *proposal, int status)
{
    /* The next one is planned at the end of the run, or with the next term. */
}

/* ---- The ledger's events ---- */

static struct departure_status *latest_departure(struct service *service)
{
    return &service->departures[(service->departure_count - 1) % DEPARTURES_KEPT];
}

static void on_joined(void *context, struct ledger_member *member)
{
    struct service *service = context;
    service->stats.joins++;
    if (service->view.leading)
        report(REPORT_INFO, "member %" PRIu64 " joined: %.*s", member->id,
               BYTES_ARGS(member->join.label));
    intake_joined(presence_open(service, member));
}

static void on_refused(void *context, uint64_t token, const struct error *reason)
{
    struct service *service = context;
    service->stats.joins_refused++;
    intake_refused(service, token, reason);
}

static void on_departing(void *context, struct ledger_member *member, enum departure why,
                         const struct record *record)
{
    struct service *service = context;
    struct presence *presence = member->presence;
    if (presence->attached)
        connection_send_gone(presence->attached, why);
    if (presence->subscribed && presence->subscribed != presence->attached)
        connection_send_gone(presence->subscribed, why);
    presence_close(presence);

    service->stats.departures[why]++;
    service->departure_count++;
    *latest_departure(service) = (struct departure_status){
        .member = member->id,
        .why = why,
        .epoch = service->ledger.epoch,
        .detected_wall = record->time.wall,
        .agreed_wall = loop_wall(service->loop),
    };
}

static double milliseconds_between(uint64_t start, uint64_t end)
{
    return (double)time_until(end, start) / (double)MILLISECOND;
}

static void on_departed(void *context)
{
    struct service *service = context;
    struct departure_status *departure = latest_departure(service);
    departure->reconciled_wall = loop_wall(service->loop);
    if (!service->view.leading)
        return;

    if (departure->why == DEPARTURE_LEFT)
        report(REPORT_INFO, "member %" PRIu64 " left; epoch %" PRIu64, departure->member,
               departure->epoch);
    else
        report(REPORT_WARNING,
               "member %" PRIu64 " evicted (%s); epoch %" PRIu64
               ", agreed in %.3f ms, reconciled in %.3f ms",
               departure->member, departure_name(departure->why), departure->epoch,
               milliseconds_between(departure->detected_wall, departure->agreed_wall),
               milliseconds_between(departure->agreed_wall, departure->reconciled_wall));
}

static void on_progress(void *context, struct ledger_member *member, bool receipt)
{
    const struct presence *presence = member->presence;
    if (!presence || !presence->subscribed)
        return;
    presence->subscribed->subscription.receipt_due |= receipt;
    connection_mark_dirty(presence->subscribed);
}

static const struct ledger_handler ledger_events = {
    .joined = on_joined,
    .refused = on_refused,
    .departing = on_departing,
    .departed = on_departed,
    .progress = on_progress,
};

/* ---- The replica's events ---- */

static void count_result(struct service *service, const struct record *record,
                         enum ledger_result result)
{
    if (result == LEDGER_RESENT) {
        service->stats.resends_skipped++;
    } else if (result == LEDGER_FENCED) {
        service->stats.fenced_refused++;
    } else if (result == LEDGER_GAP) {
        service->stats.gaps_refused++;
        intake_gap(service, record->member);
    }
}

static void on_apply(void *context, const struct record *record, size_t count)
{
    struct service *service = context;

    /* From here on, the positions of this node's proposals hold another leader's records. */
    if (record->kind == RECORD_TERM)
        abandon_proposals(service);

    const uint64_t epoch = service->ledger.epoch;
    const enum ledger_result result = ledger_apply(&service->ledger, record, count);
    if (result == LEDGER_UNKNOWN) {
        struct error error;
        ledger_fail_unknown(record, &error);
        replica_fail(service->replica, &error);
        return;
    }
    if (result != LEDGER_APPLIED)
        count_result(service, record, result);
    if (service->ledger.epoch != epoch)
        subscriptions_admit_early(service);
    complete_proposal(service, record);
    if (service->handler.observe)
        service->handler.observe(service->context, record, result == LEDGER_APPLIED);
}

static uint64_t on_digest(void *context)
{
    return service_digest(context);
}

static uint64_t on_memory_budget(void *context)
{
    const struct service *service = context;
    return service->ledger.machine->memory.limit;
}

static void on_put_limits(void *context, struct buffer *body)
{
    struct service *service = context;
    ledger_put_limits(&service->ledger, body);
}

static void on_applied(void *context)
{
    struct service *service = context;
    connections_flush(service);
    intake_take_turns(service);
    plan_tick(service);
    if (service->handler.applied)
        service->handler.applied(service->context);
}

static void set_leading(struct service *service, bool leading)
{
    if (service->view.leading == leading)
        return;
    service->view.leading = leading;
    detector_note_leadership(service);
    if (!leading) {
        timer_stop(service->loop, &service->tick);
        LIST_EACH(link, &service->clients)
            intake_detach(CONTAINER_OF(link, struct connection, all_link));
        turns_reset(&service->turns);
        abandon_proposals(service);
    }
    if (service->handler.leading)
        service->handler.leading(service->context, leading);
    plan_tick(service);
}

/* All but `leading`, which set_leading() looks after. */
static void copy_view(struct service *service)
{
    const struct replica_view *source = replica_view(service->replica);
    struct replica_status status;
    replica_status(service->replica, &status);

    struct view_message *view = &service->view;
    view->cluster = status.cluster;
    view->node = status.id;
    view->version = status.version;
    view->term = source->term;
    view->leader = source->leader;
    view->quickest = source->quickest;
    view->current = source->current;
    view->disk_full = source->disk_full;
    view->node_count = replica_nodes(service->replica, view->nodes);
}

static void on_changed(void *context)
{
    struct service *service = context;
    const struct replica_view *view = replica_view(service->replica);
    if (view->term != service->view.term)
        set_leading(service, false);
    copy_view(service);
    set_leading(service, view->leading);
    connections_announce(service);
}

static void on_writable(void *context)
{
    struct service *service = context;
    intake_take_turns(service);
    if (service->handler.writable)
        service->handler.writable(service->context);
}

static void shut_doors(struct service *service)
{
    service->stopped = true;
    if (service->listener)
        listener_close(service->listener);
    service->listener = NULL;
    connections_close(service);
    timer_stop(service->loop, &service->sweep);
    timer_stop(service->loop, &service->turn_timer);
    timer_stop(service->loop, &service->tick);
    task_cancel(&service->flush);
    task_cancel(&service->loaded);
    LIST_EACH(link, &service->scans)
        service_scan_cancel(CONTAINER_OF(link, struct service_scan, link));
}

static void on_stopped(void *context, const struct error *error)
{
    struct service *service = context;
    set_leading(service, false);
    shut_doors(service);
    service->handler.stopped(service->context, error);
}

static void on_save_begin(void *context, struct snapshot *snapshot)
{
    struct service *service = context;
    ledger_save_begin(&service->ledger, snapshot, replica_applied(service->replica));
}

static bool on_save_step(void *context, size_t budget_bytes)
{
    struct service *service = context;
    return ledger_save_step(&service->ledger, budget_bytes);
}

static bool on_keeps(void *context, const struct record *record)
{
    const struct service *service = context;
    return record->kind == RECORD_LOST || ledger_keeps(&service->ledger, record);
}

static void close_presences(struct service *service)
{
    LIST_EACH(link, &service->ledger.members)
        if (ledger_member_of(link)->presence)
            presence_close(ledger_member_of(link)->presence);
}

/* Clients come back by themselves, and then meet the state that replaces this one. */
static void on_reset(void *context)
{
    struct service *service = context;
    set_leading(service, false);
    LIST_EACH(link, &service->clients)
        connection_close(CONTAINER_OF(link, struct connection, all_link));
    close_presences(service);
    ledger_reset(&service->ledger);
}

static int on_load(void *context, uint32_t section, struct bytes item, struct error *error)
{
    struct service *service = context;
    return ledger_load(&service->ledger, section, item, error);
}

static int on_loaded(void *context, uint64_t position, struct error *error)
{
    struct service *service = context;
    const int status = ledger_loaded(&service->ledger, position, error);
    if (status < 0)
        return status;
    LIST_EACH(link, &service->ledger.members)
        presence_open(service, ledger_member_of(link));
    if (service->replica)
        loop_defer(service->loop, &service->loaded);
    return 0;
}

static const struct replica_handler replica_events = {
    .apply = on_apply,
    .digest = on_digest,
    .put_limits = on_put_limits,
    .memory_budget = on_memory_budget,
    .applied = on_applied,
    .changed = on_changed,
    .writable = on_writable,
    .stopped = on_stopped,
    .snapshot.save_begin = on_save_begin,
    .snapshot.save_step = on_save_step,
    .snapshot.keeps = on_keeps,
    .snapshot.reset = on_reset,
    .snapshot.load = on_load,
    .snapshot.loaded = on_loaded,
};

/* ---- Life cycle ---- */

static void run_flush(struct task *task)
{
    connections_flush(CONTAINER_OF(task, struct service, flush));
}

static void on_turn_timer(struct timer *timer)
{
    intake_take_turns(CONTAINER_OF(timer, struct service, turn_timer));
}

static void run_loaded(struct task *task)
{
    on_applied(CONTAINER_OF(task, struct service, loaded));
}

static int check_options(const struct service_options *options, struct error *error)
{
    if (options->payload_max > SERVICE_PAYLOAD_MAX)
        return fail(error, -EINVAL, "a payload limit of %zu bytes is too high; the most is %zu MiB",
                    options->payload_max, SERVICE_PAYLOAD_MAX / MIB);
    if (options->member_timeout != 0 && options->member_timeout < MEMBER_TIMEOUT_MIN)
        return fail(error, -EINVAL, "the member timeout is too short; the least is %" PRIu64 " ms",
                    MEMBER_TIMEOUT_MIN / MILLISECOND);
    return 0;
}

static uint64_t or_default(uint64_t value, uint64_t fallback)
{
    return value ? value : fallback;
}

static size_t default_buffer_bytes(const struct service_options *options)
{
    enum { BUFFERS_PART = 8 };
    const uint64_t budget = options->replica.memory_budget;
    return budget
               ? min_u64(max_u64(budget / BUFFERS_PART, BUFFER_BYTES_LEAST), BUFFER_BYTES_DEFAULT)
               : BUFFER_BYTES_DEFAULT;
}

static struct service *create(struct loop *loop, const struct service_options *options)
{
    struct service *service = NEW(struct service);
    service->loop = loop;
    service->member_timeout = or_default(options->member_timeout, SERVICE_MEMBER_TIMEOUT_DEFAULT);
    service->grace = or_default(options->grace, SERVICE_GRACE_DEFAULT);
    service->payload_max = or_default(options->payload_max, SERVICE_PAYLOAD_DEFAULT);
    service->memory_budget = options->replica.memory_budget;
    service->connections_max = or_default(options->connections_max, CONNECTIONS_DEFAULT);
    service->put_refused = options->put_refused;
    service->view.beat_interval =
        min_u64(service->member_timeout / BEATS_PER_TIMEOUT, BEAT_INTERVAL_MAX);

    list_init(&service->handshaking);
    list_init(&service->clients);
    list_init(&service->dirty);
    list_init(&service->early);
    list_init(&service->proposals);
    list_init(&service->scans);
    service->flush.run = run_flush;
    service->loaded.run = run_loaded;
    service->tick.fire = on_tick_timer;
    service->turn_timer.fire = on_turn_timer;
    quota_init(&service->quota, or_default(options->buffer_bytes, default_buffer_bytes(options)));
    service->tick_proposal.done = on_tick_done;
    ledger_init(&service->ledger, options->machine, &ledger_events, service);
    detector_init(service);
    return service;
}

static struct stream *dial_peer(void *context, uint32_t node, const char *address)
{
    const struct service *service = context;
    return guard_connect(service->guard, service->loop, address);
}

int service_open(struct loop *loop, const struct service_options *options,
                 const struct service_handler *handler, void *context, struct service **opened,
                 struct error *error)
{
    CHECK(options->machine && handler->stopped);
    int status = check_options(options, error);
    if (status < 0)
        return status;

    struct service *service = create(loop, options);
    service->handler = *handler;
    service->context = context;

    /* The directory comes first: a second copy of a running node is best told that it is in use. */
    struct replica *replica = NULL;
    struct replica_options settings = options->replica;
    if (options->tls) {
        status = guard_open(options->tls, settings.id, &service->guard, error);
        settings.dial = dial_peer;
        settings.dial_context = service;
    }
    if (service->guard)
        guard_watch_expiry(service->guard, loop);
    if (status == 0)
        status = replica_open(loop, &settings, &replica_events, service, &replica, error);
    if (status == 0) {
        service->replica = replica;
        copy_view(service);
    }
    if (status == 0 && options->listen)
        status = listener_open(loop, options->listen, connection_accept, service,
                               &service->listener, error);
    if (status < 0) {
        service_close(service);
        return status;
    }
    *opened = service;
    return 0;
}

void service_stop(struct service *service)
{
    if (!service->stopped)
        replica_stop(service->replica);
}

void service_close(struct service *service)
{
    service->view.leading = false;
    shut_doors(service);
    LIST_EACH(link, &service->proposals)
        list_remove(link);
    close_presences(service);
    if (service->replica)
        replica_close(service->replica);
    ledger_free(&service->ledger);
    turns_reset(&service->turns);
    table_free(&service->joining);
    guard_close(service->guard);
    free(service);
}

struct guard *service_guard(const struct service *service)
{
    return service->guard;
}

struct replica *service_replica(const struct service *service)
{
    return service->replica;
}
