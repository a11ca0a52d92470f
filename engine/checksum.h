/* XXH3 of 64 bits, for data in bulk. */
#ifndef KEEL_ENGINE_CHECKSUM_H
#define KEEL_ENGINE_CHECKSUM_H

#include "engine/bytes.h"

uint64_t checksum_bytes(struct bytes data);

#endif
