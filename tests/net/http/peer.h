/* The other end of a connection, driven byte by byte from a test. */
#ifndef KEEL_TESTS_NET_HTTP_PEER_H
#define KEEL_TESTS_NET_HTTP_PEER_H

#include "tests/unit.h"

#include "engine/base/text.h"
#include "engine/io/stream.h"

#define TURN_UNTIL(loop, condition)                                                                \
    for (const uint64_t give_up = loop_clock(loop) + 60 * SECOND; !(condition);) {                 \
        assert_true(loop_clock(loop) < give_up);                                                   \
        loop_turn(loop, loop_clock(loop) + 2 * MILLISECOND);                                       \
    }

#define HTTP2_PREFACE "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

enum frame_type {
    FRAME_DATA = 0,
    FRAME_HEADERS = 1,
    FRAME_RESET = 3,
    FRAME_SETTINGS = 4,
    FRAME_GOAWAY = 7,
    FRAME_WINDOW_UPDATE = 8,
    FRAME_CONTINUATION = 9,
};
enum frame_flags { END_STREAM = 1, END_HEADERS = 4 };

struct peer {
    struct stream *stream;
    struct buffer input;
    bool ended;
};

void peer_attach(struct peer *peer, struct stream *stream);
void peer_close(struct peer *peer);
void peer_send(struct peer *peer, struct bytes data);
bool peer_saw(const struct peer *peer, const char *text);

void peer_send_frame(struct peer *peer, enum frame_type type, unsigned flags, uint32_t stream_id,
                     struct bytes payload);

/* Appends a field in HPACK's literal form. Both parts are shorter than 127 bytes. */
void put_field(struct buffer *block, const char *name, const char *value);

#endif
