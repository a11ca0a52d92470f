/* Connecting, listening, and the ways in which the kernel runs short. */
#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <unistd.h>

#include "engine/base/report.h"
#include "tests/engine/rig.h"

static void greet_through(struct loop *loop, const char *host, const char *dialled_host)
{
    struct server server;
    server_open(&server, loop, host);
    char *address = must_format("%s:%u", dialled_host, listener_port(server.listener));
    struct probe client, served;
    probe_attach(&client, stream_connect(loop, address));
    put_text(stream_output(client.stream), "early");
    assert_false(client.connected);
    TURN_UNTIL(loop, server.count == 1);
    probe_attach(&served, server.streams[0]);
    TURN_UNTIL(loop, served.input.size == 5);
    assert_true(client.connected && !served.connected);
    assert_string_equal(stream_peer(client.stream), address);
    assert_memory_equal(stream_peer(served.stream), host, strlen(host));
    probe_close(&client);
    probe_close(&served);
    server_close(&server);
    free(address);
}

static void connects_by_number_and_by_name(void **state)
{
    greet_through(*state, "127.0.0.1", "127.0.0.1");
    greet_through(*state, "127.0.0.1", "localhost");
}

static void connects_over_ipv6(void **state)
{
    struct listener *listener = NULL;
    if (listener_open(*state, "[::1]:0", NULL, NULL, &listener, NULL) < 0)
        skip();
    listener_close(listener);
    greet_through(*state, "[::1]", "[::1]");
}

static int status_of_dialling(struct loop *loop, const char *address)
{
    struct probe probe;
    probe_attach(&probe, stream_connect(loop, address));
    put_text(stream_output(probe.stream), "lost");
    assert_false(probe.ended);
    TURN_UNTIL(loop, probe.ended);
    assert_false(probe.connected);
    loop_turn(loop, 0);
    assert_int_equal(stream_backlog(probe.stream), 0);
    probe_close(&probe);
    return probe.status;
}

static void a_failure_to_connect_arrives_as_the_end(void **state)
{
    struct server server;
    server_open(&server, *state, "127.0.0.1");
    loop_turn(*state, 0);
    server_close(&server);
    assert_int_equal(status_of_dialling(*state, server.address), -ECONNREFUSED);
    assert_int_equal(status_of_dialling(*state, "no port"), -EINVAL);
    /* An empty label is refused before any name server is asked. */
    assert_int_equal(status_of_dialling(*state, "no..such:1"), -ENXIO);
}

static void n3_a_connection_may_be_closed_at_any_stage(void **state)
{
    struct server server;
    server_open(&server, *state, "localhost");
    for (size_t round = 0; round < 60; round++) {
        struct probe probe;
        probe_attach(&probe, stream_connect(*state, server.address));
        put_text(stream_output(probe.stream), "x");
        for (size_t turn = 0; turn < round % 6; turn++)
            loop_turn(*state, loop_clock(*state) + 200 * MICROSECOND);
        (round % 5 ? stream_close : stream_finish)(probe.stream);
    }
    while (server.count)
        stream_close(server.streams[--server.count]);
    server_close(&server);
}

static void a_port_is_taken_until_its_listener_closes(void **state)
{
    struct server server;
    server_open(&server, *state, "127.0.0.1");
    loop_turn(*state, 0);
    struct listener *second = NULL;
    struct error error;
    assert_int_equal(listener_open(*state, server.address, NULL, NULL, &second, &error),
                     -EADDRINUSE);
    assert_non_null(strstr(error.message, server.address));
    server_close(&server);
    assert_int_equal(listener_open(*state, server.address, NULL, NULL, &second, &error), 0);
    listener_close(second);
}

static void sockets_delay_nothing_and_survive_no_exec(void **state)
{
    struct stream *ends[2];
    tcp_pair(*state, ends);
    size_t seen = 0;
    for (int descriptor = STDERR_FILENO + 1; descriptor < 256; descriptor++) {
        int on = 0;
        socklen_t size = sizeof on;
        if (getsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, &size) < 0)
            continue;
        assert_true(on && fcntl(descriptor, F_GETFD) & FD_CLOEXEC);
        seen++;
    }
    assert_true(seen >= 2);
    stream_close(ends[0]);
    stream_close(ends[1]);
}

static void a_round_trip_takes_one_turn(void **state)
{
    struct loop *loop = *state;
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    const int client = raw_connect(listener_port(server.listener));
    TURN_UNTIL(loop, server.count == 1);
    struct probe probe;
    probe_attach(&probe, server.streams[0]);
    loop_turn(loop, 0);

    put_text(stream_output(probe.stream), "ping");
    assert_int_equal(rig_idle(loop, 20 * MILLISECOND), 1); /* Sending did not end the wait. */
    char text[8];
    assert_int_equal(read(client, text, sizeof text), 4);
    assert_int_equal(write(client, "pong", 4), 4);
    loop_turn(loop, loop_clock(loop) + PATIENCE);
    assert_string_equal(buffer_text(&probe.input), "pong");

    /* A peer that has only shut its own side still gets its answer. */
    assert_int_equal(shutdown(client, SHUT_WR), 0);
    TURN_UNTIL(loop, probe.ended);
    put_text(stream_output(probe.stream), "bye");
    stream_finish(probe.stream);
    loop_turn(loop, 0);
    assert_int_equal(read(client, text, sizeof text), 3);
    assert_int_equal(read(client, text, sizeof text), 0);
    buffer_free(&probe.input);
    server_close(&server);
    close(client);
}

static void closing_the_loop_sends_a_last_word(void **state)
{
    struct loop *loop = rig_open((struct loop_options){0});
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    const int client = raw_connect(listener_port(server.listener));
    TURN_UNTIL(loop, server.count == 1);
    put_text(stream_output(server.streams[0]), "bye");
    stream_finish(server.streams[0]);
    server_close(&server);
    loop_close(loop);
    char text[8];
    assert_int_equal(read(client, text, sizeof text), 3);
    close(client);
}

static void n3_a_reused_descriptor_gets_nothing_of_the_old_connection(void **state)
{
    struct loop *loop = *state;
    struct buffer stale = {0};
    put_pattern(&stale, 1, 5 * MIB);
    for (size_t round = 0; round < 10; round++) {
        struct stream *ends[2];
        tcp_pair(loop, ends);
        struct probe a, b;
        probe_attach(&a, ends[0]);
        probe_attach(&b, ends[1]);
        a.echoes = true;
        put_pattern(stream_output(b.stream), 0, 100);
        TURN_UNTIL(loop, b.input.size >= 100);
        assert_int_equal(b.input.size, 100);
        assert_pattern(buffer_bytes(&b.input), 0);

        put_bytes(stream_output(b.stream), buffer_bytes(&stale));
        for (size_t turn = 0; turn < round % 5; turn++)
            loop_turn(loop, 0);
        probe_close(&a);
        probe_close(&b);
    }
    buffer_free(&stale);
}

/* More connections speak at once than there are receive buffers or entries in the ring. */
static void n2_n4_a_crowd_loses_nothing(void **state)
{
    enum { CROWD = 400, BYTES_EACH = 2000 };
    struct loop *loop = *state;
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    struct probe *clients = must_calloc(CROWD, sizeof *clients);
    struct probe *served = must_calloc(CROWD, sizeof *served);
    for (size_t i = 0; i < CROWD; i++) {
        probe_attach(&clients[i], stream_connect(loop, server.address));
        put_pattern(stream_output(clients[i].stream), i, BYTES_EACH);
    }
    TURN_UNTIL(loop, server.count == CROWD);
    for (size_t i = 0; i < CROWD; i++) {
        probe_attach(&served[i], server.streams[i]);
        served[i].echoes = true;
    }
    for (size_t i = 0; i < CROWD; i++) {
        TURN_UNTIL(loop, clients[i].input.size == BYTES_EACH);
        assert_pattern(buffer_bytes(&clients[i].input), i);
    }
    for (size_t i = 0; i < CROWD; i++) {
        probe_close(&clients[i]);
        probe_close(&served[i]);
    }
    server_close(&server);
    free(clients);
    free(served);
}

static void n7_floods_do_not_starve_a_heartbeat(void **state)
{
    enum { FLOODS = 6 };
    struct loop *loop = *state;
    struct probe senders[FLOODS + 1], readers[FLOODS + 1];
    for (size_t i = 0; i <= FLOODS; i++) {
        struct stream *ends[2];
        tcp_pair(loop, ends);
        probe_attach(&senders[i], ends[0]);
        probe_attach(&readers[i], ends[1]);
        readers[i].discards = true;
    }
    for (size_t beat = 1; beat <= 10; beat++) {
        put_u8(stream_output(senders[FLOODS].stream), 1);
        for (size_t turns = 0; readers[FLOODS].received_bytes < beat; turns++) {
            assert_true(turns < 50);
            for (size_t i = 0; i < FLOODS; i++)
                if (stream_backlog(senders[i].stream) < 2 * MIB)
                    memset(buffer_extend(stream_output(senders[i].stream), 2 * MIB), 0, 2 * MIB);
            loop_turn(loop, loop_clock(loop) + SECOND);
        }
    }
    for (size_t i = 0; i <= FLOODS; i++) {
        probe_close(&senders[i]);
        probe_close(&readers[i]);
    }
}

static void count_warning(void *context, enum report_level level, const char *message)
{
    *(size_t *)context += strstr(message, "ulimit -n") != NULL;
}

static void n2_accepting_rests_while_descriptors_are_out(void **state)
{
    struct loop *loop = *state;
    size_t warnings = 0;
    report_configure(&(struct report_settings){.sink = count_warning, .context = &warnings});
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    const int client = raw_connect(listener_port(server.listener));

    struct rlimit limit;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &limit), 0);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){1, limit.rlim_max}), 0);
    TURN_UNTIL(loop, warnings > 0);
    const size_t turns = rig_idle(loop, 100 * MILLISECOND);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &limit), 0);
    assert_in_range(turns, 1, 30);
    assert_int_equal(warnings, 1);

    TURN_UNTIL(loop, server.count == 1);
    stream_close(server.streams[0]);
    server_close(&server);
    close(client);
    report_configure(&(struct report_settings){.level = REPORT_WARNING});
}

static void n2_connections_leave_descriptors_for_files(void **state)
{
    enum { CALLERS = 30 };
    struct loop *loop = *state;
    size_t warnings = 0;
    report_configure(&(struct report_settings){.sink = count_warning, .context = &warnings});
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    int callers[CALLERS];
    for (size_t i = 0; i < CALLERS; i++)
        callers[i] = raw_connect(listener_port(server.listener));

    struct rlimit limit;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &limit), 0);
    const struct rlimit tight = {(rlim_t)callers[CALLERS - 1] + CALLERS - 2, limit.rlim_max};
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &tight), 0);
    char byte;
    TURN_UNTIL(loop, recv(callers[CALLERS - 1], &byte, 1, MSG_DONTWAIT) == 0);
    const int file = open("/dev/null", O_RDONLY | O_CLOEXEC);
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &limit), 0);
    assert_true(file >= 0 && server.count > 0);
    assert_int_equal(warnings, 1);

    close(file);
    for (size_t i = 0; i < server.count; i++)
        stream_close(server.streams[i]);
    server_close(&server);
    for (size_t i = 0; i < CALLERS; i++)
        close(callers[i]);
    report_configure(&(struct report_settings){.level = REPORT_WARNING});
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LOOP_TEST(connects_by_number_and_by_name),
        LOOP_TEST(connects_over_ipv6),
        LOOP_TEST(a_failure_to_connect_arrives_as_the_end),
        LOOP_TEST(n3_a_connection_may_be_closed_at_any_stage),
        LOOP_TEST(a_port_is_taken_until_its_listener_closes),
        LOOP_TEST(sockets_delay_nothing_and_survive_no_exec),
        LOOP_TEST(a_round_trip_takes_one_turn),
        LOOP_TEST(closing_the_loop_sends_a_last_word),
        LOOP_TEST(n3_a_reused_descriptor_gets_nothing_of_the_old_connection),
        LOOP_TEST(n2_n4_a_crowd_loses_nothing),
        LOOP_TEST(n7_floods_do_not_starve_a_heartbeat),
        LOOP_TEST(n2_accepting_rests_while_descriptors_are_out),
        LOOP_TEST(n2_connections_leave_descriptors_for_files),
    };
    return rig_run(tests, COUNT_OF(tests));
}
