/* What a member asks: checks, admission, and the matching of answers with requests. */
#include <errno.h>

#include "runtime/member/transaction.h"
#include "runtime/protocol/growth.h"

void requests_init(struct member *member)
{
    list_init(&member->requests.committing);
    list_init(&member->requests.awaiting);
}

void requests_free(struct member *member)
{
    table_free(&member->requests.by_sequence);
    buffer_free(&member->requests.question);
    buffer_free(&member->requests.abandoned);
    task_cancel(&member->requests.abandoning);
}

/* ---- Answers ---- */

void requests_forget(struct member *member, struct member_request *request)
{
    list_remove(&request->link);
    if (request->sequence)
        table_remove(&member->requests.by_sequence, &request->entry);
    request->sequence = 0;
}

static void finish_request(struct member *member, uint64_t sequence,
                           const struct member_answer *answer)
{
    struct table_entry *entry = table_find(&member->requests.by_sequence, hash_counter(sequence));
    if (!entry)
        return; /* Nobody was waiting. */
    struct member_request *request = CONTAINER_OF(entry, struct member_request, entry);
    requests_forget(member, request);
    request->done(request, answer);
}

static int status_of(enum flow_outcome outcome)
{
    switch (outcome) {
    case FLOW_OK:
        return 0;
    case FLOW_FAILED:
        return -EREMOTEIO;
    case FLOW_TIMED_OUT:
    case FLOW_NO_HOST:
        return -ETIMEDOUT;
    case FLOW_CANCELLED:
    case FLOW_PREEMPTED:
    case FLOW_KILLED:
        return -ECANCELED;
    case FLOW_OVERLOADED:
    case FLOW_TOPICS_FULL:
    case FLOW_NO_MEMORY:
        return -ENOBUFS;
    case FLOW_NO_SPACE:
        return -ENOSPC;
    case FLOW_LOST:
        return -ENODATA;
    case FLOW_TOO_DEEP:
        return -ELOOP;
    case FLOW_NOT_FOUND:
    case FLOW_NO_TOPIC:
        return -ENOENT;
    case FLOW_BUSY:
        return -EBUSY;
    case FLOW_REENTERED:
        return -EROFS;
    case FLOW_DENIED:
        return -EACCES;
    default:
        return -EINVAL;
    }
}

struct member_answer member_answer_of(enum flow_outcome outcome, struct flow_message result)
{
    if (outcome != FLOW_OK && outcome != FLOW_FAILED)
        result = (struct flow_message){.body = bytes_of_text(flow_outcome_text(outcome))};
    return (struct member_answer){
        .status = status_of(outcome), .outcome = outcome, .message = result};
}

void requests_answered(struct member *member, const struct flow_delivery *delivery)
{
    struct member_answer answer = member_answer_of(delivery->outcome, delivery->message);
    answer.refused = delivery->flags & FLOW_REFUSED;
    answer.added = delivery->added;
    answer.removed = delivery->removed;
    if (member->hosting.named_calls.count)
        memories_answered(member, delivery);
    finish_request(member, delivery->sequence, &answer);
}

static struct member_request *first_of(const struct list *requests)
{
    return list_empty(requests) ? NULL : CONTAINER_OF(requests->next, struct member_request, link);
}

/* A refusal is delivered before its record counts as applied, so what is left here succeeded. */
void requests_applied(struct member *member, uint64_t sequence)
{
    static const struct member_answer committed;
    struct member_request *request;
    while ((request = first_of(&member->requests.committing)) && request->sequence <= sequence) {
        requests_forget(member, request);
        request->done(request, &committed);
    }
}

static void fail_each(struct member *member, struct list *requests, const struct error *why)
{
    for (struct member_request *request; (request = first_of(requests));) {
        requests_forget(member, request);
        member_request_fail(request, why);
    }
}

void requests_fail_all(struct member *member, const struct error *why)
{
    fail_each(member, &member->requests.committing, why);
    fail_each(member, &member->requests.awaiting, why);
}

/* ---- Admission ---- */

void requests_admitting(struct member *member)
{
    if (!member->requests.starved || member->phase != MEMBER_SERVING)
        return;
    member->requests.starved = false;
    if (member->handler->admitting)
        member->handler->admitting(member->context);
}

int requests_starve(struct member *member, struct error *error)
{
    member->requests.starved = true;
    return fail(error, -EAGAIN, "too many requests are outstanding; wait for some to end");
}

int requests_check_asker(struct member *member, const struct invocation *from, struct error *error)
{
    if (member->phase >= MEMBER_LEAVING)
        return member_gone(member, error);
    if (from && from->preempted)
        return fail(error, -ECANCELED, "%s", flow_outcome_text(FLOW_PREEMPTED));
    return member->phase == MEMBER_JOINING ? requests_starve(member, error) : 0;
}

static int admit(struct member *member, size_t size, enum admission admission, struct error *error)
{
    const int status = session_admit(member->session, size, admission);
    switch (status) {
    case 0:
        return 0;
    case -EAGAIN:
        /* The window may be full of quiet records, which nothing else would report as applied. */
        if (!member->requests.starved)
            session_expedite(member->session);
        return requests_starve(member, error);
    case -ENOSPC:
        return fail(error, status, "%s", flow_outcome_text(FLOW_NO_SPACE));
    default:
        return fail(error, status,
                    "a request of %zu bytes is over the cluster's limit of %zu (--payload-max, or "
                    "an eighth of --memory)",
                    size, member->payload_max);
    }
}

static int check_payload(const struct member *member, size_t size, struct error *error)
{
    if (size <= member->payload_max)
        return 0;
    return fail(error, -EMSGSIZE,
                "a payload of %zu bytes is over the cluster's limit of %zu (--payload-max, or an "
                "eighth of --memory); send "
                "it in parts",
                size, member->payload_max);
}

/* One value may have the whole payload limit, so the keys get room beside it. */
static int check_changes(const struct member *member, struct bytes changes, struct error *error)
{
    if (changes.size <= member->payload_max)
        return 0;
    struct reader reader = reader_of(changes);
    for (struct flow_change change; flow_take_change(&reader, &change);) {
        if (check_payload(member, change.value.size, error) < 0)
            return -EMSGSIZE;
    }
    if (changes.size <= member->payload_max + MEMBER_ATTRIBUTES_BYTES_MAX)
        return 0;
    return check_payload(member, changes.size, error);
}

int member_check(const struct member *member, const struct flow_record *record, struct error *error)
{
    const struct flow_message *message = &record->message;
    if (message->attributes.size > MEMBER_ATTRIBUTES_BYTES_MAX)
        return fail(error, -EMSGSIZE, "headers of %zu bytes are over the limit of %d",
                    message->attributes.size, MEMBER_ATTRIBUTES_BYTES_MAX);
    const int status = record->type == FLOW_UPDATE
                           ? check_changes(member, message->body, error)
                           : check_payload(member, message->body.size, error);
    return status < 0 ? status : flow_check_record(record, error);
}

/* ---- Records ---- */

static void end_record(struct member *member, struct member_request *request, bool answered)
{
    struct requests *requests = &member->requests;
    const bool needs_receipt = request && !answered;
    const uint64_t sequence =
        needs_receipt ? session_end(member->session) : session_end_quietly(member->session);
    if (!request)
        return;
    request->member = member;
    request->sequence = sequence;
    table_insert(&requests->by_sequence, &request->entry, hash_counter(sequence));
    list_append(answered ? &requests->awaiting : &requests->committing, &request->link);
}

void requests_put(struct member *member, const struct flow_record *record,
                  struct member_request *request)
{
    flow_put_record(session_begin(member->session), record);
    end_record(member, request, true);
}

static int store_status(struct member *member, int status, struct error *error)
{
    return status == -EAGAIN ? requests_starve(member, error) : status;
}

static bool starts_request(const struct flow_record *record)
{
    return record->type == FLOW_REQUEST || record->type == FLOW_DELETE;
}

FLATTEN int requests_send(struct member *member, const struct invocation *from,
                          const struct flow_record *record, struct member_request *request,
                          struct error *error)
{
    const bool answered = record->flags & FLOW_WANTS_ANSWER;
    CHECK(request || !answered);
    int status = member_check(member, record, error);
    if (status < 0)
        return status;

    if (record->type == FLOW_UPDATE && member->store) {
        CHECK(request);
        status = member->store->ops->update(member->store, &record->target, record->message.body,
                                            request);
        return store_status(member, status, error);
    }

    if (!from && member->requests.throttled && starts_request(record))
        return requests_starve(member, error);
    status = admit(member, flow_record_bytes(record),
                   from || flow_record_removes(record) ? ADMIT_RESERVE : ADMIT_NEW, error);
    if (status < 0)
        return status;

    /* The ticket nests a call. On an update that nobody waits for, it makes a refusal fail `from`.
     */
    struct flow_record sent = *record;
    const bool ticketed =
        starts_request(record) ? answered : record->type == FLOW_UPDATE && !request;
    if (from && ticketed && !sent.ticket.request)
        sent.ticket = from->delivery.ticket;
    if (sent.type == FLOW_REQUEST)
        inherit_trace(&sent.trace, from);
    flow_put_record(session_begin(member->session), &sent);
    end_record(member, request, answered);
    return 0;
}

int member_send(struct member *member, const struct invocation *from,
                const struct flow_record *record, struct member_request *request,
                struct error *error)
{
    const int status = requests_check_asker(member, from, error);
    if (status < 0)
        return status;
    return is_restricted(from) ? transaction_send(from, record, request, error)
                               : requests_send(member, from, record, request, error);
}

int member_send_bytes(struct member *member, const struct invocation *from, struct bytes head,
                      struct bytes body, struct member_request *request, struct error *error)
{
    int status = requests_check_asker(member, from, error);
    if (status == 0)
        status = check_payload(member, body.size, error);
    if (status == 0 && from)
        status = transaction_confirm(from, error);
    if (status == 0)
        status = admit(member, head.size + body.size,
                       from || topics_record_removes(head) ? ADMIT_RESERVE : ADMIT_NEW, error);
    if (status < 0)
        return status;
    struct buffer *out = session_begin(member->session);
    put_bytes(out, head);
    put_bytes(out, body);
    end_record(member, request, true);
    return 0;
}

/* ---- Queries ---- */

static void bytes_answered(void *context, int status, struct bytes reply)
{
    struct member_request *request = context;
    if (status == -ECANCELED) {
        /* The session is ending and has yet to say why. This fails with the rest. */
        list_append(&request->member->requests.awaiting, &request->link);
        return;
    }
    request->done(request, &(struct member_answer){.status = status, .message.body = reply});
}

static void page_answered(void *context, int status, struct bytes reply)
{
    struct member_request *request = context;
    struct member_answer answer = {0};
    if (status < 0)
        bytes_answered(request, status, reply);
    else if (!flow_take_page(reply, &answer.page))
        bytes_answered(request, -EPROTO, bytes_of_text("the cluster sent a malformed page"));
    else
        request->done(request, &answer);
}

static void ask(struct member *member, const struct invocation *from, struct bytes question,
                void (*answered)(void *, int, struct bytes), struct member_request *request)
{
    request->member = member;
    session_query(member->session, question, from ? READ_OWN_WRITES : READ_LINEARIZABLE, answered,
                  request);
}

void requests_query(struct member *member, const struct flow_query *query,
                    struct member_request *request)
{
    struct buffer *question = &member->requests.question;
    question->size = 0;
    flow_put_query(question, query);
    request->member = member;
    session_query(member->session, buffer_bytes(question), READ_OWN_WRITES, page_answered, request);
}

/* A read may name whatever a write may. */
int requests_check_read(const struct flow_query *query, struct error *error)
{
    const size_t longest = max_u64(flow_key_bytes(query->key), flow_key_bytes(query->to));
    if (longest > FLOW_KEY_BYTES_MAX)
        return fail(error, -ENAMETOOLONG, "a key of %zu bytes is over the limit of %d", longest,
                    FLOW_KEY_BYTES_MAX);
    return flow_check_record(&(struct flow_record){.type = FLOW_UPDATE, .target = query->target},
                             error);
}

int member_query(struct member *member, const struct invocation *from,
                 const struct flow_query *query, struct member_request *request,
                 struct error *error)
{
    int status = requests_check_asker(member, from, error);
    if (status == 0 && reads_state(query))
        status = requests_check_read(query, error);
    if (status < 0)
        return status;

    struct flow_query asked = *query;
    if (reads_state(query) && !asked.application.size)
        asked.application = member->application;
    if (reads_state(query) && member->store && !bytes_equal(asked.application, member->application))
        return fail(error, -EACCES, "an outside store serves only the member's own application");
    if (reads_state(query) && member->store)
        return store_status(member, member->store->ops->read(member->store, &asked, request),
                            error);

    struct buffer *question = &member->requests.question;
    question->size = 0;
    flow_put_query(question, &asked);
    ask(member, from, buffer_bytes(question), page_answered, request);
    return 0;
}

int member_query_bytes(struct member *member, const struct invocation *from, struct bytes question,
                       struct member_request *request, struct error *error)
{
    const int status = requests_check_asker(member, from, error);
    if (status == 0)
        ask(member, from, question, bytes_answered, request);
    return status;
}

int member_purge_store(struct member *member, struct member_request *request, struct error *error)
{
    CHECK(!member_state_in_log(member));
    const int status = requests_check_asker(member, NULL, error);
    if (status < 0)
        return status;
    return store_status(member, member->store->ops->purge(member->store, request), error);
}
