/* How the records of Kafka's clients enter the log: which of them full disks still take, and whose
 * turn they count towards. */
#ifndef KEEL_RUNTIME_NODE_KAFKA_INTAKE_H
#define KEEL_RUNTIME_NODE_KAFKA_INTAKE_H

#include "runtime/node/kafka/internal.h"

bool intake_disks_are_full(const struct kafka_server *server);

/* False if the disks are full and have no room for the record. One that passes is counted. */
bool intake_admit(struct kafka_server *server, const struct topics_record *record);

/* As broker_propose(), but it needs a proposal, and also fails with -ENOSPC. `sender` is optional.
 */
int intake_propose(struct kafka_server *server, struct client *sender,
                   const struct topics_record *record, struct service_proposal *proposal);

#endif
