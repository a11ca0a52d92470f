/* What the HTTP/2 client and server share: moving bytes between nghttp2 and a stream, and
 * translating headers and bodies. */
#ifndef KEEL_NET_HTTP_HTTP2_H
#define KEEL_NET_HTTP_HTTP2_H

#include <nghttp2/nghttp2.h>

#include "engine/io/stream.h"
#include "net/http/incoming.h"

/* With this much unsent on a connection, nothing more is produced for it until it has drained. */
enum { HTTP_BACKLOG_BYTES_MAX = 1024 * 1024 };

/* Queues the first SETTINGS frame. `streams_max` is 0 for a client. */
void http2_greet(nghttp2_session *session, uint32_t streams_max);

/* Both return false if the session is over. */
bool http2_receive(nghttp2_session *session, struct bytes data);
bool http2_send(nghttp2_session *session, struct stream *stream);

/* Adds one received field to a message, or refuses the message. */
void http2_add_field(struct incoming *message, struct bytes name, struct bytes value);

/* Fields to send, which borrow their text. All zeros is empty. */
struct http2_fields {
    nghttp2_nv *list;
    size_t count, capacity;
    struct buffer digits;
};

void http2_fields_free(struct http2_fields *fields);
void http2_fields_of_request(struct http2_fields *fields, const struct http_request *request,
                             const char *host);
void http2_fields_of_response(struct http2_fields *fields, const struct http_response *response);

/* Sends `*rest`, which must outlive the HTTP/2 stream, and advances it. */
nghttp2_data_provider http2_body(struct bytes *rest);

#endif
