/* HTTP/1.1 on the wire: reading through llhttp, and writing. */
#ifndef KEEL_NET_HTTP_HTTP1_H
#define KEEL_NET_HTTP_HTTP1_H

#include <llhttp.h>

#include "net/http/incoming.h"

struct http1_reader {
    llhttp_t parser;
    struct incoming message;
    bool answers_head; /* The owner sets it for a response that has no body, whatever it says. */
    bool head_complete, complete;
    bool keep_alive, upgrade; /* Known once the head is complete. */
    size_t line_at;           /* Where the header being read starts in the head. */
    size_t framing_bytes;     /* Read since the latest byte of the body. */
};

void http1_reader_init(struct http1_reader *reader, enum llhttp_type type, size_t body_max);

/* Frees the message, and starts on the next. */
void http1_reader_reset(struct http1_reader *reader);

/* Takes bytes off `input` until it is empty or the message is complete or refused. */
void http1_read(struct http1_reader *reader, struct bytes *input);

/* The peer has closed, which completes a response of unstated length. */
void http1_read_end(struct http1_reader *reader);

void http1_put_request(struct buffer *out, const struct http_request *request, const char *host);

/* `connection` is the value of that header, or null. */
void http1_put_response(struct buffer *out, const struct http_response *response,
                        const char *connection, bool answers_head);

#endif
