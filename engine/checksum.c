#include "engine/checksum.h"

#include <xxhash.h>

/* The same result, with the widest vectors that the processor has. Only some builds of the library
 * have it, even on one system. */
__attribute__((weak, visibility("default"))) XXH64_hash_t XXH3_64bits_dispatch(const void *data,
                                                                               size_t size);

uint64_t checksum_bytes(struct bytes data)
{
    return (XXH3_64bits_dispatch ? XXH3_64bits_dispatch : XXH3_64bits)(data.data, data.size);
}
