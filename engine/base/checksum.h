/* XXH3 of 64 bits, for data in bulk. */
#ifndef KEEL_ENGINE_BASE_CHECKSUM_H
#define KEEL_ENGINE_BASE_CHECKSUM_H

#include "engine/base/rope.h"

uint64_t checksum_bytes(struct bytes data);

/* Of what follows the first `skip` bytes. */
uint64_t checksum_rope(const struct rope *rope, size_t skip);

#endif
