#include "runtime/node/rights.h"

#include "runtime/protocol/query.h"
#include "runtime/protocol/topics.h"

struct requester {
    const struct guard *guard;
    const struct principal *principal;
    struct error *refusal;
};

static int need(const struct requester *requester, enum right right, struct bytes name)
{
    return guard_check(requester->guard, requester->principal, right, name, requester->refusal);
}

static int need_administrator(const struct requester *requester)
{
    return need(requester, RIGHT_ADMINISTER, (struct bytes){0});
}

/* An empty name stands for all of them. */
static int need_named(const struct requester *requester, enum right right, struct bytes name)
{
    return name.size ? need(requester, right, name) : need_administrator(requester);
}

static bool is_for_topics(struct bytes subject)
{
    return subject.size && subject.data[0] >= FLOW_TOPICS_FIRST;
}

static int check_join(const struct requester *requester, struct bytes subject)
{
    struct flow_greeting greeting;
    if (flow_take_greeting(subject, &greeting, NULL) < 0 || greeting.flags & FLOW_ADMINISTRATOR)
        return need_administrator(requester);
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
    return need_named(requester, RIGHT_TOPIC, query.topic);
}

static int check_flow_query(const struct requester *requester, struct bytes subject)
{
    struct flow_query query;
    if (!flow_take_query(subject, &query))
        return need_administrator(requester);
    return need_named(requester, RIGHT_APPLICATION, query.application);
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

int rights_check(const struct guard *guard, const struct principal *principal,
                 enum service_action action, struct bytes subject, struct error *refusal)
{
    const struct requester requester = {guard, principal, refusal};
    const bool topics = is_for_topics(subject);
    /* The flow itself keeps a member's records and queries within the application that it joined.
     */
    switch (action) {
    case SERVICE_JOIN:
        return check_join(&requester, subject);
    case SERVICE_SEND:
        return topics ? check_topics_record(&requester, subject)
                      : check_effects(&requester, subject);
    case SERVICE_QUERY:
        return topics ? check_topics_query(&requester, subject, true) : 0;
    case SERVICE_INSPECT:
        if (!subject.size)
            return 0;
        return topics ? check_topics_query(&requester, subject, false)
                      : check_flow_query(&requester, subject);
    case SERVICE_ADMINISTER:
        return topics ? check_topics_record(&requester, subject) : need_administrator(&requester);
    }
    UNREACHABLE();
}
