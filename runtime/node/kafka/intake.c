#include "runtime/node/kafka/intake.h"

/* The reserve gives the log 8 MiB or more, or an eighth of a small disk. */
enum { RATION_BYTES = 256 * 1024 };

enum need {
    NEED_NEW,      /* Refused. */
    NEED_RATIONED, /* Lets a group or a transactional id go on. Each still takes room in the log. */
    NEED_FREEING,  /* Ends or removes something, and always passes. */
};

static uint64_t bytes_of_record(const struct topics_record *record)
{
    return TURN_RECORD_BYTES + record->topic.size + record->key.size + record->transaction.size +
           record->body.size;
}

/* ---- Full disks ---- */

static const struct cursor *cursor_of(const struct topics *topics,
                                      const struct topics_record *record)
{
    const struct topic *topic = topics_find(topics, record->topic);
    return topic ? topics_find_cursor(topics, record->key, topic) : NULL;
}

/* Retention waits only for subscriptions. But some consumers delete what they have committed. */
static enum need need_of_commit(const struct topics *topics, const struct topics_record *record)
{
    const struct cursor *cursor = cursor_of(topics, record);
    if (!cursor)
        return NEED_NEW;
    enum need need = NEED_FREEING;
    struct reader items = reader_of(record->body);
    for (struct topics_commit commit;
         topics_take_commit(&items, migration_v1(topics->machine->version), &commit);) {
        if (commit.metadata.size > cursor_offset(cursor, commit.partition).metadata.size)
            return NEED_NEW;
        if (!commit.deletes)
            need = NEED_RATIONED;
    }
    return need;
}

static bool has_note(const struct topics *topics, struct bytes group)
{
    for (struct table_entry *entry =
             table_find(&topics->notes, hash_bytes(group, topics->options.hash_seed));
         entry; entry = table_find_next(entry)) {
        if (bytes_equal(CONTAINER_OF(entry, struct group_note, by_group)->group, group))
            return true;
    }
    return false;
}

static enum need need_of(const struct topics *topics, const struct topics_record *record)
{
    switch (record->type) {
    case TOPICS_DELETE:
    case TOPICS_CONFIGURE:
    case TOPICS_TRUNCATE:
    case TOPICS_FORGET:
    case TOPICS_DECIDE:
        return NEED_FREEING;
    case TOPICS_COMMIT:
        return need_of_commit(topics, record);
    case TOPICS_NOTE:
        return !record->body.size && has_note(topics, record->key) ? NEED_FREEING : NEED_NEW;
    case TOPICS_REGISTER: { /* It aborts what the id has left open. */
        const struct transaction *known = topics_find_transaction(topics, record->transaction);
        if (!known)
            return NEED_NEW;
        return known->state == TRANSACTION_OPEN ? NEED_FREEING : NEED_RATIONED;
    }
    case TOPICS_ENLIST: /* Clients neither commit nor abort while one of these is unanswered. */
    case TOPICS_STAGE:
        return NEED_RATIONED;
    default:
        return NEED_NEW;
    }
}

/* What a transaction's end will add, which cannot be refused then: markers, and a new cursor. */
static uint64_t bytes_to_come(const struct topics *topics, const struct topics_record *record)
{
    uint64_t bytes = 0;
    if (record->type == TOPICS_ENLIST) {
        struct reader items = reader_of(record->body);
        for (struct topics_item item; topics_take_item(&items, &item);)
            bytes += TURN_RECORD_BYTES + record->key.size;
    } else if (record->type == TOPICS_STAGE && !cursor_of(topics, record)) {
        const struct topic *topic = topics_find(topics, record->topic);
        bytes = topic ? topic->partition_count * sizeof(struct group_offset) : 0;
    }
    return bytes;
}

bool intake_disks_are_full(const struct kafka_server *server)
{
    return replica_view(service_replica(server->broker->service))->disk_full;
}

bool intake_admit(struct kafka_server *server, const struct topics_record *record)
{
    if (!intake_disks_are_full(server))
        return true;
    const enum need need = need_of(server->topics, record);
    if (need != NEED_RATIONED)
        return need == NEED_FREEING;
    const uint64_t bytes = bytes_of_record(record) + bytes_to_come(server->topics, record);
    if (server->rationed_bytes + bytes > RATION_BYTES)
        return false;
    server->rationed_bytes += bytes;
    return true;
}

/* ---- Proposing ---- */

int intake_propose(struct kafka_server *server, struct client *sender,
                   const struct topics_record *record, struct service_proposal *proposal)
{
    if (!intake_admit(server, record))
        return -ENOSPC;
    const int status = broker_propose(server->broker, record, proposal);
    if (status < 0 || !sender)
        return status;

    /* Only appends make a sender light. A producer would otherwise make way for the steps of its
     * own transactions, and for the commits of its consumers. */
    if (record->type != TOPICS_APPEND)
        sender->sender.busy_until = max_u64(sender->sender.busy_until, loop_now(server->loop) + 1);
    service_charge(server->broker->service, &sender->sender, bytes_of_record(record),
                   proposal->position);
    return 0;
}
