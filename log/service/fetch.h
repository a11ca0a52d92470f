/* Reads the payloads of a stretch of deliveries back from storage. After a failure they name old
 * requests in any order, so a fetch takes many at once and visits their records in one sweep. */
#ifndef KEEL_LOG_SERVICE_FETCH_H
#define KEEL_LOG_SERVICE_FETCH_H

#include "log/replica/replica.h"
#include "log/service/outbox.h"

struct fetch;

/* Covers delivery `first`, whose payload is not in the cache, and as many after it as fit. Keeps no
 * pointer to the outbox. `ended` runs once, with the position of a record that could not be read
 * if the status is negative, and may close the fetch. */
struct fetch *fetch_start(struct replica *replica, const struct outbox *outbox, uint64_t first,
                          void (*ended)(void *context, int status, uint64_t position),
                          void *context);

void fetch_close(struct fetch *fetch);

enum fetch_state { FETCH_READING, FETCH_READY, FETCH_FAILED };
enum fetch_state fetch_state(const struct fetch *fetch);

bool fetch_covers(const struct fetch *fetch, uint64_t number);

/* Of a covered delivery, once the fetch is ready. */
struct bytes fetch_payload(const struct fetch *fetch, uint64_t number);

#endif
