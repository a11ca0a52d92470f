#include "log/raft/message.h"

/* Far above any real position or term, and far enough below 2^64 that no sum overflows. */
#define NUMBER_MAX (UINT64_C(1) << 62)

static void put_vote_request(struct buffer *buffer, const struct raft_vote_request *vote_request)
{
    put_varint(buffer, vote_request->last);
    put_varint(buffer, vote_request->last_term);
    put_varint(buffer, vote_request->invited);
    put_u64(buffer, vote_request->cleared);
}

static void put_vote_reply(struct buffer *buffer, const struct raft_vote_reply *vote_reply)
{
    put_varint(buffer, vote_reply->granted);
    put_varint(buffer, vote_reply->blank);
    put_varint(buffer, vote_reply->doubt);
    put_u64(buffer, vote_reply->doubt_id);
    put_varint(buffer, vote_reply->learning);
}

static void put_append(struct buffer *buffer, const struct raft_append *append)
{
    put_varint(buffer, append->previous);
    put_varint(buffer, append->previous_term);
    put_varint(buffer, append->last);
    put_varint(buffer, append->last_term);
    put_varint(buffer, append->commit);
    put_varint(buffer, append->stored);
    put_varint(buffer, append->awaited);
    put_varint(buffer, append->quickest);
    put_varint(buffer, append->wants_ack);
    put_varint(buffer, append->disk_full);
    put_u64(buffer, append->cleared);
    put_varint(buffer, append->has_spare);
}

static void put_ack(struct buffer *buffer, const struct raft_ack *ack)
{
    put_varint(buffer, ack->rejected);
    put_varint(buffer, ack->position);
    put_varint(buffer, ack->term);
    put_varint(buffer, ack->stored);
    put_varint(buffer, ack->commit);
    put_varint(buffer, ack->disk_full);
    put_varint(buffer, ack->doubt);
    put_u64(buffer, ack->doubt_id);
}

void raft_message_put(struct buffer *buffer, const struct raft_message *message)
{
    put_u8(buffer, (uint8_t)message->type);
    put_u64(buffer, message->cluster);
    put_varint(buffer, message->term);
    put_varint(buffer, message->round);

    put_u8(buffer, 0); /* The blob's size, which fits in one byte. */
    const size_t start = buffer->size;
    switch (message->type) {
    case RAFT_PREVOTE:
    case RAFT_VOTE:
        put_vote_request(buffer, &message->vote_request);
        break;
    case RAFT_PREVOTE_REPLY:
    case RAFT_VOTE_REPLY:
        put_vote_reply(buffer, &message->vote_reply);
        break;
    case RAFT_APPEND:
        put_append(buffer, &message->append);
        break;
    case RAFT_ACK:
        put_ack(buffer, &message->ack);
        break;
    case RAFT_DISMISS:
        put_varint(buffer, message->dismissed_at);
        break;
    case RAFT_TAKE_OVER:
        break;
    }
    CHECK(buffer->size - start < 0x80);
    buffer->data[start - 1] = (uint8_t)(buffer->size - start);
}

static bool take_flag(struct reader *reader)
{
    return take_up_to(reader, 1) != 0;
}

static void take_vote_request(struct reader *reader, uint64_t term,
                              struct raft_vote_request *vote_request)
{
    vote_request->last = take_up_to(reader, NUMBER_MAX);
    vote_request->last_term = take_up_to(reader, term);
    vote_request->invited = take_flag(reader);
    vote_request->cleared = take_u64(reader);
}

static void take_vote_reply(struct reader *reader, struct raft_vote_reply *vote_reply)
{
    vote_reply->granted = take_flag(reader);
    vote_reply->blank = take_flag(reader);
    vote_reply->doubt = (enum raft_doubt)take_up_to(reader, RAFT_DOUBT_DAMAGED);
    vote_reply->doubt_id = take_u64(reader);
    vote_reply->learning = take_flag(reader);
}

static void take_append(struct reader *reader, uint64_t term, struct raft_append *append)
{
    append->previous = take_up_to(reader, NUMBER_MAX);
    append->previous_term = take_up_to(reader, term);
    append->last = take_up_to(reader, NUMBER_MAX);
    append->last_term = take_up_to(reader, term);
    append->commit = take_up_to(reader, NUMBER_MAX);
    append->stored = take_up_to(reader, NUMBER_MAX);
    append->awaited = take_up_to(reader, NUMBER_MAX);
    append->quickest = (uint32_t)take_up_to(reader, UINT32_MAX);
    append->wants_ack = take_flag(reader);
    append->disk_full = take_flag(reader);
    append->cleared = take_u64(reader);
    append->has_spare = take_flag(reader);
    if (append->last < append->previous || append->last_term < append->previous_term)
        reader_fail(reader);
}

static void take_ack(struct reader *reader, uint64_t term, struct raft_ack *ack)
{
    ack->rejected = take_flag(reader);
    ack->position = take_up_to(reader, NUMBER_MAX);
    ack->term = take_up_to(reader, term);
    ack->stored = take_up_to(reader, ack->position);
    ack->commit = take_up_to(reader, NUMBER_MAX);
    ack->disk_full = take_flag(reader);
    ack->doubt = (enum raft_doubt)take_up_to(reader, RAFT_DOUBT_DAMAGED);
    ack->doubt_id = take_u64(reader);
}

bool raft_message_take(struct reader *reader, struct raft_message *message)
{
    *message = (struct raft_message){.type = (enum raft_message_type)take_u8(reader)};
    message->cluster = take_u64(reader);
    message->term = take_up_to(reader, NUMBER_MAX);
    message->round = take_varint(reader);

    struct reader fields = reader_of(take_blob(reader));
    switch (message->type) {
    case RAFT_PREVOTE:
    case RAFT_VOTE:
        take_vote_request(&fields, message->term, &message->vote_request);
        break;
    case RAFT_PREVOTE_REPLY:
    case RAFT_VOTE_REPLY:
        take_vote_reply(&fields, &message->vote_reply);
        break;
    case RAFT_APPEND:
        take_append(&fields, message->term, &message->append);
        break;
    case RAFT_ACK:
        take_ack(&fields, message->term, &message->ack);
        break;
    case RAFT_DISMISS:
        message->dismissed_at = take_up_to(&fields, NUMBER_MAX);
        break;
    case RAFT_TAKE_OVER:
        break;
    default:
        return false;
    }
    return !reader->failed && !fields.failed;
}
