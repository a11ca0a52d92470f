/* HTTP messages, the same for both versions of the protocol and both directions.
 *
 * Headers travel as the text that HTTP/1.1 gives them, "Name: value\r\n" for each, so a constant
 * set is a string literal and a proxy passes them on without taking them apart. */
#ifndef KEEL_NET_HTTP_MESSAGE_H
#define KEEL_NET_HTTP_MESSAGE_H

#include "engine/base/text.h"

enum { HTTP_HEAD_BYTES_MAX = 64 * 1024 }; /* The target and all headers of one message. */

struct http_request {
    struct bytes method;
    struct bytes target; /* The path and the query, with their escapes. */
    struct bytes headers;
    struct bytes body;
};

struct http_response {
    unsigned status;
    struct bytes content_type; /* Null data: no such header. */
    struct bytes headers;      /* Received: all of them. To send: any others. */
    struct bytes body;
};

/* Takes the first header off `headers`. Returns false when none is left. */
bool http_header_next(struct bytes *headers, struct bytes *name, struct bytes *value);

/* The value of the first header with this name, in any case. Its data is null if there is none. */
struct bytes http_header(struct bytes headers, const char *name);

/* Appends a header. Returns false and appends nothing if it could not be sent as one line. */
bool http_put_header(struct buffer *headers, struct bytes name, struct bytes value);

/* Whether the header describes one connection or the framing of one message. The client and the
 * server write those themselves, and drop them from what they are given. */
bool http_header_is_hop_by_hop(struct bytes name);

bool http_is_token(struct bytes text); /* As methods and the names of headers must be. */
bool http_is_header_value(struct bytes text);

/* Whether a response with this status may have a body. */
bool http_status_has_body(unsigned status);

/* Whether a request is sent with a Content-Length: if it has a body, or its method suggests one. */
bool http_request_states_length(const struct http_request *request);

/* Whether a Host header names this machine. A web site can point its own name at 127.0.0.1, and
 * would then reach a server there through the browser. */
bool http_host_is_loopback(struct bytes host);

struct bytes http_target_path(struct bytes target);
struct bytes http_target_query(struct bytes target); /* Without the "?". */

/* The first value of a parameter, with its escapes. Its data is null if there is none. */
struct bytes http_query_value(struct bytes query, const char *name);

/* Appends `text` with each %XX decoded. Any other "%" and every "+" stand for themselves. */
void http_put_unescaped(struct buffer *out, struct bytes text);

/* Appends `text` with %XX for each byte that a path segment cannot hold, unless it is in `keep`. */
void http_put_escaped(struct buffer *out, struct bytes text, const char *keep);

#endif
