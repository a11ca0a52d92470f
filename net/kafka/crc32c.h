/* The checksum of Kafka's record batches. */
#ifndef KEEL_NET_KAFKA_CRC32C_H
#define KEEL_NET_KAFKA_CRC32C_H

#include "engine/base/bytes.h"

/* Uses the processor's instruction, or else crc32c_portable(). */
uint32_t crc32c(struct bytes data);
uint32_t crc32c_portable(struct bytes data);

#endif
