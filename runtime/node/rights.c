#include "runtime/node/rights.h"

#include <errno.h>
#include <stdlib.h>

#include "runtime/protocol/query.h"
#include "runtime/protocol/topics.h"

static int need(const struct requester *requester, enum right right, struct bytes name)
{
    return guard_check(requester->guard, requester->principal, right, name, requester->refusal);
}

static int need_administrator(const struct requester *requester)
{
    return need(requester, RIGHT_ADMINISTER, (struct bytes){0});
}

static int need_whole_cluster(const struct requester *requester)
{
    return need(requester, RIGHT_INSPECT, (struct bytes){0});
}

static bool is_for_topics(struct bytes subject)
{
    return subject.size && subject.data[0] >= FLOW_TOPICS_FIRST;
}

/* A guest changes nothing by joining: it hosts nothing, and makes none of the choices that a
 * greeting can make for an application. */
static int check_guest_join(const struct requester *requester, const struct flow_greeting *greeting)
{
    if (greeting->offers.size || greeting->policy != FLOW_POLICY_ANY ||
        greeting->flags & FLOW_ATOMIC)
        return fail(requester->refusal, -EACCES,
                    "the client '%s' may only call or inspect the application '%.*s', so it cannot "
                    "host its actors or set its policy",
                    requester->principal->name, BYTES_ARGS(greeting->application));
    if (greeting->store != FLOW_STORE_ANY &&
        flow_store_of(requester->flow, greeting->application) == FLOW_STORE_ANY)
        return fail(requester->refusal, -EACCES,
                    "the client '%s' may only call or inspect the application '%.*s', which no "
                    "host has joined yet; start one first",
                    requester->principal->name, BYTES_ARGS(greeting->application));
    return 0;
}

static int check_join(const struct requester *requester, struct bytes subject)
{
    struct flow_greeting greeting;
    if (flow_take_greeting(subject, &greeting, NULL) < 0 || greeting.flags & FLOW_ADMINISTRATOR)
        return need_administrator(requester);
    if (guard_is_guest(requester->guard, requester->principal, greeting.application))
        return check_guest_join(requester, &greeting);
    return greeting.application.size ? need(requester, RIGHT_APPLICATION, greeting.application) : 0;
}

static int check_topics_record(const struct requester *requester, struct bytes subject)
{
    struct topics_record record;
    if (!topics_take_record(subject, &record) || record.type >= TOPICS_APPEND)
        return need_administrator(requester);
    if (record.type == TOPICS_UNSUBSCRIBE)
        return 0; /* It reaches only the member's own application. */
    if (record.type != TOPICS_SUBSCRIBE)
        return need(requester, RIGHT_TOPIC, record.topic);
    const struct topic_subscription *subscription = &record.subscription;
    const struct bytes group = subscription->group.size ? subscription->group : subscription->id;
    const int result = need(requester, RIGHT_TOPIC, subscription->topic);
    /* KAR's SDKs name a group after its topic by default, whomever the topic is named after. */
    if (result < 0 || (bytes_equal(group, subscription->topic) &&
                       !guard_lists_groups(requester->guard, requester->principal)))
        return result;
    return need(requester, RIGHT_GROUP, group);
}

static int check_effects(const struct requester *requester, struct bytes subject)
{
    struct reader effects = reader_of(flow_peek_effects(subject));
    int result = 0;
    for (struct bytes effect; result == 0 && flow_take_effect(&effects, &effect);)
        result = is_for_topics(effect) ? check_topics_record(requester, effect) : 0;
    return result;
}

static int check_topics_query(const struct requester *requester, struct bytes subject, bool member)
{
    struct topics_query query;
    if (!topics_take_query(subject, &query))
        return need_administrator(requester);
    if (query.type == TOPICS_QUERY_SUBSCRIPTIONS)
        return member ? 0 : need_administrator(requester);
    if (query.type != TOPICS_QUERY_READ && need_whole_cluster(requester) == 0)
        return 0;
    return query.topic.size ? need(requester, RIGHT_TOPIC, query.topic)
                            : need_administrator(requester);
}

static int check_flow_query(const struct requester *requester, struct bytes subject)
{
    struct flow_query query;
    if (!flow_take_query(subject, &query))
        return need_administrator(requester);
    /* An SDK asks where the state is kept before it joins. */
    if (query.type == FLOW_QUERY_STORES &&
        guard_is_guest(requester->guard, requester->principal, query.application))
        return 0;
    return need(requester, RIGHT_INSPECT, query.application);
}

/* ---- Guests ---- */

/* The application of which the member is a guest, or empty. The flow lets a member do anything in
 * its application, so a guest's every record and query is judged here. */
static struct bytes guest_of(const struct requester *requester)
{
    struct flow_greeting greeting;
    if (!requester->principal->narrow ||
        flow_take_greeting(requester->greeting, &greeting, NULL) < 0 ||
        guard_check(requester->guard, requester->principal, RIGHT_APPLICATION, greeting.application,
                    NULL) == 0)
        return (struct bytes){0};
    return greeting.application;
}

/* Whoever repeats a key gets its result, so a guest has keys of its own. No name has a `]`. */
static bool is_own_key(const struct requester *requester, struct bytes key)
{
    char *prefix = must_format("[%s]", requester->principal->name);
    const bool own = bytes_start_with(key, bytes_of_text(prefix));
    free(prefix);
    return own;
}

static int check_guest_record(const struct requester *requester, struct bytes application,
                              struct bytes subject)
{
    if (is_for_topics(subject))
        return subject.data[0] == TOPICS_SUBSCRIBE || subject.data[0] == TOPICS_UNSUBSCRIBE
                   ? need(requester, RIGHT_APPLICATION, application)
                   : check_topics_record(requester, subject);
    /* With a ticket, a call would pass for part of a running method, and go around its lock. */
    struct flow_record record;
    const bool plain = flow_take_record(subject, &record) && !record.ticket.request &&
                       !(record.flags & ~(uint64_t)(FLOW_WANTS_ANSWER | FLOW_DETACHED));
    if (plain && (record.type == FLOW_DRAIN || record.type == FLOW_ABANDON))
        return 0;
    if (plain && record.type == FLOW_REQUEST && record.target.kind == FLOW_ACTOR &&
        (!record.key.size || is_own_key(requester, record.key)))
        return guard_check_call(requester->guard, requester->principal, application,
                                record.target.type, record.name, requester->refusal);
    return need(requester, RIGHT_APPLICATION, application);
}

/* ---- Members ---- */

static int check_record(const struct requester *requester, struct bytes subject)
{
    const struct bytes visited = guest_of(requester);
    if (visited.size)
        return check_guest_record(requester, visited, subject);
    return is_for_topics(subject) ? check_topics_record(requester, subject)
                                  : check_effects(requester, subject);
}

static int check_member_query(const struct requester *requester, struct bytes subject)
{
    const struct bytes visited = guest_of(requester);
    const bool topics = is_for_topics(subject);
    if (visited.size && (!topics || subject.data[0] == TOPICS_QUERY_SUBSCRIPTIONS))
        return need(requester, RIGHT_INSPECT, visited);
    return topics ? check_topics_query(requester, subject, true) : 0;
}

void rights_put_refused(struct buffer *out, struct bytes record)
{
    struct flow_record commit;
    if (!flow_take_record(record, &commit) || commit.type != FLOW_COMMIT) {
        put_u8(out, FLOW_FORBIDDEN);
        return;
    }
    /* It still has to end its invocation. */
    const struct flow_record emptied = {
        .type = FLOW_COMMIT,
        .flags = FLOW_UNAUTHORISED | (commit.flags & FLOW_RETRY_CALL),
        .ticket = commit.ticket,
        .version = commit.version,
        .retry = commit.retry,
    };
    flow_put_record(out, &emptied);
}

int rights_check(const struct requester *requester, enum service_action action,
                 struct bytes subject)
{
    const bool topics = is_for_topics(subject);
    /* The flow itself keeps a member's records and queries within the application that it joined.
     */
    switch (action) {
    case SERVICE_JOIN:
        return check_join(requester, subject);
    case SERVICE_SEND:
        return check_record(requester, subject);
    case SERVICE_QUERY:
        return check_member_query(requester, subject);
    case SERVICE_INSPECT:
        if (!subject.size)
            return 0;
        return topics ? check_topics_query(requester, subject, false)
                      : check_flow_query(requester, subject);
    case SERVICE_ADMINISTER:
        return topics ? check_topics_record(requester, subject) : need_administrator(requester);
    }
    UNREACHABLE();
}
