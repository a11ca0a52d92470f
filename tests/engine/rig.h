/* What the tests on the real kernel share. Each of them runs once on each back end. */
#ifndef KEEL_TESTS_ENGINE_RIG_H
#define KEEL_TESTS_ENGINE_RIG_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#undef fail /* The name belongs to engine/base/error.h. */

#include "engine/io/stream.h"

#define PATIENCE (60 * SECOND)

#define TURN_UNTIL(loop, condition)                                                                \
    for (const uint64_t give_up_at = loop_clock(loop) + PATIENCE;                                  \
         !(condition) && rig_turn(loop, give_up_at);) {                                            \
    }

/* Turns once and returns true, or fails the test if the deadline has passed. */
bool rig_turn(struct loop *loop, uint64_t deadline);

/* The test's state is an open loop. Afterwards no descriptor may be left over. */
#define LOOP_TEST(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)
int rig_setup(void **state);
int rig_teardown(void **state);

/* Returns main()'s result. Says so and leaves io_uring out where the machine denies it. */
int rig_run(const struct CMUnitTest *tests, size_t count);

/* Another loop on the back end under test. */
struct loop *rig_open(struct loop_options options);

/* Turns for so long, and returns how many turns that took: few, unless the loop spins. */
size_t rig_idle(struct loop *loop, uint64_t duration);

/* The owner of a stream, which notes what it is told. */
struct probe {
    struct stream *stream;
    struct buffer input;
    bool echoes, discards;
    bool connected, ended;
    size_t received_bytes, drained_count;
    int status;
};

void probe_attach(struct probe *probe, struct stream *stream);
void probe_close(struct probe *probe);

/* A listener on a free loopback port, which keeps what it accepts. */
struct server {
    struct listener *listener;
    char address[ADDRESS_TEXT_MAX];
    struct stream **streams;
    size_t count, capacity;
};

void server_open(struct server *server, struct loop *loop, const char *host);
void server_close(struct server *server); /* Leaves the streams open. */

/* As stream_pair(), but over TCP. */
void tcp_pair(struct loop *loop, struct stream *ends[2]);

/* A plain blocking socket, connected to that loopback port. */
int raw_connect(uint16_t port);

/* Bytes that differ by position, so that loss, repetition and disorder all show. */
void put_pattern(struct buffer *buffer, size_t from, size_t size);
void put_shared_pattern(struct rope *rope, size_t from, size_t size); /* As a run, if large. */
void assert_pattern(struct bytes bytes, size_t from);

#endif
