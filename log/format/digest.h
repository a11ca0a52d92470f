/* A digest of what applying has produced, which replicas compare. It is the sum of a hash of each
 * effect. So a difference stays once it has arisen, and effects need no order but the one that they
 * state themselves. It is stored: changing a hash, or what is hashed, takes a new cluster version.
 *
 * These run for every record, and guard against bugs and bad memory, not against an adversary. So
 * they are inline, and spend one multiplication on 16 bytes. */
#ifndef KEEL_LOG_FORMAT_DIGEST_H
#define KEEL_LOG_FORMAT_DIGEST_H

#include "engine/base/bytes.h"

static inline uint64_t digest_pair(uint64_t first, uint64_t second)
{
    const __uint128_t product = (__uint128_t)(first ^ UINT64_C(0x9e3779b97f4a7c15)) *
                                (second ^ UINT64_C(0xc2b2ae3d27d4eb4f));
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline uint64_t digest_bytes(uint64_t seed, struct bytes bytes)
{
    const size_t word = sizeof seed;
    uint64_t hash = seed + bytes.size;
    if (bytes.size < word) {
        uint64_t packed = 0;
        for (size_t i = 0; i < bytes.size; i++)
            packed = packed << 8 | bytes.data[i];
        return digest_pair(hash, packed);
    }

    /* The last two words may overlap what came before, and each other. */
    size_t at = 0;
    for (; at + 2 * word < bytes.size; at += 2 * word)
        hash = digest_pair(hash ^ load_u64(bytes.data + at), load_u64(bytes.data + at + word));
    const size_t last = bytes.size - word;
    return digest_pair(hash ^ load_u64(bytes.data + min_u64(at, last)),
                       load_u64(bytes.data + last));
}

#endif
