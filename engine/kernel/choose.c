/* Picks the back end of a real loop. */
#include <errno.h>
#include <stdlib.h>
#include <strings.h>

#include "engine/base/report.h"
#include "engine/kernel/kernel.h"

static int kind_from_environment(enum loop_kind *kind, struct error *error)
{
    const char *name = getenv("KEEL_IO");
    if (!name || !*name)
        return 0;
    if (strcasecmp(name, "io_uring") == 0)
        *kind = LOOP_IO_URING;
    else if (strcasecmp(name, "epoll") == 0)
        *kind = LOOP_EPOLL;
    else
        return fail(error, -EINVAL,
                    "KEEL_IO is \"%.64s\"; set it to io_uring or epoll, or unset it", name);
    return 0;
}

static int open_either(const struct loop_options *options, struct backend **backend,
                       struct error *error)
{
    static atomic_flag said = ATOMIC_FLAG_INIT;
    struct error refusal;
    if (uring_open(options, backend, &refusal) == 0)
        return 0;
    const int status = epoll_open(options, backend, error);
    if (status == 0 && !atomic_flag_test_and_set(&said))
        report(REPORT_WARNING, "using epoll: %s", refusal.message);
    return status;
}

int loop_open(const struct loop_options *options, struct loop **loop, struct error *error)
{
    struct loop_options chosen = options ? *options : (struct loop_options){0};
    int status = chosen.kind == LOOP_AUTOMATIC ? kind_from_environment(&chosen.kind, error) : 0;
    if (status < 0)
        return status;

    /* io_uring finishes a socket operation on the thread that submitted it. While that thread is
     * in an uninterruptible wait nothing is received, whichever thread has the loop by then. */
    if (options && options->kind == LOOP_AUTOMATIC && options->shared)
        chosen.kind = LOOP_EPOLL;

    struct backend *backend = NULL;
    if (chosen.kind == LOOP_IO_URING)
        status = uring_open(&chosen, &backend, error);
    else if (chosen.kind == LOOP_EPOLL)
        status = epoll_open(&chosen, &backend, error);
    else
        status = open_either(&chosen, &backend, error);
    if (status == 0)
        *loop = loop_open_on(backend);
    return status;
}
