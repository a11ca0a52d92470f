/* What becomes of a pool's threads when it is closed. */
#include "engine/kernel/pool.h"

#include <pthread.h>
#include <semaphore.h>

#include "tests/threads.h"
#include "tests/unit.h"

static pthread_key_t farewell;
static sem_t started, released, departed;

static void depart(void *unused)
{
    CHECK(sem_post(&departed) == 0);
}

static void mark_thread(struct pool_job *job)
{
    CHECK(pthread_setspecific(farewell, &departed) == 0);
}

static void get_stuck(struct pool_job *job)
{
    mark_thread(job);
    CHECK(sem_post(&started) == 0);
    take(&released);
}

static void ignore_wake(struct backend *backend)
{
}

static struct backend backend = {.calls = &(const struct backend_calls){.wake = ignore_wake}};

static struct pool_job *submit(struct pool *pool, void (*run)(struct pool_job *job))
{
    struct pool_job *job = NEW(struct pool_job);
    job->run = run;
    pool_submit(pool, job);
    return job;
}

static void no_thread_outlives_its_pool(void **state)
{
    for (int i = 0; i < 100; i++) {
        struct pool *pool = pool_open(&backend, 2);
        pool_settle(pool, submit(pool, mark_thread));
        pool_close(pool);
        assert_int_equal(sem_trywait(&departed), 0);
    }
}

static void closing_waits_for_all_threads_but_one_that_is_stuck(void **state)
{
    struct pool *pool = pool_open(&backend, 2);
    struct pool_job *stuck = submit(pool, get_stuck);
    take(&started);
    pool_abandon(pool, stuck);
    pool_settle(pool, submit(pool, mark_thread));
    pool_close(pool);
    assert_int_equal(sem_trywait(&departed), 0);
    assert_int_equal(sem_trywait(&departed), -1);

    CHECK(sem_post(&released) == 0);
    take(&departed);
}

int main(void)
{
    CHECK(pthread_key_create(&farewell, depart) == 0);
    CHECK((sem_init(&started, 0, 0) | sem_init(&released, 0, 0) | sem_init(&departed, 0, 0)) == 0);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_thread_outlives_its_pool),
        cmocka_unit_test(closing_waits_for_all_threads_but_one_that_is_stuck),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
