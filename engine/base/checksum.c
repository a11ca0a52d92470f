#include "engine/base/checksum.h"

#include <xxhash.h>

/* The same result, with the widest vectors that the processor has. Only some builds of the library
 * have it, even on one system. */
__attribute__((weak, visibility("default"))) XXH64_hash_t XXH3_64bits_dispatch(const void *data,
                                                                               size_t size);
__attribute__((weak, visibility("default"))) XXH_errorcode
XXH3_64bits_update_dispatch(XXH3_state_t *state, const void *data, size_t size);

uint64_t checksum_bytes(struct bytes data)
{
    return (XXH3_64bits_dispatch ? XXH3_64bits_dispatch : XXH3_64bits)(data.data, data.size);
}

uint64_t checksum_rope(const struct rope *rope, size_t skip)
{
    struct iovec piece = {0};
    rope_pieces(rope, skip, &piece, 1);
    if (skip + piece.iov_len == rope_size(rope))
        return checksum_bytes(bytes_of(piece.iov_base, piece.iov_len));

    XXH3_state_t *state = XXH3_createState();
    CHECK(state && XXH3_64bits_reset(state) == XXH_OK);
    for (; rope_pieces(rope, skip, &piece, 1); skip += piece.iov_len)
        (XXH3_64bits_update_dispatch ? XXH3_64bits_update_dispatch
                                     : XXH3_64bits_update)(state, piece.iov_base, piece.iov_len);
    const uint64_t checksum = XXH3_64bits_digest(state);
    XXH3_freeState(state);
    return checksum;
}
