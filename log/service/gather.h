/* Reads the payloads of a stretch of deliveries back from storage. After a failure they name old
 * requests in any order, so a gather takes many at once and visits their records in one sweep. */
#ifndef KEEL_LOG_SERVICE_GATHER_H
#define KEEL_LOG_SERVICE_GATHER_H

#include "log/replica/replica.h"
#include "log/service/outbox.h"

struct gather;

/* Covers delivery `first`, whose payload is not in the cache, and as many after it as fit. Keeps no
 * pointer to the outbox. `ended` runs once, with the position of a record that could not be read
 * if the status is negative, and may close the gather. */
struct gather *gather_start(struct replica *replica, const struct outbox *outbox, uint64_t first,
                            void (*ended)(void *context, int status, uint64_t position),
                            void *context);

void gather_close(struct gather *gather);

enum gather_state { GATHER_READING, GATHER_READY, GATHER_FAILED };
enum gather_state gather_state(const struct gather *gather);

bool gather_covers(const struct gather *gather, uint64_t number);

/* Of a covered delivery, once the gather is ready. */
struct bytes gather_payload(const struct gather *gather, uint64_t number);

#endif
