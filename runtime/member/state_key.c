#include "runtime/member/member.h"

/* These numbers are stored. */
enum { KEY_PLAIN = 0, KEY_IN_MAP = 1 };

void state_key_put(struct buffer *out, const struct state_key *key)
{
    put_u8(out, key->in_map ? KEY_IN_MAP : KEY_PLAIN);
    if (key->in_map)
        put_blob(out, key->map);
    put_bytes(out, key->key);
}

bool state_key_take(struct bytes in, struct state_key *key)
{
    struct reader reader = reader_of(in);
    const uint8_t space = take_u8(&reader);
    *key = (struct state_key){.in_map = space == KEY_IN_MAP};
    if (key->in_map)
        key->map = take_blob(&reader);
    key->key = take_rest(&reader);
    return !reader.failed && space <= KEY_IN_MAP;
}
