/* Tasks, timers, watches, and loops that meet other threads or another event loop. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/socket.h>
#include <unistd.h>

#include "tests/engine/rig.h"

struct step {
    struct task task;
    struct timer timer;
    struct loop *loop;
    struct buffer *trace;
    char name;
    bool repeats;
};

static void run_step(struct task *task)
{
    struct step *step = CONTAINER_OF(task, struct step, task);
    put_u8(step->trace, (uint8_t)step->name);
}

static void fire_step(struct timer *timer)
{
    struct step *step = CONTAINER_OF(timer, struct step, timer);
    assert_true(loop_clock(step->loop) >= timer->entry.key);
    run_step(&step->task);
    if (step->repeats)
        timer_start(step->loop, timer, 0);
}

static struct step step_of(struct loop *loop, struct buffer *trace, char name)
{
    return (struct step){
        .task.run = run_step, .timer.fire = fire_step, .loop = loop, .trace = trace, .name = name};
}

static void tasks_run_once_in_order(void **state)
{
    struct loop *loop = *state;
    struct buffer trace = {0};
    struct step a = step_of(loop, &trace, 'a'), b = step_of(loop, &trace, 'b'),
                c = step_of(loop, &trace, 'c');
    loop_defer(loop, &b.task);
    loop_defer(loop, &c.task);
    loop_defer(loop, &a.task);
    loop_defer(loop, &b.task);
    task_cancel(&c.task);
    assert_int_equal(trace.size, 0);
    loop_turn(loop, 0);
    loop_turn(loop, 0);
    assert_string_equal(buffer_text(&trace), "ba");
    buffer_free(&trace);
}

static void timers_fire_by_deadline_then_by_age(void **state)
{
    struct loop *loop = *state;
    struct buffer trace = {0};
    struct step steps[4];
    const uint64_t soon = loop_now(loop) + 2 * MILLISECOND;
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        steps[i] = step_of(loop, &trace, (char)('a' + i));
        timer_start(loop, &steps[i].timer, soon);
    }
    timer_start(loop, &steps[0].timer, soon + 300 * MICROSECOND);
    timer_stop(loop, &steps[2].timer);
    TURN_UNTIL(loop, !timer_running(&steps[0].timer));
    assert_string_equal(buffer_text(&trace), "bda");
    buffer_free(&trace);
}

static void a_timer_that_is_always_due_starves_nothing(void **state)
{
    struct loop *loop = *state;
    struct buffer trace = {0};
    struct step a = step_of(loop, &trace, 'a'), b = step_of(loop, &trace, 'b');
    a.repeats = true;
    timer_start(loop, &a.timer, 0);
    timer_start(loop, &b.timer, 0);
    loop_turn(loop, NEVER);
    loop_turn(loop, NEVER);
    assert_string_equal(buffer_text(&trace), "aba");
    timer_stop(loop, &a.timer);
    buffer_free(&trace);
}

static void stop_loop(struct task *task)
{
    loop_stop(CONTAINER_OF(task, struct step, task)->loop);
}

static void a_task_can_stop_the_loop_before_it_waits(void **state)
{
    struct step step = {.task.run = stop_loop, .loop = *state};
    loop_defer(step.loop, &step.task);
    loop_run(step.loop);
    assert_false(list_linked(&step.task.link));
    assert_in_range(rig_idle(step.loop, 20 * MILLISECOND), 1, 3);
}

struct watcher {
    struct watch watch;
    size_t count;
    unsigned events;
};

static void note_ready(struct watch *watch, unsigned poll_events)
{
    struct watcher *watcher = CONTAINER_OF(watch, struct watcher, watch);
    watcher->count++;
    watcher->events = poll_events;
}

static void watches_are_level_triggered(void **state)
{
    struct loop *loop = *state;
    int ends[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    struct watcher watcher = {.watch.ready = note_ready};
    watch_start(loop, &watcher.watch, ends[0], POLLIN);
    rig_idle(loop, MILLISECOND);
    assert_int_equal(watcher.count, 0);

    watch_start(loop, &watcher.watch, ends[0], POLLOUT);
    TURN_UNTIL(loop, watcher.count == 1);
    assert_int_equal(watcher.events, POLLOUT);

    watch_start(loop, &watcher.watch, ends[0], POLLIN);
    assert_int_equal(write(ends[1], "x", 1), 1);
    TURN_UNTIL(loop, watcher.count == 4);
    assert_int_equal(watcher.events, POLLIN);

    watch_stop(loop, &watcher.watch);
    rig_idle(loop, MILLISECOND);
    assert_int_equal(watcher.count, 4);
    close(ends[0]);
    close(ends[1]);
}

static void a_plain_file_is_always_ready(void **state)
{
    struct loop *loop = *state;
    const int file = open("/proc/self/exe", O_RDONLY);
    struct watcher watcher = {.watch.ready = note_ready};
    watch_start(loop, &watcher.watch, file, POLLIN);
    TURN_UNTIL(loop, watcher.count == 2);
    watch_stop(loop, &watcher.watch);
    close(file);
}

enum { WAKE_ROUNDS = 300 };

struct waker {
    struct loop *loop;
    atomic_int asked;
    int answers[2];
};

static void *wake_each_round(void *context)
{
    struct waker *waker = context;
    for (int round = 1; round <= WAKE_ROUNDS; round++) {
        waker->asked = round;
        loop_wake(waker->loop);
        char answer;
        CHECK(read(waker->answers[0], &answer, 1) == 1);
    }
    return NULL;
}

static void no_wake_is_lost(void **state)
{
    struct waker waker = {.loop = *state};
    assert_int_equal(pipe(waker.answers), 0);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, wake_each_round, &waker), 0);
    for (int round = 1; round <= WAKE_ROUNDS; round++) {
        TURN_UNTIL(waker.loop, waker.asked == round);
        assert_int_equal(write(waker.answers[1], "x", 1), 1);
    }
    pthread_join(thread, NULL);
    assert_in_range(rig_idle(waker.loop, 20 * MILLISECOND), 1, 3);
    close(waker.answers[0]);
    close(waker.answers[1]);
}

static void *use_and_close(void *context)
{
    rig_idle(context, MILLISECOND);
    loop_close(context);
    return context;
}

static void a_loop_may_be_opened_for_another_thread(void **state)
{
    struct loop *loop = rig_open((struct loop_options){0});
    pthread_t thread;
    void *result = NULL;
    assert_int_equal(pthread_create(&thread, NULL, use_and_close, loop), 0);
    pthread_join(thread, &result);
    assert_non_null(result);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        LOOP_TEST(tasks_run_once_in_order),
        LOOP_TEST(timers_fire_by_deadline_then_by_age),
        LOOP_TEST(a_timer_that_is_always_due_starves_nothing),
        LOOP_TEST(a_task_can_stop_the_loop_before_it_waits),
        LOOP_TEST(watches_are_level_triggered),
        LOOP_TEST(a_plain_file_is_always_ready),
        LOOP_TEST(no_wake_is_lost),
        LOOP_TEST(a_loop_may_be_opened_for_another_thread),
    };
    return rig_run(tests, COUNT_OF(tests));
}
