/* What takes a process or thread of its own: a denied io_uring, a kill, a stuck thread. */
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "engine/base/report.h"
#include "tests/engine/rig.h"

static void assert_child_succeeds(pid_t child)
{
    int status = -1;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
}

static void deny(unsigned call, unsigned cause)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | cause),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    const struct sock_fprog program = {COUNT_OF(filter), filter};
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0);
}

static const struct denial {
    unsigned call, cause;
    const char *remedy;
} denials[] = {
    {SYS_io_uring_setup, EPERM, "seccomp"},
    {SYS_io_uring_setup, ENOSYS, "seccomp"},
    {SYS_io_uring_setup, ENOMEM, "ulimit -l"},
    {SYS_io_uring_setup, EINVAL, "Linux 6.1"},
    {SYS_io_uring_register, EPERM, "io_uring is not available"},
};

static void keep_line(void *context, enum report_level level, const char *message)
{
    buffer_printf(context, "%s\n", message);
}

static void live_with(const struct denial *denial)
{
    deny(denial->call, denial->cause);
    deny(SYS_epoll_pwait2, ENOSYS); /* As on the kernels and profiles that lack io_uring. */
    struct buffer said = {0};
    report_configure(&(struct report_settings){.sink = keep_line, .context = &said});
    struct loop *loop = NULL;
    for (size_t i = 0; i < 2; i++) {
        CHECK(loop_open(&(struct loop_options){0}, &loop, NULL) == 0);
        CHECK(strcmp(loop_backend_name(loop), "epoll") == 0);
        /* The kernel may interrupt one wait for each ring that was made and given up so far. */
        const size_t rings = denial->call == SYS_io_uring_setup ? 0 : i + 1;
        CHECK(rig_idle(loop, 2500 * MICROSECOND) <= 1 + rings);
        loop_close(loop);
    }
    const char *lines = buffer_text(&said);
    CHECK(strstr(lines, denial->remedy) && strchr(lines, '\n') == lines + said.size - 1);

    struct error error;
    CHECK(setenv("KEEL_IO", "io_uring", 1) == 0);
    CHECK(loop_open(&(struct loop_options){0}, &loop, &error) < 0);
    CHECK(strstr(error.message, denial->remedy));
}

static void n5_a_denied_io_uring_falls_back_and_says_so_once(void **state)
{
    for (size_t i = 0; i < COUNT_OF(denials); i++) {
        const pid_t child = fork();
        if (child == 0) {
            live_with(&denials[i]);
            _exit(0);
        }
        assert_child_succeeds(child);
    }
}

static void an_unknown_back_end_is_refused(void **state)
{
    struct loop *loop = NULL;
    struct error error;
    assert_int_equal(setenv("KEEL_IO", "kqueue", 1), 0);
    assert_int_equal(loop_open(&(struct loop_options){0}, &loop, &error), -EINVAL);
    assert_int_equal(unsetenv("KEEL_IO"), 0);
    assert_non_null(strstr(error.message, "kqueue"));
}

static _Noreturn void echo_until_killed(int announcement)
{
    CHECK(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0);
    struct loop *loop = rig_open((struct loop_options){0});
    struct server server;
    server_open(&server, loop, "127.0.0.1");
    CHECK(write(announcement, server.address, ADDRESS_TEXT_MAX) == ADDRESS_TEXT_MAX);
    while (server.count == 0)
        loop_turn(loop, NEVER);
    struct probe probe;
    probe_attach(&probe, server.streams[0]);
    probe.echoes = true;
    for (;;)
        loop_turn(loop, NEVER);
}

static void l10_a_killed_process_lets_go_of_its_connections_and_its_port(void **state)
{
    struct loop *loop = *state;
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    const pid_t child = fork();
    if (child == 0)
        echo_until_killed(ends[1]);
    close(ends[1]);
    char address[ADDRESS_TEXT_MAX];
    assert_int_equal(read(ends[0], address, sizeof address), sizeof address);
    close(ends[0]);

    struct probe probe;
    probe_attach(&probe, stream_connect(loop, address));
    put_text(stream_output(probe.stream), "alive?");
    TURN_UNTIL(loop, probe.input.size > 0);
    assert_int_equal(kill(child, SIGKILL), 0);
    TURN_UNTIL(loop, probe.ended);
    probe_close(&probe);
    assert_int_equal(waitpid(child, NULL, 0), child);

    struct listener *listener = NULL;
    assert_int_equal(listener_open(loop, address, NULL, NULL, &listener, NULL), 0);
    listener_close(listener);
}

struct takeover {
    struct loop *loop;
    struct probe a, b;
    int stuck[2], released[2];
};

static int hold_parent(void *context)
{
    struct takeover *takeover = context;
    char byte;
    return syscall(SYS_write, takeover->stuck[1], "x", 1) != 1 ||
           syscall(SYS_read, takeover->released[0], &byte, 1) != 1;
}

static void *stand_by(void *context)
{
    struct takeover *takeover = context;
    char byte;
    CHECK(read(takeover->stuck[0], &byte, 1) == 1);
    put_text(stream_output(takeover->a.stream), "2");
    const uint64_t limit = loop_clock(takeover->loop) + PATIENCE;
    while (takeover->a.input.size < 2 && loop_now(takeover->loop) < limit)
        loop_turn(takeover->loop, limit);
    CHECK(write(takeover->released[1], "x", 1) == 1);
    return NULL;
}

/* The first thread starts the receives and then waits uninterruptibly, as for a slow disk: here
 * for a child that it has made with CLONE_VFORK. */
static void a_shared_loop_goes_on_while_its_first_thread_is_stuck(void **state)
{
    static _Alignas(16) char stack[256 * KIB];
    struct takeover takeover = {0};
    assert_int_equal(pipe(takeover.stuck) | pipe(takeover.released), 0);
    assert_int_equal(loop_open(&(struct loop_options){.shared = true}, &takeover.loop, NULL), 0);
    struct stream *ends[2];
    tcp_pair(takeover.loop, ends);
    probe_attach(&takeover.a, ends[0]);
    probe_attach(&takeover.b, ends[1]);
    takeover.b.echoes = true;
    put_text(stream_output(takeover.a.stream), "1");
    TURN_UNTIL(takeover.loop, takeover.a.input.size == 1);

    pthread_t standby;
    assert_int_equal(pthread_create(&standby, NULL, stand_by, &takeover), 0);
    assert_child_succeeds(
        clone(hold_parent, stack + sizeof stack, CLONE_VFORK | SIGCHLD, &takeover));
    pthread_join(standby, NULL);
    assert_int_equal(takeover.a.input.size, 2);

    put_text(stream_output(takeover.a.stream), "3"); /* And the standby's exit took nothing. */
    TURN_UNTIL(takeover.loop, takeover.a.input.size == 3);
    probe_close(&takeover.a);
    probe_close(&takeover.b);
    loop_close(takeover.loop);
    for (size_t i = 0; i < 2; i++) {
        close(takeover.stuck[i]);
        close(takeover.released[i]);
    }
}

int main(void)
{
    CHECK(unsetenv("KEEL_IO") == 0);
    const struct CMUnitTest choices[] = {
        cmocka_unit_test(n5_a_denied_io_uring_falls_back_and_says_so_once),
        cmocka_unit_test(an_unknown_back_end_is_refused),
        cmocka_unit_test(a_shared_loop_goes_on_while_its_first_thread_is_stuck),
    };
    const struct CMUnitTest tests[] = {
        LOOP_TEST(l10_a_killed_process_lets_go_of_its_connections_and_its_port),
    };
    const int failed = cmocka_run_group_tests(choices, NULL, NULL);
    return failed + rig_run(tests, COUNT_OF(tests));
}
