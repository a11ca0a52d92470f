/* How members and their records reach the log. The leader proposes what an attached connection
 * sends, and keeps out only what the sender may not do or the nodes cannot apply. Whether a record
 * counts is the ledger's decision, in the log's order. */
#include <errno.h>

#include "log/service/internal.h"
#include "log/storage/store.h"

/* A message for another term comes from a client that has yet to read this node's latest view.
 * It will act on that view, so the message is dropped without a word. */
static bool leads_in(const struct service *service, uint64_t term)
{
    return service->view.leading && service->view.term == term;
}

void intake_detach(struct connection *connection)
{
    if (connection->joining)
        table_remove(&connection->service->joining, &connection->join_entry);
    connection->joining = false;

    if (connection->attached) {
        connection->attached->heard_at = connection_heard_at(connection);
        connection->attached->attached = NULL;
    }
    connection->attached = NULL;
}

static void attach(struct connection *connection, struct presence *presence)
{
    intake_detach(connection);
    if (presence->attached)
        connection_close(presence->attached);
    timer_stop(connection->service->loop, &presence->grace);
    presence->attached = connection;
    connection->attached = presence;
    const struct service *service = connection->service;
    if (service->handler.tenant)
        connection->sender.tenant =
            service->handler.tenant(service->context, presence->member->join.greeting);

    const struct welcome_message welcome = {
        .member = presence->member->id,
        .sequence = presence->member->sequence,
        .payload_max = presence->member->join.payload_max,
    };
    welcome_encode(link_begin(connection->link, MESSAGE_WELCOME), &welcome);
    link_end(connection->link);
}

bool intake_attach(struct connection *connection, struct bytes body)
{
    struct service *service = connection->service;
    struct resume_message resume;
    if (!resume_decode(body, &resume))
        return false;
    if (!leads_in(service, resume.term))
        return true;

    /* A member from a later epoch means that this node has been deposed, and will find out. */
    const struct ledger_member *member = ledger_find(&service->ledger, resume.member);
    if (!member || !connection_speaks_for(connection, member, resume.token)) {
        if (resume.member <= service->ledger.epoch)
            connection_send_gone(connection, 0);
    } else if (connection_may_resume(connection, member)) {
        attach(connection, member->presence);
    }
    return true;
}

/* ---- Joining ---- */

static struct connection *find_joining(const struct service *service, uint64_t token)
{
    struct table_entry *entry = table_find(&service->joining, hash_number(token));
    return entry ? CONTAINER_OF(entry, struct connection, join_entry) : NULL;
}

static void refuse_join(struct connection *connection, const struct error *reason)
{
    struct error refusal;
    fail(&refusal, -EACCES, "%s", reason->message);
    connection_refuse(connection, &refusal);
}

static int judge_join(struct connection *connection, struct bytes greeting, struct error *reason)
{
    const struct machine *machine = connection->service->ledger.machine;
    if (machine->ops->needs &&
        version_check_client(machine->ops->needs(greeting), machine->version, reason) < 0)
        return reason->code;
    return connection_permit(connection, SERVICE_JOIN, greeting, reason);
}

static int propose_join(struct connection *connection, const struct join_message *join)
{
    char label[MEMBER_LABEL_MAX];
    copy_text(label, sizeof label, join->label);
    const struct join_request request = {
        .token = join->token,
        .payload_max = service_payload_max(connection->service),
        .principal = bytes_of_text(connection->principal.name),
        .label = bytes_of_text(label),
        .claim = join->claim,
        .greeting = join->greeting,
    };
    struct buffer body = {0};
    join_request_encode(&body, &request);
    const int status =
        propose_as_leader(connection->service, RECORD_JOIN, 0, buffer_bytes(&body), NULL);
    buffer_free(&body);
    return status;
}

bool intake_join(struct connection *connection, struct bytes body)
{
    struct service *service = connection->service;
    struct join_message join;
    if (!join_decode(body, &join))
        return false;
    if (!leads_in(service, join.term))
        return true;

    struct error reason;
    if (judge_join(connection, join.greeting, &reason) < 0) {
        refuse_join(connection, &reason);
        return true;
    }

    /* It joined before, and the welcome was lost. */
    const struct ledger_member *member = ledger_find_token(&service->ledger, join.token);
    if (member && !connection_speaks_for(connection, member, join.token))
        return false;
    if (member) {
        attach(connection, member->presence);
        return true;
    }

    struct connection *earlier = find_joining(service, join.token);
    if (earlier == connection)
        return true;
    if (connection->joining || connection->attached)
        return false;
    if (earlier)
        connection_close(earlier);

    if (propose_join(connection, &join) < 0) {
        connection_close(connection);
        return true;
    }
    connection->joining = true;
    table_insert(&service->joining, &connection->join_entry, hash_number(join.token));
    return true;
}

void intake_joined(struct presence *presence)
{
    const uint64_t token = presence->member->join.token;
    struct connection *connection = find_joining(presence->service, token);
    if (connection && connection_speaks_for(connection, presence->member, token))
        attach(connection, presence);
    else
        presence_start_grace(presence);
}

void intake_refused(struct service *service, uint64_t token, const struct error *reason)
{
    struct connection *connection = find_joining(service, token);
    if (connection)
        refuse_join(connection, reason);
}

/* ---- Taking turns ---- */

static struct turn_facts facts_of(const struct service *service)
{
    return (struct turn_facts){loop_now(service->loop), replica_applied(service->replica),
                               replica_congested(service->replica)};
}

void intake_take_turns(struct service *service)
{
    if (!service->turns.waiting.count && !service->turns.began_at)
        return;
    const uint64_t next = turns_run(&service->turns, facts_of(service));
    if (next != NEVER)
        timer_start(service->loop, &service->turn_timer, next);
}

void intake_resume(struct turn_sender *sender)
{
    struct connection *connection = CONTAINER_OF(sender, struct connection, sender);
    connection->listening_since = loop_now(connection->service->loop);
    link_resume(connection->link);
}

void service_charge(struct service *service, struct turn_sender *sender, size_t bytes,
                    uint64_t position)
{
    turns_charge(&service->turns, sender, bytes, position, facts_of(service));
    service->stats.pauses += sender_waits(sender);
}

void service_forget_sender(struct service *service, struct turn_sender *sender)
{
    turns_leave(&service->turns, sender);
}

/* ---- Records ---- */

static bool entries_valid(struct bytes entries, const struct ledger_member *member)
{
    const size_t data_max = member->join.payload_max + MESSAGE_ENVELOPE_MAX;
    struct reader reader = reader_of(entries);
    while (reader.rest.size > 0) {
        enum record_kind kind;
        const struct bytes body = entry_take(&reader, &kind);
        const bool valid = kind == RECORD_DATA
                               ? body.size <= data_max
                               : (kind == RECORD_BARRIER || kind == RECORD_LEAVE) && body.size == 0;
        if (!valid)
            return false;
    }
    return !reader.failed;
}

/* On full disks members admit no new work, but some is on its way, and running methods go on. They
 * get a part of what the reserve has given the log. The rest is for records that end or remove
 * something. Version 1 has no such refusal. */
static struct bytes ration(struct service *service, struct bytes body, struct buffer *refusal)
{
    struct allowance *allowance = &service->allowance;
    allowance->counting &= service->view.disk_full;
    if (!service->view.disk_full || !service->handler.adds ||
        migration_v1(service->ledger.machine->version))
        return body;
    if (!allowance->counting)
        allowance->bytes = replica_store_stats(service->replica)->log_share / 4;
    allowance->counting = true;

    if (!service->handler.adds(service->context, body, refusal))
        return body;
    allowance->bytes -= min_u64(allowance->bytes, body.size);
    return allowance->bytes > 0 ? body : buffer_bytes(refusal);
}

/* A record's number cannot be withdrawn, so one that may not enter the log is replaced. That goes
 * for an unknown one under version 1 too, since a RECORD_VERSION may be ahead of it. */
static struct bytes screen(struct connection *connection, enum record_kind kind, struct bytes body,
                           struct buffer *replacement)
{
    const struct service *service = connection->service;
    if (!machine_knows(service->ledger.machine, body))
        return (struct bytes){0};
    const bool refused = service->guard && kind == RECORD_DATA &&
                         connection_permit(connection, SERVICE_SEND, body, NULL) < 0;
    if (refused && service->put_refused)
        service->put_refused(replacement, body);
    return refused ? buffer_bytes(replacement) : ration(connection->service, body, replacement);
}

/* Returns false if the replica has ceased to lead. */
static bool propose_records(struct connection *connection, uint64_t member,
                            const struct records_message *records)
{
    struct service *service = connection->service;
    struct reader reader = reader_of(records->entries);
    uint64_t sequence = records->sequence, position = 0;
    for (; reader.rest.size > 0; sequence++) {
        enum record_kind kind;
        const struct bytes body = entry_take(&reader, &kind);
        struct buffer replacement = {0};
        position = replica_propose(service->replica, kind, member, sequence,
                                   screen(connection, kind, body, &replacement));
        buffer_free(&replacement);
        if (!position)
            return false;
        service->stats.records_received++;
    }
    if (position || replica_congested(service->replica))
        service_charge(service, &connection->sender,
                       records->entries.size + (sequence - records->sequence) * TURN_RECORD_BYTES,
                       position);
    return !records->acknowledges || replica_propose(service->replica, RECORD_ACKNOWLEDGE, member,
                                                     records->received, (struct bytes){0});
}

bool intake_records(struct connection *connection, struct bytes body)
{
    struct service *service = connection->service;
    struct records_message records;
    if (!records_decode(body, &records))
        return false;

    /* Sent before the client read that this node no longer leads, or that its member is gone. */
    if (!connection->attached)
        return true;

    const struct ledger_member *member = connection->attached->member;
    if (!entries_valid(records.entries, member))
        return false;
    service->stats.record_frames++;
    if (service->subscriptions > 0)
        replica_await(service->replica);
    if (!propose_records(connection, member->id, &records))
        connection_close(connection);
    else if (sender_waits(&connection->sender))
        link_pause(connection->link);
    return true;
}

/* Attaching again is what makes a member resend. */
void intake_gap(struct service *service, uint64_t member)
{
    const struct presence *presence = ledger_find(&service->ledger, member)->presence;
    if (presence->attached)
        connection_dismiss(presence->attached);
}
