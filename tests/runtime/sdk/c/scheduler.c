/* Fibers and the scheduler, on a real loop and real threads. cmocka's assertions belong to the main
 * thread, so the others use CHECK(). */
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#include "runtime/sdk/c/fiber.h"
#include "runtime/sdk/c/scheduler.h"
#include "tests/threads.h"
#include "tests/unit.h"

static struct loop *loop;
static struct scheduler *scheduler;

static void open_with(size_t threads_max)
{
    const struct scheduler_options options = {.stack_bytes = 64 * KIB, .threads_max = threads_max};
    assert_int_equal(loop_open(&(struct loop_options){.shared = true}, &loop, NULL), 0);
    assert_int_equal(scheduler_open(loop, &options, &scheduler, NULL), 0);
}

static void close_all(void)
{
    scheduler_close(scheduler);
    loop_close(loop);
}

/* ---- An action that lasts one turn of the loop ---- */

struct trip {
    struct loop_action action;
    struct timer timer;
    pid_t turned_by;
};

static uint64_t trips; /* Not atomic: only the loop's holder counts. */

static void end_trip(struct timer *timer)
{
    struct trip *trip = CONTAINER_OF(timer, struct trip, timer);
    trip->turned_by = gettid();
    trips++;
    loop_action_finish(scheduler, &trip->action);
}

static void start_trip(struct loop_action *action)
{
    timer_start(loop, &CONTAINER_OF(action, struct trip, action)->timer, 0);
}

static pid_t make_trip(void)
{
    struct trip trip = {.action.start = start_trip, .timer.fire = end_trip};
    scheduler_perform(scheduler, &trip.action);
    return trip.turned_by;
}

/* ---- A function on a fiber ---- */

struct process_action {
    struct loop_action action;
    struct fiber_work work;
    void (*run)(void);
};

static void run_chore(struct fiber_work *work, struct pooled_fiber *pooled)
{
    struct process_action *process_action = CONTAINER_OF(work, struct process_action, work);
    fiber_lend_loop(pooled);
    process_action->run();
    fiber_hold_loop(pooled);
    free(process_action);
}

static void start_chore(struct loop_action *action)
{
    scheduler_spawn(scheduler, &CONTAINER_OF(action, struct process_action, action)->work);
}

static void spawn_work(void (*run)(void), struct fiber_work work)
{
    struct process_action *process_action = NEW(struct process_action);
    work.run = run_chore;
    *process_action =
        (struct process_action){.action.start = start_chore, .work = work, .run = run};
    scheduler_post(scheduler, &process_action->action);
}

static void spawn(void (*run)(void))
{
    spawn_work(run, (struct fiber_work){0});
}

/* ---- Fibers alone ---- */

struct counter {
    struct fiber fiber;
    uint64_t integer;
    double real;
};

static void count(struct fiber *fiber)
{
    struct counter *counter = CONTAINER_OF(fiber, struct counter, fiber);
    CHECK((uintptr_t)__builtin_frame_address(0) % 16 == 0);
    double real = 0.5;
    for (uint64_t integer = 1;; integer++) {
        counter->integer = integer;
        counter->real = real;
        fiber_suspend(fiber);
        real *= 2;
    }
}

static void *resume(void *fiber)
{
    fiber_resume(fiber);
    return NULL;
}

static void a_fiber_keeps_its_variables_across_threads(void **state)
{
    struct counter counter;
    assert_int_equal(fiber_create(&counter.fiber, 1, count), 0);
    for (uint64_t i = 1; i <= 20; i += 2) {
        fiber_resume(&counter.fiber);
        assert_int_equal(counter.integer, i);
        pthread_t thread;
        assert_int_equal(pthread_create(&thread, NULL, resume, &counter.fiber), 0);
        assert_int_equal(pthread_join(thread, NULL), 0);
        assert_int_equal((uint64_t)counter.real, UINT64_C(1) << (i - 1));
    }
    fiber_destroy(&counter.fiber);
}

static void a_guard_lies_below_the_stack(void **state)
{
    struct counter counter;
    int ends[2];
    assert_int_equal(fiber_create(&counter.fiber, 1, count), 0);
    assert_int_equal(pipe(ends), 0);
    const char *lowest = counter.fiber.own.stack;
    assert_int_equal(write(ends[1], lowest, 1), 1);
    assert_int_equal(write(ends[1], lowest - 1, 1), -1);
    assert_int_equal(errno, EFAULT);
    assert_int_equal(close(ends[0]) | close(ends[1]), 0);
    fiber_destroy(&counter.fiber);
}

/* ---- Who holds the loop ---- */

struct alarm {
    struct loop_action action;
    struct timer timer;
    sem_t rang;
};

static void ring(struct timer *timer)
{
    CHECK(sem_post(&CONTAINER_OF(timer, struct alarm, timer)->rang) == 0);
}

static void set_alarm(struct loop_action *action)
{
    timer_start(loop, &CONTAINER_OF(action, struct alarm, action)->timer, 0);
    loop_action_finish(scheduler, action);
}

static void a_calling_thread_turns_the_loop_and_a_worker_does_in_between(void **state)
{
    open_with(4);
    for (int round = 0; round < 3; round++) {
        while (make_trip() != gettid())
            continue;
        struct alarm alarm = {.action.start = set_alarm, .timer.fire = ring};
        assert_int_equal(sem_init(&alarm.rang, 0, 0), 0);
        scheduler_perform(scheduler, &alarm.action);
        take(&alarm.rang);
    }
    close_all();
}

static sem_t blocked, released;
static _Atomic size_t blocking, blocking_most, moved;

static void block(void)
{
    const pid_t before = gettid();
    CHECK(before != getpid()); /* Never on the thread of a caller. */
    const size_t now = ++blocking;
    size_t most = blocking_most;
    while (now > most && !atomic_compare_exchange_weak(&blocking_most, &most, now))
        continue;
    CHECK(sem_post(&blocked) == 0);
    take(&released);
    blocking--;
    make_trip();
    moved += gettid() != before;
}

static void blocked_fibers_keep_their_threads_up_to_the_limit(void **state)
{
    enum { THREADS = 5, FIBERS = 8 };
    assert_int_equal(sem_init(&blocked, 0, 0) | sem_init(&released, 0, 0), 0);
    open_with(THREADS);
    for (int i = 0; i < FIBERS; i++)
        spawn(block);
    for (int i = 0; i < THREADS; i++)
        take(&blocked);
    for (int i = 0; i < 100; i++)
        make_trip();
    assert_int_equal(blocking, THREADS);
    for (int i = 0; i < FIBERS; i++)
        assert_int_equal(sem_post(&released), 0);
    close_all();
    assert_int_equal(blocking_most, THREADS);
    assert_true(moved > 0);
}

static _Atomic bool enough;

static void spawn_again(void)
{
    if (!enough)
        spawn(spawn_again);
}

static void endless_short_work_leaves_the_loop_its_turns(void **state)
{
    open_with(4);
    spawn(spawn_again);
    for (int i = 0; i < 10; i++)
        make_trip();
    enough = true;
    close_all();
}

static struct fiber_work lump[1024];
static size_t lump_run, lump_run_at_first_turn;

static void run_part_of_lump(struct fiber_work *work, struct pooled_fiber *pooled)
{
    lump_run++;
}

static void note_first_turn(struct task *task)
{
    lump_run_at_first_turn = lump_run;
}

static void spawn_lump(struct loop_action *action)
{
    static struct task sending = {.run = note_first_turn};
    for (size_t i = 0; i < COUNT_OF(lump); i++) {
        lump[i].run = run_part_of_lump;
        scheduler_spawn(scheduler, &lump[i]);
    }
    loop_defer(loop, &sending);
}

static void a_backlog_is_answered_in_slices(void **state)
{
    struct loop_action action = {.start = spawn_lump};
    open_with(4);
    scheduler_post(scheduler, &action);
    close_all();
    assert_int_equal(lump_run, COUNT_OF(lump));
    assert_in_range(lump_run_at_first_turn, 1, COUNT_OF(lump) / 4);
}

enum { ROUNDS = 3000, CALLERS = 4 };

static void trip_and_dawdle(void)
{
    static _Atomic unsigned runs;
    make_trip();
    if (++runs % 100 == 0)
        (void)usleep(5000);
    make_trip();
}

/* Fibers come in bursts, so that the loop keeps passing between callers and workers. */
static void *call_repeatedly(void *unused)
{
    for (int i = 0; i < ROUNDS; i++) {
        make_trip();
        if (i % 500 < 50)
            spawn(trip_and_dawdle);
    }
    return NULL;
}

static void no_action_is_lost_as_the_loop_changes_hands(void **state)
{
    open_with(3);
    trips = 0;
    pthread_t callers[CALLERS];
    for (int i = 0; i < CALLERS; i++)
        assert_int_equal(pthread_create(&callers[i], NULL, call_repeatedly, NULL), 0);
    for (int i = 0; i < CALLERS; i++)
        assert_int_equal(pthread_join(callers[i], NULL), 0);
    close_all();
    assert_int_equal(trips, CALLERS * (ROUNDS + ROUNDS / 10 * 2));
}

static void start_demanding(struct loop_action *action)
{
    scheduler_demand(scheduler, +1);
    loop_action_finish(scheduler, action);
}

static void finish_at_once(struct loop_action *action)
{
    loop_action_finish(scheduler, action);
}

/* With no timer to rescue it, one lost wake-up hangs this. */
static void a_sleeping_worker_hears_of_every_action(void **state)
{
    open_with(1);
    scheduler_perform(scheduler, &(struct loop_action){.start = start_demanding});
    for (int i = 0; i < 20000; i++) {
        struct loop_action action = {.start = finish_at_once};
        scheduler_perform(scheduler, &action);
        assert_true(action.finished);
    }
    close_all();
}

/* ---- Running out of fibers ---- */

static struct list parked; /* Only the holder touches these. */
static size_t parked_count, refusals;
static bool parking;

struct parked {
    struct loop_action action;
    struct list link;
};

static void start_parking(struct loop_action *action)
{
    if (++parked_count == FIBERS_MAX)
        CHECK(sem_post(&blocked) == 0);
    if (parking)
        list_append(&parked, &CONTAINER_OF(action, struct parked, action)->link);
    else
        loop_action_finish(scheduler, action);
}

static void park(void)
{
    struct parked self = {.action.start = start_parking};
    scheduler_perform(scheduler, &self.action);
}

static void refuse(struct fiber_work *work)
{
    refusals++;
    free(CONTAINER_OF(work, struct process_action, work));
    CHECK(sem_post(&blocked) == 0);
}

static void unpark(struct loop_action *action)
{
    CHECK(parked_count == FIBERS_MAX);
    parking = false;
    for (struct list *link; (link = list_pop(&parked));)
        loop_action_finish(scheduler, &CONTAINER_OF(link, struct parked, link)->action);
    loop_action_finish(scheduler, action);
}

static void a8_new_work_leaves_fibers_for_the_work_that_it_awaits(void **state)
{
    enum { EXTRA = 10 };
    assert_int_equal(sem_init(&blocked, 0, 0), 0);
    list_init(&parked);
    parking = true;
    open_with(1);
    for (int i = 0; i < FIBERS_FOR_NEW_WORK + EXTRA; i++)
        spawn(park);
    for (int i = 0; i < FIBERS_MAX - FIBERS_FOR_NEW_WORK + EXTRA; i++)
        spawn_work(park, (struct fiber_work){.method = true, .awaited = true});
    spawn_work(park, (struct fiber_work){.method = true, .awaited = true, .refuse = refuse});
    take(&blocked); /* The refusal and the last parking, which a takeover may delay. */
    take(&blocked);
    scheduler_perform(scheduler, &(struct loop_action){.start = unpark});
    close_all();
    assert_int_equal(parked_count, FIBERS_MAX + 2 * EXTRA);
    assert_int_equal(refusals, 1);
}

static struct fiber_work lined_up[3];
static const struct fiber_work *seen_ready[COUNT_OF(lined_up) + 1];

static void do_nothing(struct fiber_work *work, struct pooled_fiber *pooled)
{
}

static void line_up_and_look(struct loop_action *action)
{
    for (size_t i = 0; i < COUNT_OF(lined_up); i++) {
        lined_up[i].run = do_nothing;
        scheduler_spawn(scheduler, &lined_up[i]);
    }
    for (size_t i = 0; i < COUNT_OF(seen_ready); i++)
        seen_ready[i] = scheduler_next_ready(scheduler, i ? seen_ready[i - 1] : NULL);
    loop_action_finish(scheduler, action);
}

static void ready_work_can_be_looked_at_in_order(void **state)
{
    open_with(1);
    scheduler_perform(scheduler, &(struct loop_action){.start = line_up_and_look});
    close_all();
    for (size_t i = 0; i < COUNT_OF(lined_up); i++)
        assert_ptr_equal(seen_ready[i], &lined_up[i]);
    assert_null(seen_ready[COUNT_OF(lined_up)]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_fiber_keeps_its_variables_across_threads),
        cmocka_unit_test(a_guard_lies_below_the_stack),
        cmocka_unit_test(a_calling_thread_turns_the_loop_and_a_worker_does_in_between),
        cmocka_unit_test(blocked_fibers_keep_their_threads_up_to_the_limit),
        cmocka_unit_test(endless_short_work_leaves_the_loop_its_turns),
        cmocka_unit_test(a_backlog_is_answered_in_slices),
        cmocka_unit_test(no_action_is_lost_as_the_loop_changes_hands),
        cmocka_unit_test(a_sleeping_worker_hears_of_every_action),
        cmocka_unit_test(a8_new_work_leaves_fibers_for_the_work_that_it_awaits),
        cmocka_unit_test(ready_work_can_be_looked_at_in_order),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
