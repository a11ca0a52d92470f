/* The C SDK's contract, in a process that is its own cluster. tests/e2e/ has the failures. */
#include <keel/actor.h>
#include <keel/log.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "engine/base/base.h"
#include "engine/io/internal.h"
#include "engine/kernel/kernel.h"
#include "runtime/sdk/c/internal.h"
#include "tests/scratch.h"
#include "tests/threads.h"
#include "tests/unit.h"

static char *directory;
static struct keel *keel;
static _Atomic uint64_t runs, releases;
static sem_t finished;

/* ---- The actor ---- */

static int echo(struct keel *self, struct keel_bytes argument)
{
    CHECK((uintptr_t)argument.data % _Alignof(max_align_t) == 0);
    runs++;
    return keel_return(self, argument);
}

static int append(struct keel *self, struct keel_bytes argument)
{
    uint64_t *next = keel_instance(self);
    uint64_t number;
    memcpy(&number, argument.data, sizeof number);
    CHECK(number == (*next)++);
    runs++;
    return 0;
}

static int change_mind(struct keel *self, struct keel_bytes argument)
{
    CHECK(keel_tail_call(self, keel_self(self), "absent", KEEL_NOTHING) == 0);
    return keel_returnf(self, "%s/%s/%0100d", (const char *)keel_context(self),
                        keel_method_name(self), 7);
}

static int fail_plainly(struct keel *self, struct keel_bytes argument)
{
    CHECK(keel_get(self, "absent", NULL) == -ENOENT); /* Handled, so not the cause. */
    return -EDOM;
}

/* Blocks until it has lost the loop, so that its next call moves it to another thread. */
static int check_errno(struct keel *self, struct keel_bytes argument)
{
    for (const pid_t first = gettid(); gettid() == first;) {
        errno = 0;
        (void)usleep(10000);
        CHECK(keel_sleep(self, 0) == 0);
        CHECK(close(-1) < 0 && errno == EBADF);
    }
    return 0;
}

static int refuse_to_serve(struct keel *self, struct keel_bytes argument)
{
    return keel_serve(keel_process(self));
}

static void release(void *instance)
{
    releases++;
}

static const struct keel_method methods[] = {
    {"echo", echo},
    {"append", append},
    {"change_mind", change_mind},
    {"fail_plainly", fail_plainly},
    {"check_errno", check_errno},
    {"serve", refuse_to_serve},
    {0},
};

static const struct keel_type type = {
    .size = sizeof type,
    .name = "T",
    .methods = methods,
    .instance_bytes = sizeof(uint64_t),
    .release = release,
    .context = "context",
};

/* ---- The fixture ---- */

static int open_hosting(const struct keel_type *first, const struct keel_type *second)
{
    const struct keel_log_options node = {.size = sizeof node,
                                          .directory = directory,
                                          .durability = KEEL_LOG_REPLICATED,
                                          .segment_bytes = MIB};
    const struct keel_type *types[] = {first, second, NULL};
    const struct keel_options options = {.size = sizeof options, .types = types, .node = &node};
    return keel_open(&options, &keel);
}

static int set_up(void **state)
{
    directory = scratch_make();
    runs = releases = 0;
    CHECK(sem_init(&finished, 0, 0) == 0 && setenv("KEEL_STORE", "log", 1) == 0);
    return open_hosting(&type, NULL);
}

static void close_keel(void)
{
    keel_close(keel);
    keel = NULL;
}

static int tear_down(void **state)
{
    close_keel();
    scratch_remove(directory);
    return 0;
}

static int call(const char *method, struct keel_bytes *result)
{
    return keel_call(keel, keel_actor("T", "a"), method, KEEL_NOTHING, result);
}

/* ---- Tests ---- */

static void results_are_terminated_and_empty_after_a_failure(void **state)
{
    struct keel_bytes result;
    assert_int_equal(keel_call(keel, keel_actor("T", ""), "echo", keel_data("a\0b", 3), &result),
                     0);
    assert_int_equal(result.size, 3);
    assert_memory_equal(result.data, "a\0b", 4);
    keel_free(&result);
    keel_free(&result);

    assert_int_equal(call("change_mind", &result), 0);
    assert_int_equal(result.size, strlen("context/change_mind/") + 100);
    keel_free(&result);

    assert_int_equal(call("fail_plainly", &result), -EREMOTEIO);
    assert_string_equal(result.data, "");
    assert_string_equal(keel_error(), strerror(EDOM));
    assert_int_equal(call("serve", NULL), -EREMOTEIO);
    assert_contains(keel_error(), "cannot be called from a method");
}

static void errno_follows_a_method_to_its_next_thread(void **state)
{
    assert_int_equal(call("check_errno", NULL), 0);
}

static void state_outlives_the_process_and_instances_do_not(void **state)
{
    const struct keel_change change = {.key = "k", .value = keel_text("kept")};
    assert_int_equal(keel_state_update(keel, keel_actor("T", "a"), &change, 1, KEEL_NO_WAIT), 0);
    assert_int_equal(call("echo", NULL), 0);
    close_keel();
    assert_int_equal(releases, 1);

    struct keel_bytes value;
    assert_int_equal(open_hosting(&type, NULL), 0);
    assert_int_equal(keel_state_get(keel, keel_actor("T", "a"), NULL, "k", &value), 0);
    assert_string_equal(value.data, "kept");
    keel_free(&value);
}

enum { THREADS = 4, CALLS = 300 };

static void *call_from_thread(void *id)
{
    for (uint64_t i = 0; i < CALLS; i++) {
        const struct keel_bytes number = keel_data(&i, sizeof i);
        if (i % 3 == 0)
            keel_tell_async(keel, keel_actor("T", id), "append", number, NULL, NULL, NULL);
        else if (i % 3 == 1)
            keel_call_async(keel, keel_actor("T", id), "append", number, NULL, NULL, NULL);
        else
            CHECK(keel_call(keel, keel_actor("T", id), "append", number, NULL) == 0);
    }
    return NULL;
}

/* Without a pause, so that small calls fill bundles and large ones come between. */
static void *post_from_thread(void *id)
{
    enum { LARGE_BYTES = 40000 };
    char *argument = must_calloc(1, LARGE_BYTES);
    for (uint64_t i = 0; i < CALLS; i++) {
        memcpy(argument, &i, sizeof i);
        const struct keel_bytes number = keel_data(argument, i % 50 == 7 ? LARGE_BYTES : 1000);
        if (i + 1 < CALLS)
            keel_tell_async(keel, keel_actor("T", id), "append", number, NULL, NULL, NULL);
        else
            CHECK(keel_call(keel, keel_actor("T", id), "append", number, NULL) == 0);
    }
    free(argument);
    return NULL;
}

static void run_threads(void *(*body)(void *id))
{
    static char ids[THREADS][2] = {"a", "b", "c", "d"};
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, body, ids[i]), 0);
    for (int i = 0; i < THREADS; i++)
        assert_int_equal(pthread_join(threads[i], NULL), 0);
    assert_int_equal(runs, THREADS * CALLS);
}

static void the_calls_of_each_thread_start_in_order(void **state)
{
    run_threads(call_from_thread);
}

static void small_and_large_calls_that_threads_post_keep_their_order(void **state)
{
    run_threads(post_from_thread);
}

static void note_status(void *context, int status, struct keel_bytes result)
{
    CHECK((status < 0) == (result.size > 0));
    *(int *)context = status;
    CHECK(sem_post(&finished) == 0);
}

/* More than the session's window and the threads' allowance together. */
static void n7_closing_sends_the_tells_that_were_waiting_for_credit(void **state)
{
    enum { TELLS = 400, BYTES = 128 * 1024 };
    char *argument = must_calloc(1, BYTES);
    for (uint64_t i = 0; i < TELLS; i++) {
        memcpy(argument, &i, sizeof i);
        keel_tell_async(keel, keel_actor("Later", "a"), "append", keel_data(argument, BYTES), NULL,
                        NULL, NULL);
    }
    free(argument);
    close_keel();

    struct keel_type later = type;
    later.name = "Later";
    assert_int_equal(open_hosting(&later, NULL), 0);
    assert_int_equal(keel_call(keel, keel_actor("Later", "a"), "echo", KEEL_NOTHING, NULL), 0);
    assert_int_equal(runs, TELLS + 1);
}

static void call_onward(void *context, int status, struct keel_bytes result)
{
    CHECK(status == 0 && keel_call(keel, keel_actor("T", "b"), "echo", result, NULL) == 0);
    keel_tell_async(keel, keel_actor("T", "c"), "echo", result, NULL, note_status, context);
}

static void every_callback_runs_once_and_may_block(void **state)
{
    int status = 1;
    keel_call_async(keel, keel_actor("T", "a"), "echo", keel_text("x"), NULL, call_onward, &status);
    take(&finished);
    assert_int_equal(status, 0);

    keel_call_async(keel, keel_actor("", "a"), "echo", KEEL_NOTHING, NULL, note_status, &status);
    take(&finished);
    assert_int_equal(status, -EINVAL);

    status = 1;
    keel_tell_async(keel, keel_actor("T", "a"), "echo", KEEL_NOTHING,
                    &(struct keel_call_options){0}, note_status, &status);
    take(&finished);
    assert_int_equal(status, -EINVAL);

    keel_call_async(keel, keel_actor("Nobody", "a"), "m", KEEL_NOTHING, NULL, note_status, &status);
    keel_start(keel, keel_actor("Nobody", "b"), "m", KEEL_NOTHING, NULL);
    close_keel();
    assert_int_equal(status, -ESHUTDOWN);
}

static void sleep_for_ever(struct keel *handle, void *context)
{
    CHECK(keel_call(handle, keel_actor("T", "a"), "echo", KEEL_NOTHING, NULL) == 0);
    CHECK(sem_post(&finished) == 0);
    *(int *)context = keel_sleep(handle, KEEL_FOREVER);
}

static void a_drain_ends_serving_and_wakes_tasks(void **state)
{
    int status = 0;
    keel_spawn(keel, sleep_for_ever, &status);
    take(&finished);
    keel_drain(keel);
    assert_int_equal(keel_serve(keel), 0);
    assert_int_equal(call("echo", NULL), -ESHUTDOWN);
    assert_true(keel_preempted(keel));
    close_keel();
    assert_int_equal(status, -ESHUTDOWN);
}

static void structs_of_other_versions_are_read_as_far_as_they_are_known(void **state)
{
    struct {
        struct keel_call_options known;
        uint64_t later;
    } options = {.known.size = sizeof options};
    const struct keel_ref actor = keel_actor("T", "a");
    assert_int_equal(keel_call_with(keel, actor, "echo", KEEL_NOTHING, &options.known, NULL), 0);
    options.later = 1;
    assert_int_equal(keel_tell_with(keel, actor, "echo", KEEL_NOTHING, &options.known), -EINVAL);
    assert_contains(keel_error(), "upgrade");
    options.known.size = offsetof(struct keel_call_options, timeout_ms);
    assert_int_equal(keel_tell_with(keel, actor, "echo", KEEL_NOTHING, &options.known), 0);
    assert_int_equal(keel_state_update(keel, actor, NULL, 0, 2), -EINVAL);
    assert_int_equal(keel_state_update(keel, actor, &(struct keel_change){.kind = 9}, 1, 0),
                     -EINVAL);
}

static void mistakes_in_the_types_are_named(void **state)
{
    static const struct keel_method twice[] = {{"m", echo}, {"m", echo}, {0}};
    static const struct keel_method empty[] = {{"m", NULL}, {0}};
    static const struct {
        struct keel_type type;
        const char *message;
    } cases[] = {
        {{.name = "U", .methods = methods}, "sizeof(struct keel_type)"},
        {{.size = sizeof type, .name = "U"}, "needs a name and methods"},
        {{.size = sizeof type, .name = "T", .methods = methods}, "T is listed twice"},
        {{.size = sizeof type, .name = "U", .methods = twice}, "U.m is listed twice"},
        {{.size = sizeof type, .name = "U", .methods = empty}, "U.m has no function"},
        {{.size = sizeof type,
          .name = "U",
          .methods = methods,
          .service = true,
          .release = release},
         "U is a service"},
        {{sizeof type, "U", methods, .atomic_methods = methods}, "is listed twice"},
        {{sizeof type, "U", methods, .pipelined = true}, "set `atomic`"},
        {{sizeof type, "U", methods, .retries = 3}, "set `atomic`"},
        {{sizeof type, "U", methods, .service = true, .atomic = true, .pipelined = true},
         "no queue"},
        {{sizeof type, "U", methods, .atomic = true, .retry_delay_ms = 2, .retry_delay_max_ms = 1},
         "is less than"},
    };
    close_keel();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        assert_int_equal(open_hosting(&type, &cases[i].type), -EINVAL);
        assert_null(keel);
        assert_contains(keel_error(), cases[i].message);
    }
}

/* ---- A stack whose outermost method has lost its process ---- */

static int activate_slowly(struct keel *self)
{
    const int status = keel_sleep(self, 50);
    *(uint64_t *)keel_instance(self) = 1;
    return status;
}

/* Its first attempt lasts as long as its process. */
static int fan_out(struct keel *self, struct keel_bytes argument)
{
    if (keel_attempt(self) > 1)
        return 0;
    keel_start(self, keel_actor("Fan", "a"), "branch", KEEL_NOTHING, NULL);
    keel_start(self, keel_actor("Fan", "a"), "branch", KEEL_NOTHING, NULL);
    return keel_sleep(self, KEEL_FOREVER);
}

static int branch(struct keel *self, struct keel_bytes argument)
{
    if (keel_attempt(self) > 1) {
        runs += *(uint64_t *)keel_instance(self);
        return 0;
    }
    CHECK(write(*(int *)keel_context(self), "", 1) == 1);
    return keel_sleep(self, KEEL_FOREVER);
}

static void a7_callbacks_that_are_retried_together_wait_for_the_activation(void **state)
{
    static const struct keel_method fanning[] = {{"main", fan_out}, {"branch", branch}, {0}};
    int started[2];
    const struct keel_type fan = {.size = sizeof fan,
                                  .name = "Fan",
                                  .methods = fanning,
                                  .activate = activate_slowly,
                                  .instance_bytes = sizeof(uint64_t),
                                  .context = &started[1]};
    close_keel();
    assert_int_equal(pipe(started), 0);
    const pid_t child = fork();
    if (child == 0) {
        char byte;
        CHECK(open_hosting(&fan, NULL) == 0);
        CHECK(keel_tell(keel, keel_actor("Fan", "a"), "main", KEEL_NOTHING) == 0);
        CHECK(read(started[0], &byte, 1) == 1 && read(started[0], &byte, 1) == 1);
        _exit(0);
    }
    int status = 1;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    assert_int_equal(close(started[0]) | close(started[1]), 0);

    assert_int_equal(open_hosting(&fan, NULL), 0);
    assert_int_equal(keel_call(keel, keel_actor("Fan", "a"), "absent", KEEL_NOTHING, NULL),
                     -EREMOTEIO);
    assert_int_equal(runs, 2);
}

/* ---- More waiting callers than there are fibers for new work ---- */

enum { CROWD = FIBERS_FOR_NEW_WORK + 10 };

static void call_from_task(struct keel *handle, void *context)
{
    CHECK(call("echo", NULL) == 0 && sem_post(&finished) == 0);
}

static void spawn_crowd(struct keel *handle, void *context)
{
    for (int i = 0; i < CROWD; i++)
        keel_spawn(handle, call_from_task, NULL);
}

static void a8_tasks_leave_fibers_for_the_methods_that_they_call(void **state)
{
    keel_spawn(keel, spawn_crowd, NULL);
    for (int i = 0; i < CROWD; i++)
        take(&finished);
    assert_int_equal(runs, CROWD);
}

static _Atomic bool gate_open;

static int pass_gate(struct keel *self, struct keel_bytes argument)
{
    while (!gate_open)
        CHECK(keel_sleep(self, 10) == 0);
    return 0;
}

static int call_after_gate(struct keel *self, struct keel_bytes argument)
{
    CHECK(keel_call(self, keel_actor("Crowd", "gate"), "gate", KEEL_NOTHING, NULL) == 0);
    return keel_call(self, keel_actor("T", "a"), "echo", KEEL_NOTHING, NULL);
}

static void count_success(void *context, int status, struct keel_bytes result)
{
    CHECK(status == 0 && sem_post(&finished) == 0);
}

static void
a8_a_lock_holder_gets_a_fiber_when_the_methods_that_have_them_need_its_lock(void **state)
{
    static const struct keel_method crowding[] = {
        {"gate", pass_gate}, {"main", call_after_gate}, {0}};
    const struct keel_type crowd = {.size = sizeof crowd, .name = "Crowd", .methods = crowding};
    close_keel();
    assert_int_equal(open_hosting(&type, &crowd), 0);
    for (int i = 0; i < CROWD; i++) {
        char id[16];
        (void)snprintf(id, sizeof id, "%d", i);
        keel_call_async(keel, keel_actor("Crowd", id), "main", KEEL_NOTHING, NULL, count_success,
                        NULL);
    }
    assert_int_equal(keel_tell(keel, keel_actor("T", "a"), "echo", KEEL_NOTHING), 0);
    gate_open = true;
    for (int i = 0; i < CROWD; i++)
        take(&finished);
    assert_int_equal(runs, CROWD + 1);
}

static void a_process_with_a_node_polls_as_that_node_is_told_to(void **state)
{
    close_keel();
    assert_int_equal(setenv("KEEL_BUSY_POLL", "soon", 1), 0);
    assert_int_equal(open_hosting(&type, NULL), -EINVAL);
    assert_contains(keel_error(), "KEEL_BUSY_POLL");

    assert_int_equal(setenv("KEEL_BUSY_POLL", "1ms", 1), 0);
    assert_int_equal(open_hosting(&type, NULL), 0);
    assert_int_equal(kernel_of(loop_backend(keel->process->loop))->busy_poll.window, MILLISECOND);
    close_keel();
    assert_int_equal(unsetenv("KEEL_BUSY_POLL"), 0);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(results_are_terminated_and_empty_after_a_failure),
        TEST(errno_follows_a_method_to_its_next_thread),
        TEST(state_outlives_the_process_and_instances_do_not),
        TEST(the_calls_of_each_thread_start_in_order),
        TEST(small_and_large_calls_that_threads_post_keep_their_order),
        TEST(n7_closing_sends_the_tells_that_were_waiting_for_credit),
        TEST(every_callback_runs_once_and_may_block),
        TEST(a_drain_ends_serving_and_wakes_tasks),
        TEST(structs_of_other_versions_are_read_as_far_as_they_are_known),
        TEST(mistakes_in_the_types_are_named),
        TEST(a7_callbacks_that_are_retried_together_wait_for_the_activation),
        TEST(a8_tasks_leave_fibers_for_the_methods_that_they_call),
        TEST(a8_a_lock_holder_gets_a_fiber_when_the_methods_that_have_them_need_its_lock),
        TEST(a_process_with_a_node_polls_as_that_node_is_told_to),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
