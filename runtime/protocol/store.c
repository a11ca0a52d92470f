/* Notes and rows hold their struct's fields in order: numbers as varints, and bytes as blobs. A row
 * is itself a blob, so that it may grow. */
#include "runtime/protocol/store.h"

void flow_put_store_note(struct buffer *out, const struct flow_store_note *note)
{
    put_varint(out, note->event);
    put_varint(out, note->server);
    put_varint(out, note->durability);
    put_varint(out, note->mark.generation);
    put_varint(out, note->mark.count);
    put_blob(out, note->reason);
}

bool flow_take_store_note(struct bytes in, struct flow_store_note *note)
{
    struct reader reader = reader_of(in);
    note->event = flow_take_at_most(&reader, FLOW_STORE_ACCEPTED);
    note->server = take_varint(&reader);
    note->durability = flow_take_at_most(&reader, FLOW_DISPOSABLE);
    note->mark.generation = take_varint(&reader);
    note->mark.count = take_varint(&reader);
    note->reason = take_blob(&reader);
    return !reader.failed && note->reason.size <= FLOW_LOSS_BYTES_MAX;
}

void flow_put_store_row(struct buffer *rows, const struct flow_store_row *row)
{
    struct buffer fields = {0};
    put_blob(&fields, row->application);
    put_varint(&fields, row->store);
    put_varint(&fields, row->durability);
    put_varint(&fields, row->server);
    put_varint(&fields, row->generation);
    put_varint(&fields, row->written.generation);
    put_varint(&fields, row->written.count);
    put_blob(&fields, row->loss);
    put_blob(rows, buffer_bytes(&fields));
    buffer_free(&fields);
}

bool flow_take_store_row(struct reader *rows, struct flow_store_row *row)
{
    if (!rows->rest.size)
        return false;
    struct reader reader = reader_of(take_blob(rows));
    row->application = take_blob(&reader);
    row->store = flow_take_at_most(&reader, FLOW_STORE_REDIS);
    row->durability = flow_take_at_most(&reader, FLOW_DISPOSABLE);
    row->server = take_varint(&reader);
    row->generation = take_varint(&reader);
    row->written.generation = take_varint(&reader);
    row->written.count = take_varint(&reader);
    row->loss = take_blob(&reader);
    if (reader.failed)
        reader_fail(rows);
    return !rows->failed;
}
