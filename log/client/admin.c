#include "log/client/admin.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/reader.h"
#include "log/client/contacts.h"

#define TIMEOUT_DEFAULT (5 * SECOND)
#define CATCH_UP_TIMEOUT (600 * SECOND) /* An added node may have a whole checkpoint to fetch. */
#define RETRY_DELAY (20 * MILLISECOND)  /* After a node said that it no longer leads. */

struct admin {
    struct loop *loop;
    struct contacts *contacts;
    void (*done)(void *context, const struct error *outcome, struct bytes answer);
    void *context;

    struct admin_request request;
    struct buffer body;
    bool keeps_trying, default_timeout;

    struct contact *asked; /* Whose answer is awaited. */
    uint64_t attempts;     /* Also the id of the latest. */
    uint64_t pieces;       /* In answer to it. */
    uint32_t first_asked;
    bool in_doubt; /* An earlier attempt may have taken effect. */

    struct task step;
    struct timer retry, deadline;
};

void admin_cancel(struct admin *admin)
{
    contacts_close(admin->contacts);
    task_cancel(&admin->step);
    timer_stop(admin->loop, &admin->retry);
    timer_stop(admin->loop, &admin->deadline);
    buffer_free(&admin->body);
    free(admin);
}

static void finish(struct admin *admin, const struct error *outcome, struct bytes answer)
{
    loop_hurry(admin->loop);
    admin->done(admin->context, outcome, answer);
    admin_cancel(admin);
}

static struct contact *find_target(const struct admin *admin)
{
    switch (admin->request.target) {
    case ADMIN_ANY:
        return contacts_any(admin->contacts, NULL);
    case ADMIN_NODE:
        return contacts_node(admin->contacts, admin->request.node, NULL);
    default:
        return contacts_leader(admin->contacts, NULL);
    }
}

static void allow_long_work(struct admin *admin)
{
    if (admin->default_timeout)
        timer_start(admin->loop, &admin->deadline, loop_now(admin->loop) + CATCH_UP_TIMEOUT);
}

static void ask(struct admin *admin, struct contact *target)
{
    const struct admin_message message = {
        .id = ++admin->attempts,
        .verb = admin->request.verb,
        .for_leader = admin->request.target == ADMIN_LEADER,
        .subject = admin->request.subject,
        .body = buffer_bytes(&admin->body),
    };
    admin_message_encode(link_begin(target->link, MESSAGE_ADMIN), &message);
    link_end(target->link);
    admin->asked = target;
    admin->pieces = 0;

    if (admin->attempts > 1)
        return;
    admin->first_asked = target->view.node;
    if (admin->request.verb == ADMIN_ADD || admin->request.verb == ADMIN_BACKUP)
        allow_long_work(admin);
}

/* Asking the successor to hand over too would undo what was wanted. */
static bool handed_over(const struct admin *admin, const struct contact *leader)
{
    return admin->request.verb == ADMIN_TRANSFER && admin->request.subject == 0 &&
           admin->attempts > 0 && leader->view.node != admin->first_asked;
}

static void run_step(struct task *task)
{
    struct admin *admin = CONTAINER_OF(task, struct admin, step);
    if (admin->asked || timer_running(&admin->retry))
        return;

    struct error outcome = {0};
    struct contact *target = find_target(admin);
    if (admin->in_doubt && admin->request.verb == ADMIN_COMMAND)
        fail(&outcome, -ENOLINK,
             "the leader was lost, so the command may or may not take effect; look before "
             "repeating it");
    else if (target && target->view.version < admin->request.version)
        version_check_client(admin->request.version, target->view.version, &outcome);
    else if (target && !handed_over(admin, target))
        ask(admin, target);
    else if (!target && contacts_permanent_failure(admin->contacts, &outcome) == 0 &&
             !admin->keeps_trying && admin->attempts == 0 && contacts_exhausted(admin->contacts))
        contacts_explain(admin->contacts, &outcome);

    if (outcome.code != 0 || (target && !admin->asked))
        finish(admin, &outcome, (struct bytes){0});
}

static void on_changed(void *context)
{
    struct admin *admin = context;
    loop_defer(admin->loop, &admin->step);
}

static void on_retry(struct timer *timer)
{
    on_changed(CONTAINER_OF(timer, struct admin, retry));
}

static void on_lost(void *context, struct contact *contact)
{
    struct admin *admin = context;
    if (admin->asked == contact) {
        admin->asked = NULL;
        admin->in_doubt = true;
    }
}

static void take_piece(struct admin *admin, struct bytes body)
{
    struct reader reader = reader_of(body);
    const uint64_t id = take_varint(&reader);
    struct admin_piece piece = {.first = admin->pieces++ == 0, .total_bytes = take_varint(&reader)};
    piece.bytes = take_blob(&reader);
    if (reader.failed || id != admin->attempts || !admin->request.piece) {
        contact_reject(admin->asked);
        return;
    }
    allow_long_work(admin);
    admin->request.piece(admin->context, &piece);
}

static void on_frame(void *context, struct contact *contact, uint16_t type, struct bytes body)
{
    struct admin *admin = context;
    struct answer_message message;
    if (type == MESSAGE_PIECE && contact == admin->asked)
        take_piece(admin, body);
    if (type != MESSAGE_ANSWER || contact != admin->asked)
        return;
    if (!answer_decode(body, &message) || message.id != admin->attempts) {
        contact_reject(contact);
        return;
    }

    if (admin->request.target == ADMIN_LEADER &&
        (message.status == -EREMOTE || message.status == -ENOLINK)) {
        admin->asked = NULL;
        admin->in_doubt |= message.status == -ENOLINK;
        timer_start(admin->loop, &admin->retry, loop_now(admin->loop) + RETRY_DELAY);
        return;
    }

    struct error outcome = {0};
    const bool evicted_earlier =
        message.status == -ESRCH && admin->request.verb == ADMIN_EVICT && admin->in_doubt;
    if (message.status < 0 && !evicted_earlier)
        fail(&outcome, message.status, "%.*s", BYTES_ARGS(message.answer));
    finish(admin, &outcome, message.status == 0 ? message.answer : (struct bytes){0});
}

static void on_deadline(struct timer *timer)
{
    struct admin *admin = CONTAINER_OF(timer, struct admin, deadline);
    const struct contact *witness = contacts_any(admin->contacts, NULL);
    const bool changes = admin->request.verb != ADMIN_STATUS &&
                         admin->request.verb != ADMIN_QUERY && admin->request.verb != ADMIN_BACKUP;
    struct error outcome;
    if (admin->asked || (admin->in_doubt && changes))
        fail(&outcome, -ETIMEDOUT,
             "the cluster did not answer in time%s; check it with `keel status`",
             changes ? ", and the request may yet take effect" : "");
    else if (!witness)
        contacts_explain(admin->contacts, &outcome);
    else if (admin->request.target == ADMIN_NODE)
        fail(&outcome, -EAGAIN,
             "node %" PRIu32 " does not answer, though %s does; check its id and that it runs",
             admin->request.node, witness->address);
    else
        fail(&outcome, -EAGAIN,
             "the cluster at %s has no leader; most of its nodes must be running and in touch",
             witness->address);
    finish(admin, &outcome, (struct bytes){0});
}

int admin_start(struct loop *loop, const struct admin_options *options,
                const struct admin_request *request,
                void (*done)(void *context, const struct error *outcome, struct bytes answer),
                void *context, struct admin **started, struct error *error)
{
    static const struct contacts_handler events = {
        .lost = on_lost,
        .changed = on_changed,
        .frame = on_frame,
    };
    const struct contacts_options reach = {
        .cluster = options->cluster,
        .tls = options->tls,
        .credentials = options->credentials,
        .dial = options->dial,
        .dial_context = options->dial_context,
    };
    if (request->body.size > REPLICA_RECORD_BYTES_MAX)
        return fail(error, -EMSGSIZE, "a request of %zu bytes is over the limit",
                    request->body.size);

    struct admin *admin = NEW(struct admin);
    const int status = contacts_open(loop, &reach, &events, admin, &admin->contacts, error);
    if (status < 0) {
        free(admin);
        return status;
    }

    admin->loop = loop;
    admin->done = done;
    admin->context = context;
    admin->request = *request;
    put_bytes(&admin->body, request->body);
    admin->keeps_trying = options->keeps_trying;
    admin->default_timeout = options->timeout == 0;
    admin->step.run = run_step;
    admin->retry.fire = on_retry;
    admin->deadline.fire = on_deadline;

    const uint64_t now = loop_clock(loop);
    const uint64_t timeout = options->timeout ? options->timeout : TIMEOUT_DEFAULT;
    if (timeout < NEVER - now)
        timer_start(loop, &admin->deadline, now + timeout);
    *started = admin;
    return 0;
}

/* ---- Blocking ---- */

struct reply {
    bool arrived;
    struct error outcome;
    struct buffer *answer;
};

static void keep_reply(void *context, const struct error *outcome, struct bytes answer)
{
    struct reply *reply = context;
    reply->arrived = true;
    reply->outcome = *outcome;
    if (reply->answer)
        put_bytes(reply->answer, answer);
}

int admin_ask(struct loop *loop, const struct admin_options *options,
              const struct admin_request *request, struct buffer *answer, struct error *error)
{
    struct reply reply = {.answer = answer};
    struct admin *admin = NULL;
    const int status = admin_start(loop, options, request, keep_reply, &reply, &admin, error);
    if (status < 0)
        return status;
    while (!reply.arrived)
        loop_turn(loop, NEVER);
    if (error && reply.outcome.code < 0)
        *error = reply.outcome;
    return reply.outcome.code;
}

int admin_status(struct loop *loop, const struct admin_options *options, enum admin_target target,
                 uint32_t node, struct service_status *status, struct error *error)
{
    const struct admin_request request = {.verb = ADMIN_STATUS, .target = target, .node = node};
    struct buffer answer = {0};
    int result = admin_ask(loop, options, &request, &answer, error);
    if (result == 0 && !status_decode(buffer_bytes(&answer), status))
        result = fail(error, -EPROTO, "the node's status cannot be read; use its version of keel");
    buffer_free(&answer);
    return result;
}
