/* Reads the payloads of a stretch of deliveries back from storage. After a failure they name old
 * requests in any order, so a reader takes many at once and visits their records in one sweep. */
#ifndef KEEL_LOG_SERVICE_PAYLOAD_READER_H
#define KEEL_LOG_SERVICE_PAYLOAD_READER_H

#include "log/replica/replica.h"
#include "log/service/outbox.h"

struct payload_reader;

/* Covers delivery `first`, whose payload is not in the cache, and as many after it as fit. Keeps no
 * pointer to the outbox. `ended` runs once, with the position of a record that could not be read
 * if the status is negative, and may close the reader. */
struct payload_reader *
payload_reader_start(struct replica *replica, const struct outbox *outbox, uint64_t first,
                     void (*ended)(void *context, int status, uint64_t position), void *context);

void payload_reader_close(struct payload_reader *payload_reader);

enum payload_reader_state { PAYLOAD_READER_READING, PAYLOAD_READER_READY, PAYLOAD_READER_FAILED };
enum payload_reader_state payload_reader_state(const struct payload_reader *payload_reader);

bool payload_reader_covers(const struct payload_reader *payload_reader, uint64_t number);

/* Of a covered delivery, once the reader is ready. Returns false if a salvage gave it up. */
bool payload_reader_payload(const struct payload_reader *payload_reader, uint64_t number,
                            struct bytes *payload);

#endif
