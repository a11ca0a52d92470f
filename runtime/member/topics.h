/* Topics, for a member. Both functions behave as those under "Requests" in
 * runtime/member/member.h do, and need a request. */
#ifndef KEEL_RUNTIME_MEMBER_TOPICS_H
#define KEEL_RUNTIME_MEMBER_TOPICS_H

#include "runtime/member/member.h"
#include "runtime/protocol/topics.h"

/* The answer has the counts that runtime/protocol/topics.h gives for the record's type. Its status
 * may also be -ENOENT (no such topic or partition) or -ENOBUFS (too many of something). */
int topics_send(struct member *member, const struct invocation *from,
                const struct topics_record *record, struct member_request *request,
                struct error *error);

/* The rows are the body of the answer's message. */
int topics_ask(struct member *member, const struct invocation *from,
               const struct topics_query *query, struct member_request *request,
               struct error *error);

/* Names, in `group`, the group of a subscription that is to have one to itself. */
struct bytes topics_own_group(const struct member *member, const struct topic_subscription *terms,
                              struct buffer *group);

#endif
