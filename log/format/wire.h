/* How every connection to a node begins, whoever makes it. Frames are those of net/link.h.
 *
 * The caller's first frame is WIRE_HELLO:
 *
 *   0  u32   magic, "KEEL"
 *   4  u16   protocol version
 *   6  u8    role
 *   7  blob  credentials; may be empty
 *            the rest belongs to the role
 *
 * A node that will not go on answers WIRE_REFUSAL and closes: a u32 errno, then a blob with the
 * reason. The first six bytes of a hello and the whole refusal are the same in every version. */
#ifndef KEEL_LOG_FORMAT_WIRE_H
#define KEEL_LOG_FORMAT_WIRE_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

enum { WIRE_VERSION = 1, WIRE_HELLO_BYTES_MAX = 256 * 1024 };

/* Frame types. These numbers are sent. */
enum wire_type {
    WIRE_HELLO = 1,
    WIRE_REFUSAL = 2,
    WIRE_PEER_FIRST = 16,   /* From here, between nodes. */
    WIRE_CLIENT_FIRST = 64, /* From here, between a node and its clients. */
};

/* These numbers are sent. */
enum wire_role {
    WIRE_ROLE_PEER = 1,
    WIRE_ROLE_CLIENT = 2,
};

struct wire_hello {
    enum wire_role role;
    struct bytes credentials;
    struct bytes rest;
};

/* The caller appends the role's own fields. */
void wire_put_hello(struct buffer *body, enum wire_role role, struct bytes credentials);

/* Decodes a connection's first frame, borrowing from `body`. Fails with -EPROTO if it is no hello,
 * or with -EPROTONOSUPPORT, naming both versions. */
int wire_take_hello(uint16_t type, struct bytes body, struct wire_hello *hello,
                    struct error *error);

void wire_put_refusal(struct buffer *body, const struct error *reason);

/* Returns the refusal's code, which is always negative. */
int wire_take_refusal(struct bytes body, struct error *reason);

#endif
