/* Network addresses as people write them: HOST:PORT or [IPV6]:PORT. */
#ifndef KEEL_ENGINE_IO_ADDRESS_H
#define KEEL_ENGINE_IO_ADDRESS_H

#include "engine/base/error.h"

enum {
    ADDRESS_HOST_MAX = 256, /* With its zero. */
    ADDRESS_TEXT_MAX = 272, /* Likewise. */
};

struct address {
    char host[ADDRESS_HOST_MAX]; /* A name or a numeric address, without brackets. */
    uint16_t port;
};

/* Ignores spaces around the text, allows port 0 and resolves nothing. Fails with -EINVAL. */
int address_parse(const char *text, struct address *address, struct error *error);

/* Returns `text`. */
const char *address_format(const struct address *address, char text[ADDRESS_TEXT_MAX]);

/* True for 127.0.0.0/8, ::1 and "localhost". Other names are not looked up, and count as remote. */
bool address_is_loopback(const struct address *address);

#endif
