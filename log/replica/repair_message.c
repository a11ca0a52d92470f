#include "log/replica/repair_message.h"

#include "log/format/batch.h"

static void put_entry_id(struct buffer *out, struct log_entry_id id)
{
    put_varint(out, id.position);
    put_varint(out, id.term);
}

static struct log_entry_id take_entry_id(struct reader *reader)
{
    const uint64_t position = take_varint(reader);
    return (struct log_entry_id){position, take_varint(reader)};
}

void repair_request_put(struct buffer *out, const struct repair_request *request)
{
    put_u8(out, (uint8_t)request->wish);
    put_varint(out, request->id);
    put_entry_id(out, request->checkpoint);
    put_varint(out, request->first);
    put_varint(out, request->last);
    put_entry_id(out, request->anchor);
    put_varint(out, request->commit);
}

bool repair_request_take(struct bytes body, struct repair_request *request)
{
    struct reader reader = reader_of(body);
    request->wish = take_u8(&reader);
    request->id = take_varint(&reader);
    request->checkpoint = take_entry_id(&reader);
    request->first = take_varint(&reader);
    request->last = take_varint(&reader);
    request->anchor = take_entry_id(&reader);
    request->commit = take_varint(&reader);
    return !reader.failed && request->first > 0 && request->first <= request->last;
}

void repair_answer_put(struct buffer *out, const struct repair_answer *answer)
{
    put_u8(out, (uint8_t)answer->outcome);
    put_varint(out, answer->id);
    put_entry_id(out, answer->checkpoint);
    put_varint(out, answer->last);
    put_varint(out, answer->trimmed);
    put_varint(out, answer->emptied);
    put_varint(out, answer->cut_short);
    put_bytes(out, answer->body);
}

bool repair_answer_take(struct bytes body, struct repair_answer *answer)
{
    struct reader reader = reader_of(body);
    answer->outcome = take_u8(&reader);
    answer->id = take_varint(&reader);
    answer->checkpoint = take_entry_id(&reader);
    answer->last = take_varint(&reader);
    answer->trimmed = take_varint(&reader) != 0;
    answer->emptied = take_varint(&reader) != 0;
    answer->cut_short = take_varint(&reader) != 0;
    answer->body = take_rest(&reader);
    return !reader.failed && answer->outcome >= REPAIR_GIVEN && answer->outcome <= REPAIR_LATER &&
           answer->last < POSITION_MAX;
}
