#include "runtime/node/broker/markers.h"

enum { MARKERS_PER_RUN = 1024 };

static uint64_t term_of(const struct broker *broker)
{
    return replica_view(service_replica(broker->service))->term;
}

static bool has_markers_on_the_way(const struct broker *broker,
                                   const struct transaction *transaction)
{
    return transaction->marked_term == term_of(broker) &&
           transaction->marked_position > service_applied(broker->service);
}

/* They are written though the disks be full: readers are stuck until they come. Returns how many.
 */
static size_t propose(struct broker *broker, struct transaction *transaction, bool commit,
                      size_t most)
{
    const struct kafka_marker marker = {
        .producer = transaction->producer.id,
        .epoch = transaction->producer.epoch,
        .commit = commit,
        .timestamp = (int64_t)(loop_wall(broker->loop) / MILLISECOND),
    };
    struct buffer batch = {0};
    kafka_put_marker(&batch, &marker);
    size_t count = 0;
    LIST_EACH(link, &transaction->branches) {
        const struct branch *branch = CONTAINER_OF(link, struct branch, in_transaction);
        const struct topics_record append = {
            .type = TOPICS_APPEND,
            .topic = branch->partition->topic->name,
            .partition = branch->partition->index,
            .timestamp = marker.timestamp,
            .body = buffer_bytes(&batch),
        };
        struct service_proposal proposal = {0};
        if (branch->group.size)
            continue;
        if (count == most || broker_propose(broker, &append, &proposal) < 0)
            break;
        service_proposal_cancel(&proposal); /* Only its position is of interest. */
        transaction->marked_term = term_of(broker);
        transaction->marked_position = proposal.position;
        count++;
    }
    buffer_free(&batch);
    return count;
}

void markers_run(struct broker *broker)
{
    size_t left = MARKERS_PER_RUN;
    LIST_EACH(link, &broker->topics->transactions->deciding) {
        struct transaction *transaction = CONTAINER_OF(link, struct transaction, deciding_link);
        if (!broker->leading || !left)
            return;
        if (!has_markers_on_the_way(broker, transaction))
            left -=
                propose(broker, transaction, transaction->state == TRANSACTION_COMMITTING, left);
    }
}

void markers_anticipate(struct broker *broker, struct transaction *transaction, bool commit)
{
    if (transaction->state == TRANSACTION_OPEN && !has_markers_on_the_way(broker, transaction))
        propose(broker, transaction, commit, MARKERS_PER_RUN);
}
