/* Administrators' requests. A connection has one at a time, and is nobody's session. */
#include <errno.h>
#include <inttypes.h>

#include "log/service/internal.h"

void admin_conclude(struct connection *connection, int status, struct bytes answer)
{
    connection->admin.pending = false;
    connection_answer(connection, connection->admin.id, status, answer);
}

static void conclude_with(struct connection *connection, const struct error *outcome)
{
    admin_conclude(connection, outcome->code,
                   bytes_of_text(outcome->code ? outcome->message : NULL));
}

static void answer_status(struct connection *connection)
{
    struct service_status status;
    struct buffer encoded = {0};
    service_status(connection->service, &status);
    const struct machine *machine = connection->service->ledger.machine;
    struct error refusal; /* Anybody may see the status, but not others' applications. */
    if (machine->ops->holders &&
        connection_permit(connection, SERVICE_ADMINISTER, (struct bytes){0}, &refusal) == 0)
        status.holder_count = machine->ops->holders(machine, status.holders);
    status_encode(&encoded, &status);
    admin_conclude(connection, 0, buffer_bytes(&encoded));
    buffer_free(&encoded);
    service_status_free(&status);
}

static void answer_command(struct connection *connection)
{
    const struct service *service = connection->service;
    struct buffer answer = {0};
    const int status = service->handler.outcome
                           ? service->handler.outcome(service->context, &service->applying, &answer)
                           : 0;
    admin_conclude(connection, status, buffer_bytes(&answer));
    buffer_free(&answer);
}

static void pass_question_on(struct connection *connection)
{
    struct pending_admin *admin = &connection->admin;
    admin->pending = false;
    queries_add(connection, &(struct query_message){.id = admin->id,
                                                    .question = buffer_bytes(&admin->question)});
    buffer_free(&admin->question);
}

static void on_proposal(struct service_proposal *proposal, int status)
{
    struct connection *connection = CONTAINER_OF(proposal, struct connection, admin.proposal);
    if (status < 0)
        admin_conclude(
            connection, status,
            bytes_of_text("the leader changed, so the request may or may not take effect"));
    else if (connection->admin.verb == ADMIN_QUERY)
        pass_question_on(connection);
    else if (connection->admin.verb == ADMIN_COMMAND)
        answer_command(connection);
    else if (connection->admin.verb == ADMIN_BACKUP)
        backup_start(connection);
    else
        admin_conclude(connection, 0, (struct bytes){0});
}

static void on_change(void *context, const struct error *outcome)
{
    struct service *service = context;
    struct connection *connection = service->changing;
    service->changing = NULL;
    if (connection)
        conclude_with(connection, outcome);
}

static int start_change(struct connection *connection, enum replica_change_kind kind,
                        const struct admin_message *message, struct error *error)
{
    struct service *service = connection->service;
    if (message->subject > UINT32_MAX || message->body.size >= ADDRESS_TEXT_MAX)
        return fail(error, -EINVAL, "a node's id or address is too long");

    char address[ADDRESS_TEXT_MAX];
    copy_text(address, sizeof address, message->body);
    const struct replica_change change = {
        .kind = kind,
        .node = (uint32_t)message->subject,
        .address = address,
        .done = on_change,
        .context = service,
    };
    const int status = replica_change(service->replica, &change, error);
    if (status == 0)
        service->changing = connection;
    return status;
}

/* Puts into words what a proposal failed with. */
static int explain(int status, const struct admin_message *message, struct error *error)
{
    if (status == -ESRCH)
        return fail(error, status, "there is no live member %" PRIu64 "; the status lists them",
                    message->subject);
    if (status == -EMSGSIZE)
        return fail(error, status, "a request of %zu bytes is over the limit", message->body.size);
    if (status == -EOPNOTSUPP)
        return fail(error, status, "the leader does not know this command; upgrade the nodes");
    return status < 0 ? fail(error, status, "this node is not the leader; ask the leader") : 0;
}

static int start_query(struct connection *connection, const struct admin_message *message)
{
    struct pending_admin *admin = &connection->admin;
    if (message->body.size > MESSAGE_QUESTION_MAX)
        return -EMSGSIZE;
    admin->question.size = 0;
    put_bytes(&admin->question, message->body);
    if (message->for_leader)
        return service_barrier(connection->service, &admin->proposal);
    pass_question_on(connection);
    return 0;
}

static int start(struct connection *connection, const struct admin_message *message,
                 struct error *error)
{
    struct service *service = connection->service;
    struct service_proposal *proposal = &connection->admin.proposal;
    const bool inspects = message->verb == ADMIN_STATUS || message->verb == ADMIN_QUERY;
    const bool has_subject = message->verb == ADMIN_QUERY || message->verb == ADMIN_COMMAND;
    if (connection_permit(connection, inspects ? SERVICE_INSPECT : SERVICE_ADMINISTER,
                          has_subject ? message->body : (struct bytes){0}, error) < 0)
        return error->code;
    if ((message->for_leader || !inspects) && !service->view.leading)
        return explain(-EREMOTE, message, error);

    switch (message->verb) {
    case ADMIN_STATUS:
        answer_status(connection);
        return 0;
    case ADMIN_QUERY:
        return explain(start_query(connection, message), message, error);
    case ADMIN_COMMAND:
        return explain(service_propose(service, (struct bytes){0}, message->body, proposal),
                       message, error);
    case ADMIN_EVICT:
        return explain(service_evict(service, message->subject, proposal), message, error);
    case ADMIN_BACKUP:
        return explain(service_barrier(service, proposal), message, error);
    case ADMIN_ADD:
        return start_change(connection, REPLICA_ADD, message, error);
    case ADMIN_REMOVE:
        return start_change(connection, REPLICA_REMOVE, message, error);
    case ADMIN_TRANSFER:
        return start_change(connection, REPLICA_TRANSFER, message, error);
    default:
        return fail(error, -EOPNOTSUPP, "this node does not know request %u; upgrade it",
                    message->verb);
    }
}

bool admin_take(struct connection *connection, struct bytes body)
{
    struct pending_admin *admin = &connection->admin;
    struct admin_message message;
    if (!admin_message_decode(body, &message) || admin->pending || connection->queries.count > 0 ||
        connection->subscription.request.member != 0)
        return false;

    admin->pending = true;
    admin->id = message.id;
    admin->verb = message.verb;
    admin->proposal.done = on_proposal;

    struct error error;
    if (start(connection, &message, &error) < 0)
        conclude_with(connection, &error);
    return true;
}

void admin_abandon(struct connection *connection)
{
    service_proposal_cancel(&connection->admin.proposal);
    backup_cancel(connection);
    buffer_free(&connection->admin.question);
    if (connection->service->changing == connection)
        connection->service->changing = NULL;
}
