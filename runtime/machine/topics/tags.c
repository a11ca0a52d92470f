#include "runtime/machine/topics/tags.h"

#include "runtime/machine/topics/internal.h"

/* Its partitions' tags follow it, so that they lie together in an index. */
static uint64_t topic_tag(struct bytes name)
{
    return hash_bytes(name, 0);
}

void partition_add_tags(struct bytes topic, uint32_t partition, struct tags *tags)
{
    const uint64_t tag = topic_tag(topic);
    tags_add(tags, tag);
    tags_add(tags, tag + 1 + partition);
}

/* An event whose topic has gone gets the topic's tag, since a salvage may undo the deletion. */
static uint64_t tag_of(const struct topics *topics, const struct topics_record *entry,
                       uint64_t position)
{
    const uint64_t tag = topic_tag(entry->topic);
    if (entry->type != TOPICS_PUBLISH)
        return tag + 1 + entry->partition;
    const struct partition *partition = partition_route(topics, entry, position);
    return partition ? tag + 1 + partition->index : tag;
}

static bool take_pack(const struct record *record, struct topics_record *taken)
{
    return record->kind == RECORD_LEADER_DATA && record->body.size &&
           record->body.data[0] == TOPICS_PACK && topics_take_record(record->body, taken);
}

void topics_tag_record(const struct topics *topics, const struct record *record, struct tags *tags)
{
    struct topics_record entry;
    if (topics_take_entry(record, &entry) || take_pack(record, &entry)) {
        tags_add(tags, tag_of(topics, &entry, record->position));
    } else if (record->kind == RECORD_DATA) {
        struct reader effects = reader_of(flow_peek_effects(record->body));
        while (topics_take_staged(&effects, &entry))
            tags_add(tags, tag_of(topics, &entry, record->position));
    }
}
