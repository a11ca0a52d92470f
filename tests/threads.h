/* For tests that wait for other threads. */
#ifndef KEEL_TESTS_THREADS_H
#define KEEL_TESTS_THREADS_H

#include <errno.h>
#include <semaphore.h>

#include "engine/base/base.h"

static inline void take(sem_t *semaphore)
{
    while (sem_wait(semaphore) != 0)
        CHECK(errno == EINTR);
}

#endif
