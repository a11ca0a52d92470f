#include "runtime/member/topics.h"

#include <errno.h>
#include <inttypes.h>

#include "engine/base/utf8.h"
#include "runtime/member/transaction.h"

int topics_send(struct member *member, const struct invocation *from,
                const struct topics_record *record, struct member_request *request,
                struct error *error)
{
    int status = topics_check_record(record, error);
    if (status < 0)
        return status;
    const bool staged = from && from->atomic && record->type == TOPICS_PUBLISH;
    if (staged && record->idempotency_key.size)
        return fail(error, -EINVAL,
                    "an atomic method publishes each event exactly once; leave out the "
                    "idempotency key");
    struct topics_record sent = *record;
    inherit_trace(&sent.trace, from);
    struct buffer head = {0};
    topics_put_head(&head, &sent);
    status =
        staged ? transaction_publish(from, buffer_bytes(&head), record->body, error)
               : member_send_bytes(member, from, buffer_bytes(&head), record->body, request, error);
    buffer_free(&head);
    return status;
}

static int check_query(const struct topics_query *query, struct error *error)
{
    if (query->type == TOPICS_QUERY_SUBSCRIPTIONS) {
        const struct topics_record naming = {
            .type = TOPICS_UNSUBSCRIBE,
            .subscription = {.actor = query->actor, .id = query->id},
        };
        return topics_check_record(&naming, error);
    }
    if (query->type == TOPICS_QUERY_TOPICS && !query->topic.size)
        return 0;
    return topic_check_name(query->topic, error);
}

int topics_ask(struct member *member, const struct invocation *from,
               const struct topics_query *query, struct member_request *request,
               struct error *error)
{
    int status = check_query(query, error);
    if (status < 0)
        return status;
    struct buffer question = {0};
    topics_put_query(&question, query);
    status = member_query_bytes(member, from, buffer_bytes(&question), request, error);
    buffer_free(&question);
    return status;
}

/* "APPLICATION/TYPE/ID/NAME/HASH". The hash tells apart names that read alike or were cut. */
struct bytes topics_own_group(const struct member *member, const struct topic_subscription *terms,
                              struct buffer *group)
{
    enum { NAME_BYTES_SHOWN = 64 };
    const struct bytes names[] = {member_application(member), terms->actor.type, terms->actor.id,
                                  terms->id};
    uint64_t hash = 0;
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        hash = hash_bytes(names[i], hash);
        put_valid_utf8(group, bytes_slice(names[i], 0, min_u64(names[i].size, NAME_BYTES_SHOWN)));
        put_u8(group, '/');
    }
    buffer_printf(group, "%016" PRIx64, hash);
    return buffer_bytes(group);
}
