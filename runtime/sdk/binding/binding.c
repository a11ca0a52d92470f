/* A binding's life in the cluster, and the turns of its loop. */
#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "engine/base/report.h"
#include "engine/base/standard_error.h"
#include "engine/base/text.h"
#include "runtime/member/redis/redis.h"
#include "runtime/sdk/binding/internal.h"

#define IDLE_DEFAULT (10 * SECOND)
#define LEAVE_TIMEOUT (10 * SECOND)
#define REJOIN_TIMEOUT (SECOND * 3600 * 24 * 365) /* A member that has joined waits for ever. */

/* While the language keeps finding events, it writes once for this many commands. */
enum { BATCH_COMMANDS = 256 };

/* ---- The member's callbacks ---- */

static void joined(void *context, uint64_t member)
{
    struct binding *binding = context;
    if (!binding->joined)
        events_add(&binding->events,
                   &(struct binding_event){.kind = BINDING_JOINED, .number = member});
    binding->joined = true;
}

static void admitting(void *context)
{
    operations_resume_starved(context);
}

static void announce_end(struct binding *binding, const struct error *error)
{
    operations_resume_starved(binding);
    const size_t start =
        events_begin(&binding->events, &(struct binding_event){.kind = BINDING_ENDED});
    if (error->code)
        put_failure(&binding->events.queued, &(struct member_answer){
                                                 .status = error->code,
                                                 .message.body = bytes_of_text(error->message),
                                             });
    events_end(&binding->events, start, 0);
}

/* A fenced host exits from here, since its interpreter may be blocked in a method that now runs
 * elsewhere too. A mere client holds nothing that could be stale, so it joins again. */
static void ended(void *context, const struct error *error)
{
    struct binding *binding = context;
    const bool fenced = error->code == -ESTALE && binding->guest && !binding->survives_fencing;
    if (fenced && binding->types.count) {
        report(REPORT_ERROR, "%s", error->message);
        standard_error_flush();
        _exit(MEMBER_EXIT_FENCED);
    }
    binding->rejoining = fenced && !binding->leaving;
    if (binding->rejoining)
        loop_defer(binding->loop, &binding->rejoin);
    else
        announce_end(binding, error);
}

static const struct member_handler handler = {
    .joined = joined,
    .invoke = invocations_invoke,
    .preempt = invocations_preempt,
    .dropped = invocations_dropped,
    .admitting = admitting,
    .ended = ended,
};

/* ---- Joining ---- */

static int open_member(struct binding *binding, struct member **member, struct error *error)
{
    struct member_options options = binding->options;
    const int status = binding->guest ? store_open_from_environment(binding->loop, binding->store,
                                                                    &options.store, error)
                                      : 0;
    if (status < 0)
        return status;
    return member_open(binding->loop, &options, &binding->handler, binding, member, error);
}

static void rejoin(struct task *task)
{
    struct binding *binding = CONTAINER_OF(task, struct binding, rejoin);
    struct member *member;
    struct error error;
    binding->rejoining = false;
    binding->options.session.join_timeout = REJOIN_TIMEOUT;
    if (open_member(binding, &member, &error) < 0) {
        announce_end(binding, &error);
        return;
    }
    member_close(binding->member);
    binding->member = member;
    operations_resume_starved(binding);
}

static const char *setting(struct bytes given, const char *variable, const char *otherwise)
{
    const char *value = given.size ? (const char *)given.data : getenv(variable);
    return value && value[0] ? value : otherwise;
}

static int take_orphans(struct bytes name, enum flow_policy *policy, struct error *error)
{
    static const char *const names[] = {[FLOW_POLICY_ANY] = "",
                                        [FLOW_POLICY_AWAIT] = "await",
                                        [FLOW_POLICY_CANCEL] = "cancel",
                                        [FLOW_POLICY_PREEMPT] = "preempt"};
    for (*policy = 0; *policy < COUNT_OF(names); ++*policy)
        if (bytes_are(name, names[*policy]))
            return 0;
    return fail(error, -EINVAL, "the option orphans must be \"await\", \"cancel\" or \"preempt\"");
}

static void name_member(struct binding *binding)
{
    char host[64] = "";
    (void)gethostname(host, sizeof host - 1);
    (void)snprintf(binding->name, sizeof binding->name, "%.40s@%s:%d",
                   program_invocation_short_name, host, getpid());
    binding->options.session.label = binding->name;
    binding->options.greeting.name = bytes_of_text(binding->name);
}

static int take_options(struct binding *binding, struct bytes object, struct error *error)
{
    struct member_options *member = &binding->options;
    struct bytes app = {0}, cluster = {0}, tls = {0}, store = {0}, orphans = {0}, types = {0};
    uint64_t idle = 0, cache_bytes = 0;
    const struct option options[] = {
        {"app", .text = &app},
        {"cluster", .text = &cluster},
        {"tls", .text = &tls},
        {"token", .text = &member->session.credentials},
        {"store", .text = &store},
        {"orphans", .text = &orphans},
        {"joinTimeoutMs", .duration = &member->session.join_timeout, .nonzero = true},
        {"idleMs", .duration = &idle, .endless = true, .nonzero = true},
        {"cacheBytes", .count = &cache_bytes, .nonzero = true},
        {"window", .count = &member->greeting.window.requests, .nonzero = true},
        {"survivesFencing", .flag = &binding->survives_fencing},
        {"types", .array = &types},
        {0},
    };
    if (options_take(object, options, &binding->settings, error) < 0 ||
        take_orphans(orphans, &member->greeting.policy, error) < 0 ||
        declared_types_take(&binding->types, types, error) < 0)
        return -EINVAL;
    member->session.cluster = setting(cluster, "KEEL_CLUSTER", "127.0.0.1:7400");
    member->session.tls = (const char *)tls.data;
    member->greeting.application = bytes_of_text(setting(app, "KEEL_APP", "default"));
    member->greeting.store = FLOW_STORE_LOG;
    member->greeting.offers = buffer_bytes(&binding->types.offers);
    member->greeting.methods = buffer_bytes(&binding->types.methods);
    if (idle != NEVER)
        member->idle = idle ? idle : IDLE_DEFAULT;
    member->cache_bytes = cache_bytes;
    member->leave_timeout = member->outage_timeout = LEAVE_TIMEOUT;
    binding->store = (const char *)store.data;
    binding->handler.policy = binding->types.any_atomic ? invocations_policy : NULL;
    name_member(binding);
    return 0;
}

/* ---- Turns ---- */

static void flush(struct binding *binding)
{
    guest_flush(binding->guest);
    binding->unflushed = false;
    binding->batch_size = 0;
}

static bool keep_alive(struct keeper *keeper)
{
    struct binding *binding = CONTAINER_OF(keeper, struct binding, keeper);
    const bool neglected =
        !binding->received && (binding->unflushed || guest_is_ready(binding->guest));
    binding->received = false;
    if (!neglected)
        return false;
    guest_receive(binding->guest);
    flush(binding);
    if (binding->events.queued.size) /* So that the descriptor is readable for them. */
        loop_wake(binding->loop);
    return true;
}

bool binding_poll(struct binding *binding, bool readable)
{
    pthread_mutex_lock(&binding->lock);
    if (binding->guest && readable) {
        guest_receive(binding->guest);
        binding->received = binding->unflushed = true;
    }
    member_start_next(binding->member);
    /* The language polls again after any events, so what they lead to can share the write. */
    if (binding->guest && binding->unflushed &&
        (!binding->events.queued.size || binding->batch_size >= BATCH_COMMANDS))
        flush(binding);
    const bool any = events_take(&binding->events);
    pthread_mutex_unlock(&binding->lock);
    return any;
}

bool binding_next(struct binding *binding, struct binding_event *event)
{
    return events_next(&binding->events, event);
}

int binding_submit(struct binding *binding, const struct binding_command *command,
                   struct bytes *value, struct error *error)
{
    pthread_mutex_lock(&binding->lock);
    const int status = operations_submit(binding, command, error);
    binding->unflushed = true;
    binding->batch_size++;
    /* The keeper may issue a queued command, and so use `value`, while the language reads this. */
    buffer_swap(&binding->value, &binding->lent_value);
    const bool has_value = status == BINDING_DONE && binding->lent_value.size;
    *value = has_value ? buffer_bytes(&binding->lent_value) : (struct bytes){0};
    pthread_mutex_unlock(&binding->lock);
    return status;
}

int binding_descriptor(const struct binding *binding)
{
    return binding->guest ? guest_descriptor(binding->guest) : -1;
}

/* ---- Opening and closing ---- */

static int start(struct binding *binding, const struct binding_world *world, struct bytes options,
                 struct error *error)
{
    int status = take_options(binding, options, error);
    if (status == 0 && !world)
        status = guest_open(&binding->guest, error);
    if (status < 0)
        return status;
    binding->loop = world ? world->loop : guest_loop(binding->guest);
    if (world) {
        struct session_options *session = &binding->options.session;
        session->cluster = world->cluster;
        session->dial = world->dial;
        session->dial_context = world->context;
    }
    status = open_member(binding, &binding->member, error);
    return status < 0 || world ? status : keeper_start(&binding->keeper, error);
}

int binding_open_in(const struct binding_world *world, struct bytes options,
                    struct binding **opened, struct error *error)
{
    struct binding *binding = NEW(struct binding);
    pthread_mutex_init(&binding->lock, NULL);
    binding->keeper = (struct keeper){.lock = &binding->lock, .check = keep_alive};
    binding->unflushed = true;
    binding->handler = handler;
    binding->rejoin.run = rejoin;
    list_init(&binding->process.queue);
    list_init(&binding->starved);
    const int status = start(binding, world, options, error);
    if (status < 0)
        binding_close(binding);
    else
        *opened = binding;
    return status;
}

int binding_open(struct bytes options, struct binding **opened, struct error *error)
{
    return binding_open_in(NULL, options, opened, error);
}

void binding_close(struct binding *binding)
{
    keeper_stop(&binding->keeper);
    binding->closing = true;
    task_cancel(&binding->rejoin);
    if (binding->member)
        member_close(binding->member);
    invocations_free(binding);
    operations_free(binding);
    if (binding->guest)
        guest_close(binding->guest);
    declared_types_free(&binding->types);
    events_free(&binding->events);
    struct buffer *const buffers[] = {&binding->settings, &binding->value, &binding->lent_value,
                                      &binding->texts,    &binding->key,   &binding->changes};
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        buffer_free(buffers[i]);
    pthread_mutex_destroy(&binding->lock);
    free(binding);
}
