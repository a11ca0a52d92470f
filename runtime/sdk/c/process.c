/* A process's life in the cluster: opening, serving, draining and closing. */
#include "runtime/sdk/c/internal.h"

#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "engine/base/report.h"
#include "engine/base/standard_error.h"
#include "runtime/member/redis/redis.h"

#define IDLE_DEFAULT (10 * SECOND)
#define LEAVE_TIMEOUT (10 * SECOND)
#define STACK_BYTES_DEFAULT (256 * KIB)
#define STACK_BYTES_MAX GIB
enum { THREADS_DEFAULT = 256 };

/* An action of the thread that opens, serves or closes. */
struct process_action {
    struct loop_action action;
    struct process *process;
    struct list link;
};

static void perform(struct process *process, void (*start)(struct loop_action *action))
{
    struct process_action process_action = {.action.start = start, .process = process};
    scheduler_perform(process->scheduler, &process_action.action);
}

static struct process *process_of(struct loop_action *action)
{
    return CONTAINER_OF(action, struct process_action, action)->process;
}

/* ---- The member's callbacks ---- */

static void finish_opening(struct process *process)
{
    struct loop_action *opener = process->opener;
    process->opener = NULL;
    if (opener)
        loop_action_finish(process->scheduler, opener);
}

static void joined(void *context, uint64_t member)
{
    struct process *process = context;
    process->member_id = member;
    process->joined = true;
    if (process->type_count || process->node)
        scheduler_demand(process->scheduler, +1);
    finish_opening(process);
}

static void admitting(void *context)
{
    operations_retry(context);
}

static void run_fenced_handler(struct fiber_work *work, struct pooled_fiber *pooled)
{
    struct process *process = CONTAINER_OF(work, struct process, fenced);
    fiber_lend_loop(pooled);
    process->options.fenced(&process->handle, process->options.context);
    fiber_hold_loop(pooled);
}

/* Exit handlers do not run: methods may be in mid-step on other threads, holding any lock. */
static void exit_at_once(const struct process *process, int status)
{
    report(REPORT_ERROR, "%s", process->reason.message);
    standard_error_flush();
    _exit(status);
}

static void on_fenced(struct process *process)
{
    if (!process->options.fenced)
        exit_at_once(process, KEEL_EXIT_FENCED);
    process->fenced = (struct fiber_work){.run = run_fenced_handler, .awaited = true};
    scheduler_spawn(process->scheduler, &process->fenced);
}

static void ended(void *context, const struct error *error)
{
    struct process *process = context;
    const struct error *node_failure = own_node_failure(process->node);
    process->reason = node_failure && error->code != -ESTALE ? *node_failure : *error;
    process->ended = true;
    if (!process->joined) {
        finish_opening(process);
        return;
    }
    if (error->code == -ESTALE)
        on_fenced(process);
    /* It will never hear of its eviction, and they must not go on beside their retries. */
    if (error->code == -ETIMEDOUT && !process->options.fenced &&
        scheduler_has_methods(process->scheduler))
        exit_at_once(process, EXIT_FAILURE);
    operations_retry(process);
    sleepers_interrupt(process);
    for (struct list *link; (link = list_pop(&process->servers));)
        loop_action_finish(process->scheduler,
                           &CONTAINER_OF(link, struct process_action, link)->action);
}

static const struct member_handler handler = {
    .joined = joined,
    .invoke = methods_invoke,
    .preempt = methods_preempt,
    .hasten = methods_hasten,
    .dropped = methods_dropped,
    .admitting = admitting,
    .ended = ended,
};

/* A host that can run nothing must not keep work from the others. */
static void on_stalled(void *context, bool stalled)
{
    const struct process *process = context;
    if (!process->offers.size || process->ended)
        return;
    if (!stalled) {
        report(REPORT_INFO, "a method has returned, so this host takes work again");
        (void)member_offer(process->member, buffer_bytes(&process->offers), NULL);
        return;
    }
    report(REPORT_WARNING,
           "every thread has been blocked in a method for %d s, so this host takes no work until "
           "one returns; find what they wait for, or raise threads_max",
           (int)(STALL_TIME / SECOND));
    member_withdraw_all(process->member);
}

/* ---- Serving ---- */

static void drain_asked(struct watch *watch, unsigned poll_events)
{
    struct process *process = CONTAINER_OF(watch, struct process, drain_watch);
    eventfd_t count;
    if (eventfd_read(process->drain_descriptor, &count) == 0)
        member_drain(process->member);
}

void keel_drain(struct keel *keel)
{
    const int saved = errno;
    (void)eventfd_write(keel->process->drain_descriptor, 1);
    errno = saved;
}

static void await_end(struct loop_action *action)
{
    struct process *process = process_of(action);
    if (process->ended)
        loop_action_finish(process->scheduler, action);
    else
        list_append(&process->servers, &CONTAINER_OF(action, struct process_action, action)->link);
}

/* Signals belong to the whole process, so the first handle to serve gets them. */
static _Atomic(struct keel *) signalled;
static const int drain_signals[] = {SIGTERM, SIGINT};

static void drain_on_signal(int number)
{
    struct keel *keel = signalled;
    if (keel)
        keel_drain(keel); /* NOLINT(bugprone-signal-handler,cert-sig30-c): it only writes. */
}

int keel_serve(struct keel *keel)
{
    struct process *process = keel->process;
    if (scheduler_on_fiber(process->scheduler))
        return sdk_fail(-EINVAL, "keel_serve() cannot be called from a method, task or callback");

    struct keel *nobody = NULL;
    const bool has_signals = atomic_compare_exchange_strong(&signalled, &nobody, keel);
    const struct sigaction action = {.sa_handler = drain_on_signal,
                                     .sa_flags = (int)(SA_RESTART | SA_RESETHAND)};
    struct sigaction previous[COUNT_OF(drain_signals)];
    for (size_t i = 0; has_signals && i < COUNT_OF(drain_signals); i++)
        CHECK(sigaction(drain_signals[i], &action, &previous[i]) == 0);

    perform(process, await_end);

    for (size_t i = 0; has_signals && i < COUNT_OF(drain_signals); i++)
        CHECK(sigaction(drain_signals[i], &previous[i], NULL) == 0);
    if (has_signals)
        signalled = NULL;
    if (process->reason.code)
        *scheduler_error() = process->reason;
    return process->reason.code;
}

/* ---- Opening ---- */

static const char *setting(const char *given, const char *variable, const char *otherwise)
{
    const char *value = given && given[0] ? given : getenv(variable);
    return value && value[0] ? value : otherwise;
}

static enum flow_policy policy_of(enum keel_orphans orphans)
{
    switch (orphans) {
    case KEEL_ORPHANS_AWAIT:
        return FLOW_POLICY_AWAIT;
    case KEEL_ORPHANS_CANCEL:
        return FLOW_POLICY_CANCEL;
    case KEEL_ORPHANS_PREEMPT:
        return FLOW_POLICY_PREEMPT;
    default:
        return FLOW_POLICY_ANY;
    }
}

static uint64_t idle_of(uint32_t idle_ms)
{
    if (idle_ms == KEEL_FOREVER)
        return 0;
    return idle_ms ? idle_ms * MILLISECOND : IDLE_DEFAULT;
}

static int open_member(struct process *process, struct error *error)
{
    const struct keel_options *options = &process->options;
    char host[64] = "", name[128];
    (void)gethostname(host, sizeof host - 1);
    (void)snprintf(name, sizeof name, "%.40s@%s:%d", program_invocation_short_name, host, getpid());

    struct member_options member = {
        .session.cluster = setting(options->cluster, "KEEL_CLUSTER", "127.0.0.1:7400"),
        .session.join_timeout = options->join_timeout_ms * MILLISECOND,
        .session.tls = options->tls,
        .session.credentials = bytes_of_text(options->token),
        .session.label = name,
        .greeting.application = bytes_of_text(setting(options->application, "KEEL_APP", "default")),
        .greeting.name = bytes_of_text(name),
        .greeting.store = FLOW_STORE_LOG,
        .greeting.policy = policy_of(options->orphans),
        .greeting.offers = buffer_bytes(&process->offers),
        .greeting.methods = buffer_bytes(&process->methods),
        .greeting.window.requests = options->window,
        .idle = idle_of(options->idle_ms),
        .cache_bytes = options->cache_bytes,
        .leave_timeout = LEAVE_TIMEOUT,
        .outage_timeout = LEAVE_TIMEOUT,
    };
    int status = process->node ? own_node_open(process->node, &member.session, error) : 0;
    if (status == 0)
        status = store_open_from_environment(process->loop, options->store, &member.store, error);
    if (status < 0)
        return status;
    return member_open(process->loop, &member, &process->handler, process, &process->member, error);
}

static int open_loop(struct process *process, struct error *error)
{
    struct loop_options options = {.shared = true};
    int status = process->options.node ? own_node_plan(process, &options, error) : 0;
    if (status == 0)
        status = loop_open(&options, &process->loop, error);
    if (status < 0)
        return status;
    process->drain_descriptor = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (process->drain_descriptor < 0)
        return fail(error, -errno, "cannot make an eventfd: %m; raise the limit on open files");
    process->drain_watch.ready = drain_asked;
    watch_start(process->loop, &process->drain_watch, process->drain_descriptor, POLLIN);
    return 0;
}

static int take_options(struct process *process, const struct keel_options *given)
{
    struct keel_options *options = &process->options;
    const int status = take_sized(options, sizeof *options, given, "keel_options");
    if (status < 0)
        return status;
    if (options->orphans && policy_of(options->orphans) == FLOW_POLICY_ANY)
        return sdk_fail(-EINVAL, "%d is not a value of enum keel_orphans", (int)options->orphans);
    if (options->stack_bytes > STACK_BYTES_MAX)
        return sdk_fail(-EINVAL, "stack_bytes is over the limit of %zu", STACK_BYTES_MAX);
    if (!options->stack_bytes)
        options->stack_bytes = STACK_BYTES_DEFAULT;
    if (!options->threads_max)
        options->threads_max = THREADS_DEFAULT;
    return 0;
}

static void await_joining(struct loop_action *action)
{
    struct process *process = process_of(action);
    if (process->joined || process->ended)
        loop_action_finish(process->scheduler, action);
    else
        process->opener = action;
}

static int start(struct process *process, const struct keel_options *given, struct error *error)
{
    int status = take_options(process, given);
    if (status == 0)
        status = types_copy(process, &process->offers);
    if (status == 0)
        status = open_loop(process, error);
    if (status == 0)
        status = open_member(process, error);
    if (status < 0)
        return status;

    const struct scheduler_options options = {.stack_bytes = process->options.stack_bytes,
                                              .threads_max = process->options.threads_max,
                                              .stalled = on_stalled,
                                              .context = process};
    status = scheduler_open(process->loop, &options, &process->scheduler, error);
    if (status < 0)
        return status;
    perform(process, await_joining);
    if (process->joined)
        return 0;
    *error = process->reason;
    return error->code;
}

static void release(struct process *process)
{
    if (process->scheduler)
        scheduler_close(process->scheduler);
    if (process->member)
        member_close(process->member);
    buffer_free(&process->offers);
    buffer_free(&process->methods);
    if (process->drain_descriptor >= 0) {
        watch_stop(process->loop, &process->drain_watch);
        (void)close(process->drain_descriptor);
    }
    if (process->node)
        own_node_close(process->node);
    loop_close(process->loop);
    calls_free(process);
    methods_free(process);
    free(process);
}

uint64_t keel_member(const struct keel *keel)
{
    return keel->process->member_id;
}

int keel_open(const struct keel_options *options, struct keel **keel)
{
    struct process *process = NEW(struct process);
    process->handle.process = process;
    process->handler = handler;
    process->drain_descriptor = -1;
    list_init(&process->servers);
    list_init(&process->sleepers);
    list_init(&process->starved);
    list_init(&process->starved_steps);
    list_init(&process->futures);

    const int status = start(process, options, scheduler_error());
    *keel = status == 0 ? &process->handle : NULL;
    if (status < 0)
        release(process);
    return status;
}

/* ---- Closing ---- */

static int issue_drain(struct operation *operation, struct error *error)
{
    member_drain(operation->keel->process->member);
    return OPERATION_DONE;
}

void keel_close(struct keel *keel)
{
    if (!keel)
        return;
    struct process *process = keel->process;
    CHECK(!scheduler_on_fiber(process->scheduler)); /* It would wait for itself. */
    /* As an operation, it goes after the asynchronous ones that are waiting for credit. */
    operation_perform(keel, &(struct operation){.issue = issue_drain});
    perform(process, await_end);
    release(process);
}

int keel_main(const struct keel_options *options)
{
    struct keel *keel = NULL;
    int status = keel_open(options, &keel);
    if (status == 0)
        status = keel_serve(keel);
    if (status < 0)
        report(REPORT_ERROR, "%s", keel_error());
    keel_close(keel);
    if (status == -ESTALE)
        return KEEL_EXIT_FENCED;
    return status < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
