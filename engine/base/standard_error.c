#include "engine/base/standard_error.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { STACK_BYTES = 256 << 10, PATIENCE_SECONDS = 1 };

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t shortened;
    bool has_writer;
    size_t size;
    char text[STANDARD_ERROR_QUEUE_BYTES];
} queue = {.mutex = PTHREAD_MUTEX_INITIALIZER, .shortened = PTHREAD_COND_INITIALIZER};

/* Text that nobody will ever take is dropped. */
static void write_all(const char *text, size_t size)
{
    while (size > 0) {
        const ssize_t written = write(STDERR_FILENO, text, size);
        if (written > 0) {
            text += written;
            size -= (size_t)written;
        } else if (written < 0 && errno == EAGAIN) {
            poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, -1);
        } else if (written == 0 || errno != EINTR) {
            return;
        }
    }
}

/* As many lines as a pipe takes in one piece, so that those of other processes never split one. */
static size_t next_write_bytes(void)
{
    const char *end = memrchr(queue.text, '\n', queue.size < PIPE_BUF ? queue.size : PIPE_BUF);
    if (!end)
        end = memchr(queue.text, '\n', queue.size);
    return end ? (size_t)(end - queue.text) + 1 : queue.size;
}

static void shorten(size_t size)
{
    queue.size -= size;
    memmove(queue.text, queue.text + size, queue.size);
    pthread_cond_broadcast(&queue.shortened);
}

/* Others only append, so the front of the queue is read without the mutex. */
static void *write_queue(void *unused)
{
    pthread_mutex_lock(&queue.mutex);
    while (queue.size > 0) {
        const size_t size = next_write_bytes();
        pthread_mutex_unlock(&queue.mutex);
        write_all(queue.text, size);
        pthread_mutex_lock(&queue.mutex);
        shorten(size);
    }
    queue.has_writer = false;
    pthread_mutex_unlock(&queue.mutex);
    return NULL;
}

/* It takes no signals, which belong to the program. If it cannot start, the next line tries. */
static void start_writer(void)
{
    sigset_t all, former;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &former);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_t thread;
    queue.has_writer = pthread_create(&thread, &attributes, write_queue, NULL) == 0;
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &former, NULL);
}

/* The lines are the parent's to write, and its threads are not here. */
static void forget_after_fork(void)
{
    pthread_mutex_init(&queue.mutex, NULL);
    pthread_cond_init(&queue.shortened, NULL);
    queue.has_writer = false;
    queue.size = 0;
}

static void watch_process(void)
{
    pthread_atfork(NULL, NULL, forget_after_fork);
}

bool standard_error_put(const void *lines, size_t size)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, watch_process);
    pthread_mutex_lock(&queue.mutex);
    const bool fits = size <= sizeof queue.text - queue.size;
    if (fits) {
        memcpy(queue.text + queue.size, lines, size);
        queue.size += size;
    }
    if (!queue.has_writer)
        start_writer();
    pthread_mutex_unlock(&queue.mutex);
    return fits;
}

static bool await_progress(void)
{
    struct timespec deadline;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    deadline.tv_sec += PATIENCE_SECONDS;
    return pthread_cond_clockwait(&queue.shortened, &queue.mutex, CLOCK_MONOTONIC, &deadline) == 0;
}

/* As a destructor it runs after the program's own exit handlers, which may report too. */
__attribute__((destructor)) void standard_error_flush(void)
{
    pthread_mutex_lock(&queue.mutex);
    while (queue.has_writer && queue.size > 0 && await_progress()) {
    }
    /* A process that is out of memory or of threads has no writer, and must still say so. */
    struct pollfd output = {.fd = STDERR_FILENO, .events = POLLOUT};
    while (!queue.has_writer && queue.size > 0 && poll(&output, 1, PATIENCE_SECONDS * 1000) > 0) {
        const size_t size = next_write_bytes();
        write_all(queue.text, size);
        shorten(size);
    }
    pthread_mutex_unlock(&queue.mutex);
}

void standard_error_abort(const char *line)
{
    standard_error_put(line, strlen(line));
    standard_error_flush();
    abort();
}
