/* Joins the pure parts of a session (exchange.h, questions.h) to its connections (contacts.h). Two
 * contacts have a role: records go to the `leader`, and deliveries and answers come from the
 * `delivery_node`.
 *
 * The owner may close the session in any callback but `prefetch`. So whatever calls the owner does
 * so between hold() and release(), and looks at `contacts` afterwards to see whether the session
 * still runs. */
#include "log/client/session.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "log/client/contacts.h"
#include "log/client/exchange.h"
#include "log/client/questions.h"
#include "log/protocol/status.h"

_Static_assert((int)SESSION_ENVELOPE_BYTES_MAX == (int)MESSAGE_ENVELOPE_MAX, "one limit");

enum parting {
    STAYING,
    LEAVING, /* Waiting for the receipt of `leave_after`, which brings its deliveries too. */
    LEAVE_NUMBERED,
};

struct session {
    struct loop *loop;
    struct session_handler handler;
    void *context;
    struct contacts *contacts; /* Null once the session has ended. */
    struct exchange exchange;
    struct questions questions;

    struct join_message join;
    struct buffer join_text;
    struct timer join_timer;
    uint32_t version; /* That it needs. */
    bool awaits_version, wait_reported;
    uint64_t cluster, member; /* 0 until joined. */
    size_t payload_max;

    struct contact *leader, *delivery_node;
    uint64_t term; /* In which `leader` was approached. */
    bool attached; /* It has answered with a welcome. */
    bool disk_full, admitting_due;

    enum parting parting;
    uint64_t leave_after;

    struct task flush;
    struct error verdict; /* If its code is not 0, the flush ends the session. */
    unsigned depth;
    bool closed;
};

static void hold(struct session *session)
{
    session->depth++;
}

static void release(struct session *session)
{
    if (--session->depth > 0 || !session->closed)
        return;
    exchange_free(&session->exchange);
    buffer_free(&session->join_text);
    free(session);
}

static void wake(struct session *session)
{
    if (!session->closed)
        loop_defer(session->loop, &session->flush);
}

/* ---- Ending ---- */

static void cancel_questions(struct session *session)
{
    for (struct question *question; (question = questions_take_any(&session->questions));)
        question_answer(question, -ECANCELED, bytes_of_text("the session has ended"));
}

static void disconnect(struct session *session)
{
    if (session->contacts)
        contacts_close(session->contacts);
    session->contacts = NULL;
    session->leader = session->delivery_node = NULL;
    session->attached = false;
    timer_stop(session->loop, &session->join_timer);
    cancel_questions(session);
}

static void end(struct session *session, const struct error *error)
{
    disconnect(session);
    loop_hurry(session->loop);
    if (!session->closed)
        session->handler.ended(session->context, error);
}

static void on_join_timeout(struct timer *timer)
{
    struct session *session = CONTAINER_OF(timer, struct session, join_timer);
    const struct contact *leader = contacts_leader(session->contacts, NULL);
    const struct contact *contact = contacts_any(session->contacts, session->leader);
    if (leader && leader->view.version < session->version)
        version_check_client(session->version, leader->view.version, &session->verdict);
    else if (contact)
        fail(&session->verdict, -EHOSTUNREACH,
             "the cluster at %s has no working leader; most of its nodes must be running and in "
             "touch, which `keel status` shows",
             contact->address);
    else
        contacts_explain(session->contacts, &session->verdict);
    wake(session);
}

/* ---- Choosing the leader and the delivery node ---- */

static void approach(struct session *session, struct contact *leader)
{
    session->leader = leader;
    session->attached = false;
    if (!leader)
        return;

    session->term = leader->view.term;
    if (session->member == 0) {
        session->join.term = session->term;
        join_encode(link_begin(leader->link, MESSAGE_JOIN), &session->join);
    } else {
        const struct resume_message resume = {
            .member = session->member,
            .token = session->join.token,
            .term = session->term,
        };
        resume_encode(link_begin(leader->link, MESSAGE_ATTACH), &resume);
    }
    link_end(leader->link);
}

static struct contact *choose_delivery_node(const struct session *session)
{
    struct contact *leader = session->leader;
    if (!leader) /* Nothing commits meanwhile, but what has may still be on its way. */
        return contacts_any(session->contacts, session->delivery_node);
    if (leader->view.local) /* No other node is nearer, however quick it is. */
        return leader;

    struct contact *hinted =
        contacts_node(session->contacts, leader->view.quickest, session->delivery_node);
    return hinted && hinted->view.current ? hinted : leader;
}

static void subscribe(struct session *session, struct contact *delivery_node)
{
    if (session->delivery_node)
        link_send(session->delivery_node->link, MESSAGE_UNSUBSCRIBE, (struct bytes){0});
    session->delivery_node = delivery_node;
    questions_recall(&session->questions);
    if (!delivery_node)
        return;

    const struct resume_message resume = {
        .member = session->member,
        .token = session->join.token,
        .received = session->exchange.received,
    };
    resume_encode(link_begin(delivery_node->link, MESSAGE_SUBSCRIBE), &resume);
    link_end(delivery_node->link);
}

/* A leader of release 1 would put the join in its log, so the client has to judge for itself. */
static struct contact *choose_leader(struct session *session)
{
    struct contact *leader = contacts_leader(session->contacts, session->leader);
    struct error reason;
    if (!leader || session->member ||
        version_check_client(session->version, leader->view.version, &reason) == 0)
        return leader;
    if (!session->awaits_version)
        session->verdict = reason;
    else if (!session->wait_reported)
        report(REPORT_WARNING, "waiting to join: %s", reason.message);
    session->wait_reported = true;
    return NULL;
}

static void on_changed(void *context)
{
    struct session *session = context;
    struct contact *leader = choose_leader(session);
    if (leader != session->leader || (leader && leader->view.term != session->term))
        approach(session, leader);
    if (leader && leader->view.disk_full != session->disk_full) {
        session->disk_full = leader->view.disk_full;
        session->admitting_due = true;
    }

    if (session->member == 0) {
        contacts_permanent_failure(session->contacts, &session->verdict);
    } else if (contacts_cluster_replaced(session->contacts)) {
        fail(&session->verdict, -ESTALE,
             "another cluster has taken the place of the one that this process joined; restart it");
    } else {
        struct contact *delivery_node = choose_delivery_node(session);
        if (delivery_node != session->delivery_node)
            subscribe(session, delivery_node);
    }
    wake(session);
}

static void on_lost(void *context, struct contact *contact)
{
    struct session *session = context;
    if (session->leader == contact)
        approach(session, NULL);
    if (session->delivery_node == contact)
        session->delivery_node = NULL;
}

/* ---- Receiving. These return false if the node broke the protocol. ---- */

static bool take_welcome(struct session *session, struct contact *contact, struct bytes body)
{
    struct welcome_message welcome;
    if (!welcome_decode(body, &welcome))
        return false;
    if (contact != session->leader || session->attached)
        return true;
    if ((session->member && welcome.member != session->member) ||
        !exchange_rewind(&session->exchange, welcome.sequence))
        return false;

    session->attached = true;
    contacts_set_attached(session->contacts, contact);
    wake(session);
    if (session->member)
        return true;

    session->cluster = contact->view.cluster;
    session->member = welcome.member;
    session->payload_max = welcome.payload_max;
    session->admitting_due = true;
    session->verdict.code = 0;
    timer_stop(session->loop, &session->join_timer);
    contacts_pin(session->contacts, contact->view.cluster);
    on_changed(session);
    session->handler.joined(session->context, session->member);
    return true;
}

/* From any contact, since a former delivery node's frames are as true as the present one's. */
static bool take_deliveries(struct session *session, struct bytes body)
{
    struct exchange *exchange = &session->exchange;
    struct deliveries_message message;
    if (session->member == 0 || !deliveries_decode(body, &message) ||
        message.first > exchange->received + 1 || message.receipt > exchange->numbered)
        return false;

    wake(session);
    struct reader entries = reader_of(message.entries);
    for (uint64_t number = message.first; entries.rest.size > 0;) {
        struct bytes heads[SESSION_PREFETCH_MAX], payloads[SESSION_PREFETCH_MAX];
        size_t count = 0;
        for (; count < SESSION_PREFETCH_MAX && entries.rest.size > 0; count++)
            if (!deliveries_take(&entries, &heads[count], &payloads[count]))
                return false;
        if (session->handler.prefetch)
            session->handler.prefetch(session->context, heads, count);
        for (size_t i = 0; i < count; i++) {
            if (exchange_arrive(exchange, number++))
                session->handler.delivered(session->context, heads[i], payloads[i]);
            if (!session->contacts)
                return true;
        }
    }
    if (exchange_settle(exchange, message.receipt))
        session->handler.applied(session->context, message.receipt);
    return true;
}

static bool take_answer(struct session *session, struct bytes body)
{
    struct answer_message message;
    if (!answer_decode(body, &message))
        return false;
    struct question *question = questions_take(&session->questions, message.id);
    wake(session);
    if (question)
        question_answer(question, message.status, message.answer);
    return true;
}

static const char *fencing_cause(enum departure why)
{
    switch (why) {
    case DEPARTURE_DISCONNECTED:
        return "its connection to the leader was lost";
    case DEPARTURE_SILENT:
        return "it was silent for longer than the member timeout";
    case DEPARTURE_FENCED:
        return "an operator or a successor fenced it";
    case DEPARTURE_RECOVERY:
        return "the cluster was restored, or may have lost recent records";
    case DEPARTURE_OVERRUN:
        return "it fell too far behind with its deliveries";
    default:
        return "it was out of touch";
    }
}

static bool take_gone(struct session *session, struct bytes body)
{
    /* Evicted as it joined, under a leader that the session has moved on from. It joins anew. */
    if (session->member == 0)
        return true;

    struct reader reader = reader_of(body);
    const enum departure why = (enum departure)take_u8(&reader);
    struct error error = {0};
    if (session->parting != LEAVE_NUMBERED || (why != DEPARTURE_LEFT && why != 0))
        fail(&error, -ESTALE,
             "member %" PRIu64 " was evicted because %s; nothing that it sends takes effect any "
             "more, so restart it",
             session->member, fencing_cause(why));
    end(session, &error);
    return true;
}

static bool dispatch(struct session *session, struct contact *contact, uint16_t type,
                     struct bytes body)
{
    switch (type) {
    case MESSAGE_DELIVERIES:
        return take_deliveries(session, body);
    case MESSAGE_ANSWER:
        return take_answer(session, body);
    case MESSAGE_WELCOME:
        return take_welcome(session, contact, body);
    case MESSAGE_GONE:
        return take_gone(session, body);
    default: /* A later version's. */
        return true;
    }
}

static void on_frame(void *context, struct contact *contact, uint16_t type, struct bytes body)
{
    struct session *session = context;
    hold(session);
    if (!dispatch(session, contact, type, body))
        contact_reject(contact);
    release(session);
}

/* ---- Sending ---- */

static void number_empty_record(struct session *session, enum record_kind kind)
{
    exchange_begin(&session->exchange, kind);
    exchange_end(&session->exchange);
}

static void send_records(struct session *session)
{
    if (session->parting == LEAVING && session->exchange.receipt >= session->leave_after) {
        number_empty_record(session, RECORD_LEAVE);
        session->parting = LEAVE_NUMBERED;
    }
    if (!session->attached)
        return;

    struct link *link = session->leader->link;
    struct records_message frame;
    while (!link_congested(link) && exchange_next_frame(&session->exchange, &frame)) {
        records_encode(link_begin(link, MESSAGE_RECORDS), &frame);
        link_end(link);
    }
}

/* Congestion does not hold these back: their own limit is lower than that of the records. */
static void send_questions(struct session *session)
{
    if (!session->delivery_node)
        return;
    for (const struct query_message *query; (query = questions_next(&session->questions));) {
        query_encode(link_begin(session->delivery_node->link, MESSAGE_QUERY), query);
        link_end(session->delivery_node->link);
    }
}

static void tell_owner(struct session *session)
{
    for (struct question *question; (question = questions_take_oversized(&session->questions));)
        question_answer(question, -EMSGSIZE, bytes_of_text("the query is over the limit of 1 MiB"));

    const bool admitting = session->admitting_due;
    session->admitting_due = false;
    if (!session->contacts)
        cancel_questions(session);
    else if (session->verdict.code != 0)
        end(session, &session->verdict);
    else if (admitting && session->handler.admitting)
        session->handler.admitting(session->context);
}

static void run_flush(struct task *task)
{
    struct session *session = CONTAINER_OF(task, struct session, flush);
    hold(session);
    tell_owner(session);
    send_records(session);
    send_questions(session);
    release(session);
}

static void on_writable(void *context)
{
    wake(context);
}

static void on_beat(void *context)
{
    struct session *session = context;
    exchange_beat(&session->exchange);
    wake(session);
}

/* ---- The owner's calls ---- */

uint64_t session_cluster(const struct session *session)
{
    return session->cluster;
}

bool session_attached(const struct session *session)
{
    return session->attached;
}

size_t session_payload_max(const struct session *session)
{
    return session->payload_max;
}

int session_admit(const struct session *session, size_t size, enum admission admission)
{
    if (session->member == 0)
        return -EAGAIN;
    if (size > session->payload_max + SESSION_ENVELOPE_BYTES_MAX)
        return -EMSGSIZE;
    if (session->disk_full && admission == ADMIT_NEW)
        return -ENOSPC;
    return exchange_has_room(&session->exchange, admission) ? 0 : -EAGAIN;
}

struct buffer *session_begin(struct session *session)
{
    return exchange_begin(&session->exchange, RECORD_DATA);
}

uint64_t session_end_quietly(struct session *session)
{
    const size_t size = exchange_end(&session->exchange);
    CHECK(size <= session->payload_max + SESSION_ENVELOPE_BYTES_MAX);
    wake(session);
    return session->exchange.numbered;
}

uint64_t session_end(struct session *session)
{
    session->exchange.acknowledge = true;
    return session_end_quietly(session);
}

void session_expedite(struct session *session)
{
    if (session->exchange.receipt == session->exchange.numbered)
        return;
    session->exchange.acknowledge = true;
    wake(session);
}

uint64_t session_next_sequence(const struct session *session)
{
    return session->exchange.numbered + 1;
}

void session_query(struct session *session, struct bytes question, enum freshness freshness,
                   void (*answered)(void *context, int status, struct bytes answer), void *context)
{
    /* Any record that has yet to leave does for a barrier, so the reads of a turn share one. */
    if (freshness == READ_LINEARIZABLE && !exchange_has_unseen(&session->exchange))
        number_empty_record(session, RECORD_BARRIER);
    const struct query_message message = {
        .sequence = session->exchange.numbered,
        .received = session->exchange.received,
        .question = question,
    };
    questions_add(&session->questions, &message, answered, context);
    wake(session);
}

void session_leave(struct session *session)
{
    if (session->parting != STAYING)
        return;
    session->parting = LEAVING;
    session->leave_after = session->exchange.numbered;
    session_expedite(session);
    wake(session);
}

/* ---- Life cycle ---- */

static int check_options(const struct session_options *options, struct error *error)
{
    if (options->greeting.size > MESSAGE_GREETING_MAX)
        return fail(error, -EINVAL, "a member's description of %zu bytes is over the limit of %d",
                    options->greeting.size, MESSAGE_GREETING_MAX);
    if (options->claim.size > MESSAGE_CLAIM_MAX)
        return fail(error, -EINVAL, "a member's name of %zu bytes is over the limit of %d",
                    options->claim.size, MESSAGE_CLAIM_MAX);
    return 0;
}

static void prepare_join(struct session *session, const struct session_options *options)
{
    char label[MEMBER_LABEL_MAX];
    copy_text(label, sizeof label, bytes_of_text(options->label));
    const struct join_message join = {
        .token = loop_random(session->loop),
        .label = bytes_of_text(label),
        .claim = options->claim,
        .greeting = options->greeting,
    };
    join_encode(&session->join_text, &join);
    CHECK(join_decode(buffer_bytes(&session->join_text), &session->join));
    session->version = options->version;
    session->awaits_version = options->awaits_version;

    const uint64_t now = loop_clock(session->loop);
    const uint64_t timeout = options->join_timeout ? options->join_timeout : SESSION_JOIN_TIMEOUT;
    session->join_timer.fire = on_join_timeout;
    if (timeout < NEVER - now)
        timer_start(session->loop, &session->join_timer, now + timeout);
}

int session_open(struct loop *loop, const struct session_options *options,
                 const struct session_handler *handler, void *context, struct session **opened,
                 struct error *error)
{
    static const struct contacts_handler events = {
        .lost = on_lost,
        .changed = on_changed,
        .frame = on_frame,
        .writable = on_writable,
        .beat = on_beat,
    };
    const struct contacts_options reach = {
        .cluster = options->cluster,
        .tls = options->tls,
        .credentials = options->credentials,
        .dial = options->dial,
        .dial_context = options->dial_context,
    };

    struct session *session = NEW(struct session);
    int status = check_options(options, error);
    if (status == 0)
        status = contacts_open(loop, &reach, &events, session, &session->contacts, error);
    if (status < 0) {
        free(session);
        return status;
    }

    session->loop = loop;
    session->handler = *handler;
    session->context = context;
    session->flush.run = run_flush;
    exchange_init(&session->exchange);
    questions_init(&session->questions);
    prepare_join(session, options);
    *opened = session;
    return 0;
}

void session_close(struct session *session)
{
    hold(session);
    session->closed = true;
    task_cancel(&session->flush);
    disconnect(session);
    release(session);
}
