/* A plain commit is an item of its place and its metadata. Any other has EXTENDED for its offset,
 * and its bytes are varints of the offset plus BIAS and the leader epoch plus one, and the
 * metadata; or nothing, if it deletes. */
#include "runtime/protocol/commits.h"

#define EXTENDED INT64_MAX
#define BIAS ((uint64_t) - (int64_t)TOPICS_COMMIT_OFFSET_LEAST)

bool topics_commit_is_plain(const struct topics_commit *commit)
{
    return !commit->deletes && commit->offset >= 0 && commit->offset != EXTENDED &&
           commit->leader_epoch < 0;
}

void topics_put_commit(struct buffer *items, const struct topics_commit *commit)
{
    struct topics_item item = {{commit->partition, (uint64_t)commit->offset}, commit->metadata};
    struct buffer fields = {0};
    if (!topics_commit_is_plain(commit)) {
        if (!commit->deletes) {
            put_varint(&fields, (uint64_t)commit->offset + BIAS);
            put_varint(&fields, commit->leader_epoch < 0 ? 0 : (uint64_t)commit->leader_epoch + 1);
            put_bytes(&fields, commit->metadata);
        }
        item.place.offset = EXTENDED;
        item.bytes = buffer_bytes(&fields);
    }
    topics_put_item(items, &item);
    buffer_free(&fields);
}

bool topics_take_commit(struct reader *items, bool plain, struct topics_commit *commit)
{
    struct topics_item item;
    if (!topics_take_item(items, &item))
        return false;
    *commit = (struct topics_commit){item.place.partition, false, (int64_t)item.place.offset, -1,
                                     item.bytes};
    if (plain || item.place.offset != EXTENDED)
        return true;
    commit->deletes = item.bytes.size == 0;
    if (commit->deletes)
        return true;
    struct reader fields = reader_of(item.bytes);
    commit->offset = (int64_t)(flow_take_at_most(&fields, INT64_MAX + BIAS) - BIAS);
    commit->leader_epoch =
        (int32_t)((int64_t)flow_take_at_most(&fields, (uint64_t)INT32_MAX + 1) - 1);
    commit->metadata = take_rest(&fields);
    if (fields.failed)
        reader_fail(items);
    return !items->failed;
}
