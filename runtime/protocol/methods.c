#include "runtime/protocol/methods.h"

#include <stdlib.h>

#include "engine/base/table.h"

enum { ENTRY_BYTES = sizeof(uint64_t) };

static uint64_t entry_of(struct bytes type, struct bytes name)
{
    return hash_bytes(type, 0) << 32 | (uint32_t)hash_bytes(name, 0);
}

void flow_put_method(struct buffer *methods, struct bytes type, struct bytes name)
{
    put_u64(methods, entry_of(type, name));
}

static int compare_entries(const void *a, const void *b)
{
    return (load_u64(a) > load_u64(b)) - (load_u64(a) < load_u64(b));
}

void flow_sort_methods(struct buffer *methods)
{
    if (methods->size / ENTRY_BYTES > FLOW_METHODS_MAX)
        methods->size = 0;
    if (methods->size)
        qsort(methods->data, methods->size / ENTRY_BYTES, ENTRY_BYTES, compare_entries);
}

/* The list from its first entry that is not below `entry`. */
static struct bytes from(struct bytes list, uint64_t entry)
{
    size_t low = 0, high = list.size / ENTRY_BYTES;
    while (low < high) {
        const size_t middle = (low + high) / 2;
        if (load_u64(list.data + middle * ENTRY_BYTES) < entry)
            low = middle + 1;
        else
            high = middle;
    }
    return bytes_after(list, low * ENTRY_BYTES);
}

static bool has(struct bytes list, uint64_t entry)
{
    list = from(list, entry);
    return list.size >= ENTRY_BYTES && load_u64(list.data) == entry;
}

static bool starts_in_type(struct bytes list, uint64_t first)
{
    return list.size >= ENTRY_BYTES && load_u64(list.data) >> 32 == first >> 32;
}

bool flow_lacks_methods(struct bytes methods, struct bytes wanted, struct bytes type)
{
    const uint64_t any = entry_of(type, bytes_of_text("*")), first = any >> 32 << 32;
    methods = from(methods, first);
    if (!starts_in_type(methods, first) || has(methods, any))
        return false;
    for (wanted = from(wanted, first); starts_in_type(wanted, first);
         wanted = bytes_after(wanted, ENTRY_BYTES))
        if (!has(methods, load_u64(wanted.data)))
            return true;
    return false;
}
