/* A field is a varint unless its type is given.
 *
 *   VIEW        u64 cluster, node, term, leader, quickest, u8 flags, beat interval in nanoseconds,
 *               count, then that many blobs of: id, u8 is a voter, blob address; then the cluster's
 *               version, which release 1 leaves out
 *   JOIN        term, u64 token, blob label, blob claim, blob greeting
 *   ATTACH      member, u64 token, term
 *   SUBSCRIBE   member, u64 token, deliveries received
 *   WELCOME     member, last applied sequence, payload limit
 *   RECORDS     first sequence, u8 flags, deliveries received, blob of entries,
 *               each: u8 kind, u32 size, body
 *   DELIVERIES  u64 receipt, u32 size of the rest that belongs to them, first number, then entries,
 *               each: blob head, blob payload
 *   QUERY       id, sequence, deliveries received, blob question
 *   ADMIN       id, u8 verb, u8 flags, subject, blob body
 *   ANSWER      id, errno or 0, blob answer or message */
#include "log/protocol/messages.h"

#include <errno.h>

/* These numbers are sent. */
enum { VIEW_LEADING = 1, VIEW_CURRENT = 2, VIEW_DISK_FULL = 4, VIEW_LOCAL = 8 };
enum { RECORDS_ACKNOWLEDGE = 1 };
enum { ADMIN_FLAG_FOR_LEADER = 1 };

enum { DELIVERIES_HEADER_BYTES = 12, STATUS_MAX = 4095 };

void copy_text(char *field, size_t capacity, struct bytes text)
{
    size_t size = min_u64(text.size, capacity - 1);
    while (size > 0 && size < text.size && (text.data[size] & 0xc0) == 0x80)
        size--;
    bytes_copy(field, bytes_slice(text, 0, size));
    field[size] = '\0';
}

void view_encode(struct buffer *out, const struct view_message *view)
{
    put_u64(out, view->cluster);
    put_varint(out, view->node);
    put_varint(out, view->term);
    put_varint(out, view->leader);
    put_varint(out, view->quickest);
    put_u8(out, (view->leading ? VIEW_LEADING : 0) | (view->current ? VIEW_CURRENT : 0) |
                    (view->disk_full ? VIEW_DISK_FULL : 0) | (view->local ? VIEW_LOCAL : 0));
    put_varint(out, view->beat_interval);
    put_varint(out, view->node_count);

    struct buffer node = {0};
    for (size_t i = 0; i < view->node_count; i++) {
        node.size = 0;
        put_varint(&node, view->nodes[i].id);
        put_u8(&node, view->nodes[i].voter);
        put_blob(&node, bytes_of_text(view->nodes[i].address));
        put_blob(out, buffer_bytes(&node));
    }
    buffer_free(&node);
    put_varint(out, view->version);
}

static bool node_decode(struct bytes encoded, struct replica_node *node)
{
    struct reader reader = reader_of(encoded);
    node->id = (uint32_t)take_up_to(&reader, UINT32_MAX);
    node->voter = take_u8(&reader) != 0;
    copy_text(node->address, sizeof node->address, take_blob(&reader));
    return !reader.failed;
}

bool view_decode(struct bytes body, struct view_message *view)
{
    struct reader reader = reader_of(body);
    view->cluster = take_u64(&reader);
    view->node = (uint32_t)take_up_to(&reader, UINT32_MAX);
    view->term = take_varint(&reader);
    view->leader = (uint32_t)take_up_to(&reader, UINT32_MAX);
    view->quickest = (uint32_t)take_up_to(&reader, UINT32_MAX);
    const unsigned flags = take_u8(&reader);
    view->leading = flags & VIEW_LEADING;
    view->current = flags & VIEW_CURRENT;
    view->disk_full = flags & VIEW_DISK_FULL;
    view->local = flags & VIEW_LOCAL;
    view->beat_interval = take_varint(&reader);
    view->node_count = take_varint(&reader);
    if (reader.failed || view->node == 0 || view->node_count > REPLICA_NODES_MAX)
        return false;

    for (size_t i = 0; i < view->node_count; i++)
        if (!node_decode(take_blob(&reader), &view->nodes[i]))
            return false;
    view->version = version_take(&reader);
    return !reader.failed;
}

void join_encode(struct buffer *out, const struct join_message *join)
{
    put_varint(out, join->term);
    put_u64(out, join->token);
    put_blob(out, join->label);
    put_blob(out, join->claim);
    put_blob(out, join->greeting);
}

bool join_decode(struct bytes body, struct join_message *join)
{
    struct reader reader = reader_of(body);
    join->term = take_varint(&reader);
    join->token = take_u64(&reader);
    join->label = take_blob(&reader);
    join->claim = take_blob(&reader);
    join->greeting = take_blob(&reader);
    return !reader.failed && join->claim.size <= MESSAGE_CLAIM_MAX &&
           join->greeting.size <= MESSAGE_GREETING_MAX;
}

void resume_encode(struct buffer *out, const struct resume_message *resume)
{
    put_varint(out, resume->member);
    put_u64(out, resume->token);
    put_varint(out, resume->term);
}

bool resume_decode(struct bytes body, struct resume_message *resume)
{
    struct reader reader = reader_of(body);
    resume->member = take_varint(&reader);
    resume->token = take_u64(&reader);
    resume->term = take_varint(&reader);
    return !reader.failed && resume->member != 0 && resume->term < UINT64_MAX;
}

void welcome_encode(struct buffer *out, const struct welcome_message *welcome)
{
    put_varint(out, welcome->member);
    put_varint(out, welcome->sequence);
    put_varint(out, welcome->payload_max);
}

bool welcome_decode(struct bytes body, struct welcome_message *welcome)
{
    struct reader reader = reader_of(body);
    welcome->member = take_varint(&reader);
    welcome->sequence = take_varint(&reader);
    welcome->payload_max = take_varint(&reader);
    return !reader.failed && welcome->member != 0 &&
           welcome->payload_max <= REPLICA_RECORD_BYTES_MAX - MESSAGE_ENVELOPE_MAX;
}

void records_encode(struct buffer *out, const struct records_message *records)
{
    put_varint(out, records->sequence);
    put_u8(out, records->acknowledges ? RECORDS_ACKNOWLEDGE : 0);
    put_varint(out, records->received);
    put_blob(out, records->entries);
}

bool records_decode(struct bytes body, struct records_message *records)
{
    struct reader reader = reader_of(body);
    records->sequence = take_varint(&reader);
    records->acknowledges = take_u8(&reader) & RECORDS_ACKNOWLEDGE;
    records->received = take_varint(&reader);
    records->entries = take_blob(&reader);
    return !reader.failed && records->sequence > 0 && records->sequence <= INT64_MAX;
}

size_t deliveries_begin(struct buffer *out, uint64_t first)
{
    const size_t start = out->size;
    buffer_extend(out, DELIVERIES_HEADER_BYTES);
    put_varint(out, first);
    return start;
}

void deliveries_end(struct buffer *out, size_t start, uint64_t receipt)
{
    const size_t size = out->size - start;
    CHECK(size <= MESSAGE_TO_CLIENT_MAX);
    store_u64(out->data + start, receipt);
    store_u32(out->data + start + sizeof receipt, (uint32_t)(size - DELIVERIES_HEADER_BYTES));
}

bool deliveries_decode(struct bytes body, struct deliveries_message *deliveries)
{
    struct reader reader = reader_of(body);
    deliveries->receipt = take_u64(&reader);
    struct reader inner = reader_of(take_bytes(&reader, take_u32(&reader)));
    deliveries->first = take_varint(&inner);
    deliveries->entries = take_rest(&inner);
    return !inner.failed && deliveries->first > 0;
}

void query_encode(struct buffer *out, const struct query_message *query)
{
    put_varint(out, query->id);
    put_varint(out, query->sequence);
    put_varint(out, query->received);
    put_blob(out, query->question);
}

bool query_decode(struct bytes body, struct query_message *query)
{
    struct reader reader = reader_of(body);
    query->id = take_varint(&reader);
    query->sequence = take_varint(&reader);
    query->received = take_varint(&reader);
    query->question = take_blob(&reader);
    return !reader.failed && query->question.size <= MESSAGE_QUESTION_MAX;
}

void admin_message_encode(struct buffer *out, const struct admin_message *message)
{
    put_varint(out, message->id);
    put_u8(out, (uint8_t)message->verb);
    put_u8(out, message->for_leader ? ADMIN_FLAG_FOR_LEADER : 0);
    put_varint(out, message->subject);
    put_blob(out, message->body);
}

bool admin_message_decode(struct bytes body, struct admin_message *message)
{
    struct reader reader = reader_of(body);
    message->id = take_varint(&reader);
    message->verb = take_u8(&reader);
    message->for_leader = take_u8(&reader) & ADMIN_FLAG_FOR_LEADER;
    message->subject = take_varint(&reader);
    message->body = take_blob(&reader);
    return !reader.failed;
}

void answer_encode(struct buffer *out, const struct answer_message *answer)
{
    CHECK(answer->status <= 0 && answer->status >= -STATUS_MAX);
    put_varint(out, answer->id);
    put_varint(out, (uint64_t)-answer->status);
    put_blob(out, answer->answer);
}

bool answer_decode(struct bytes body, struct answer_message *answer)
{
    struct reader reader = reader_of(body);
    answer->id = take_varint(&reader);
    const uint64_t code = take_varint(&reader);
    answer->status = code <= STATUS_MAX ? -(int)code : -EPROTO;
    answer->answer = take_blob(&reader);
    return !reader.failed;
}
