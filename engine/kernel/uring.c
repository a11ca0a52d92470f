#include "engine/kernel/uring.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>

#include "engine/kernel/dial.h"
#include "engine/kernel/disk.h"

/* `user_data` is 0 for a cancellation, a `struct file_op` with this bit set, or a request. */
#define FILE_TAG UINT64_C(1)

static void *pointer_in(uint64_t user_data)
{
    return (void *)(uintptr_t)(user_data & ~FILE_TAG); /* NOLINT(performance-no-int-to-ptr) */
}

static void add_completion(struct uring *uring, struct uring_request *request, int result,
                           unsigned flags)
{
    list_remove(&request->quiet_link);
    uring->completions = must_grow(uring->completions, &uring->completion_capacity,
                                   uring->completion_count + 1, sizeof(struct uring_completion));
    uring->completions[uring->completion_count++] =
        (struct uring_completion){request, result, flags};
}

static void empty_ring(struct uring *uring)
{
    unsigned head, count = 0;
    const struct io_uring_cqe *entry;
    io_uring_for_each_cqe(&uring->ring, head, entry)
    {
        count++;
        if (entry->user_data & FILE_TAG) {
            struct file_op *op = pointer_in(entry->user_data);
            op->result = entry->res;
            list_append(&uring->files_returned, &op->link);
        } else if (entry->user_data) {
            add_completion(uring, pointer_in(entry->user_data), entry->res, entry->flags);
        }
    }
    io_uring_cq_advance(&uring->ring, count);
}

static void reap(struct uring *uring)
{
    empty_ring(uring);
    while (io_uring_cq_has_overflow(&uring->ring)) { /* The kernel has kept the rest. */
        (void)io_uring_get_events(&uring->ring);
        empty_ring(uring);
    }
    /* With everything submitted and everything reaped, silence means success. */
    if (io_uring_sq_ready(&uring->ring) > 0)
        return;
    for (struct list *link; (link = list_pop(&uring->quiet));) {
        struct uring_request *request = CONTAINER_OF(link, struct uring_request, quiet_link);
        add_completion(uring, request, request->quiet_result, 0);
    }
}

static struct io_uring *enabled_ring(struct uring *uring)
{
    const unsigned descriptor = (unsigned)uring->ring.ring_fd;
    if (uring->disabled)
        CHECK(io_uring_register(descriptor, IORING_REGISTER_ENABLE_RINGS, NULL, 0) == 0);
    uring->disabled = false;
    return &uring->ring;
}

/* The one system call of a turn: submits, and waits for a completion until the deadline. */
static void enter(struct uring *uring, uint64_t deadline)
{
    struct io_uring *ring = enabled_ring(uring);
    int status;
    if (deadline == 0) {
        status = io_uring_submit_and_get_events(ring);
    } else if (deadline == NEVER) {
        status = io_uring_submit_and_wait(ring, 1);
    } else {
        const struct timespec left = kernel_time_until(deadline);
        struct __kernel_timespec timeout = {.tv_sec = left.tv_sec, .tv_nsec = left.tv_nsec};
        struct io_uring_cqe *first;
        status = io_uring_submit_and_wait_timeout(ring, &first, 1, &timeout, NULL);
    }
    const bool used_by_its_own_thread = status != -EEXIST; /* Else open it as `shared`. */
    CHECK(used_by_its_own_thread);
    CHECK(status >= 0 || status == -ETIME || status == -EINTR || status == -EAGAIN ||
          status == -EBUSY);
    reap(uring);
}

struct io_uring_sqe *uring_entry(struct uring *uring)
{
    struct io_uring_sqe *entry;
    while (!(entry = io_uring_get_sqe(&uring->ring)))
        enter(uring, 0);
    return entry;
}

void uring_track(struct io_uring_sqe *entry, struct uring_request *request)
{
    CHECK(!request->active);
    request->active = true;
    io_uring_sqe_set_data(entry, request);
}

void uring_track_quietly(struct uring *uring, struct io_uring_sqe *entry,
                         struct uring_request *request, int result)
{
    uring_track(entry, request);
    entry->flags |= IOSQE_CQE_SKIP_SUCCESS;
    request->quiet_result = result;
    list_append(&uring->quiet, &request->quiet_link);
}

void uring_cancel(struct uring *uring, struct uring_request *request)
{
    if (!request->active)
        return;
    struct io_uring_sqe *entry = uring_entry(uring);
    io_uring_prep_cancel(entry, request, 0);
    io_uring_sqe_set_data64(entry, 0);
    entry->flags |= IOSQE_CQE_SKIP_SUCCESS;
}

/* Files. Reads, writes and syncs go through the ring, and the rare rest to the pool. */

static bool goes_through_ring(const struct file_op *op)
{
    return op->kind == FILE_SYNC || ((op->kind == FILE_READ || op->kind == FILE_WRITE) && op->size);
}

static void start_file(struct uring *uring, struct file_op *op)
{
    struct io_uring_sqe *entry = uring_entry(uring);
    const unsigned size = (unsigned)disk_step_bytes(op);
    const uint64_t offset = op->offset + op->progress;
    if (op->kind == FILE_READ)
        io_uring_prep_read(entry, op->file, (char *)op->into + op->progress, size, offset);
    else if (op->kind == FILE_WRITE)
        io_uring_prep_write(entry, op->file, (const char *)op->from + op->progress, size, offset);
    else
        io_uring_prep_fsync(entry, op->file, IORING_FSYNC_DATASYNC);
    io_uring_sqe_set_data64(entry, (uintptr_t)op | FILE_TAG);
}

/* They enter the ring behind the turn's sends. Starting a disk can take as long as a hop, and a
 * peer that has its message can start its own meanwhile. */
static void submit_file(struct backend *backend, struct file_op *op)
{
    if (goes_through_ring(op))
        list_append(&uring_of(backend)->files_due, &op->link);
    else
        disk_submit(backend, op);
}

static void start_files(struct uring *uring)
{
    for (struct list *link; (link = list_pop(&uring->files_due));)
        start_file(uring, CONTAINER_OF(link, struct file_op, link));
}

/* Takes a returned operation, and submits it again unless it is over. */
static bool file_is_over(struct uring *uring, struct file_op *op)
{
    list_remove(&op->link);
    if (disk_advance(op, op->result))
        return true;
    submit_file(&uring->kernel.backend, op);
    return false;
}

static void settle_file(struct backend *backend, struct file_op *op)
{
    if (!goes_through_ring(op)) {
        disk_settle(backend, op);
        return;
    }
    do {
        start_files(uring_of(backend));
        while (!list_linked(&op->link))
            enter(uring_of(backend), NEVER);
    } while (!file_is_over(uring_of(backend), op));
}

static void report_files(struct uring *uring)
{
    struct list returned;
    list_init(&returned);
    list_splice(&returned, &uring->files_returned);
    while (!list_empty(&returned)) {
        struct file_op *op = CONTAINER_OF(returned.next, struct file_op, link);
        if (file_is_over(uring, op))
            file_completed(op, op->result);
    }
}

/* Watches. A multishot poll is edge-triggered, so each one is a single poll, renewed. */

struct poller {
    struct uring_request request;
    struct uring *uring;
    struct watch *watch; /* Null once stopped. */
    int descriptor;
    unsigned events;
};

static void start_poll(struct poller *poller)
{
    struct io_uring_sqe *entry = uring_entry(poller->uring);
    io_uring_prep_poll_add(entry, poller->descriptor, poller->events);
    uring_track(entry, &poller->request);
}

static void polled(struct uring_request *request, int result, unsigned flags)
{
    struct poller *poller = CONTAINER_OF(request, struct poller, request);
    if (poller->watch && result != -ECANCELED)
        poller->watch->ready(poller->watch, result < 0 ? POLLERR : (unsigned)result);
    if (poller->watch) {
        start_poll(poller);
        return;
    }
    poller->uring->orphan_count--;
    free(poller);
}

static void stop_watch(struct backend *backend, struct watch *watch)
{
    struct poller *poller = watch->backend;
    watch->backend = NULL;
    poller->watch = NULL;
    poller->uring->orphan_count++;
    uring_cancel(poller->uring, &poller->request);
}

static void start_watch(struct backend *backend, struct watch *watch, int descriptor,
                        unsigned poll_events)
{
    struct poller *poller = watch->backend;
    if (poller && poller->descriptor == descriptor && poller->events == poll_events)
        return;
    if (poller)
        stop_watch(backend, watch);
    watch->backend = poller = NEW(struct poller);
    *poller = (struct poller){
        .request.complete = polled,
        .uring = uring_of(backend),
        .watch = watch,
        .descriptor = descriptor,
        .events = poll_events,
    };
    start_poll(poller);
}

/* The turn. */

static void await_wake(struct uring *uring)
{
    struct io_uring_sqe *entry = uring_entry(uring);
    io_uring_prep_poll_multishot(entry, uring->kernel.wake_descriptor, POLLIN);
    uring_track(entry, &uring->wake);
}

static void woken(struct uring_request *request, int result, unsigned flags)
{
    struct uring *uring = CONTAINER_OF(request, struct uring, wake);
    kernel_awoke(&uring->kernel);
    if (!request->active)
        await_wake(uring);
}

static bool has_reports(const struct uring *uring)
{
    return uring->completion_count || !list_empty(&uring->files_returned) ||
           kernel_busy(&uring->kernel);
}

/* Costs no system call: the kernel raises a flag when it has deferred work for us. */
static bool has_news(struct backend *backend)
{
    const struct io_uring *ring = &uring_of(backend)->ring;
    return io_uring_cq_ready(ring) > 0 || IO_URING_READ_ONCE(*ring->sq.kflags) & IORING_SQ_TASKRUN;
}

static void wait_for_completions(struct backend *backend, uint64_t deadline)
{
    struct uring *uring = uring_of(backend);
    start_files(uring);
    if (has_reports(uring))
        deadline = 0;
    /* What cannot be submitted now is left to enter(), which deals with the reason. */
    if (kernel_should_poll(&uring->kernel, deadline) && io_uring_submit(enabled_ring(uring)) >= 0)
        kernel_poll(&uring->kernel, deadline, has_news);
    enter(uring, deadline);
}

static void report_completions(struct uring *uring)
{
    /* A callback may add more. They wait for the next turn, or timers might never get theirs. */
    const size_t count = uring->completion_count;
    for (size_t i = 0; i < count; i++) {
        const struct uring_completion completion = uring->completions[i];
        completion.request->active = completion.flags & IORING_CQE_F_MORE;
        completion.request->complete(completion.request, completion.result, completion.flags);
    }
    uring->completion_count -= count;
    if (uring->completion_count)
        memmove(uring->completions, uring->completions + count,
                uring->completion_count * sizeof(struct uring_completion));
}

static void dispatch(struct backend *backend)
{
    struct uring *uring = uring_of(backend);
    report_completions(uring);
    uring_restart_starved(uring);
    report_files(uring);
    kernel_dispatch(&uring->kernel);
}

static void destroy(struct uring *uring)
{
    io_uring_queue_exit(&uring->ring);
    uring_buffers_close(uring);
    free(uring->completions);
    free(uring);
}

static void close_backend(struct backend *backend)
{
    struct uring *uring = uring_of(backend);
    while (uring->orphan_count) {
        enter(uring, uring->completion_count ? 0 : NEVER);
        report_completions(uring);
    }
    kernel_close(&uring->kernel);
    destroy(uring);
}

static const struct backend_calls calls = {
    .name = "io_uring",
    .close = close_backend,
    .clock = kernel_clock,
    .wall = kernel_wall,
    .suspended = kernel_suspended,
    .random = kernel_random,
    .boot_id = kernel_boot_id,
    .wait = wait_for_completions,
    .dispatch = dispatch,
    .connect = uring_connect,
    .receive = uring_receive,
    .send = uring_send,
    .shutdown = tcp_shutdown,
    .disconnect = uring_disconnect,
    .listen = uring_listen,
    .unlisten = uring_unlisten,
    .file_submit = submit_file,
    .file_execute = disk_execute,
    .file_settle = settle_file,
    .step = kernel_step,
    .wake = kernel_wake,
    .watch_start = start_watch,
    .watch_stop = stop_watch,
};

/* Multishot receive came with Linux 6.0, and a true count for a send that fails midway with 6.1.
 * Neither can be probed for, but an operation that is as young can. */
static bool is_recent(struct io_uring *ring)
{
    struct io_uring_probe *probe = io_uring_get_probe_ring(ring);
    const bool recent = probe && io_uring_opcode_supported(probe, IORING_OP_SENDMSG_ZC);
    io_uring_free_probe(probe);
    return recent;
}

static int open_ring(struct uring *uring, const struct loop_options *options)
{
    struct io_uring_params parameters = {
        .flags = IORING_SETUP_CQSIZE | IORING_SETUP_SUBMIT_ALL,
        .cq_entries = URING_COMPLETIONS,
    };
    /* Deferred, the kernel's share of each completion runs in a batch when we ask for it, and never
     * interrupts us. That needs one thread, which waits nowhere but in the ring. */
    uring->disabled = !options->shared;
    if (uring->disabled)
        parameters.flags |= IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN |
                            IORING_SETUP_COOP_TASKRUN | IORING_SETUP_TASKRUN_FLAG |
                            IORING_SETUP_R_DISABLED;
    int status = io_uring_queue_init_params(URING_SUBMISSIONS, &uring->ring, &parameters);
    if (status < 0)
        return status;
    status = is_recent(&uring->ring) ? uring_buffers_open(uring) : -EINVAL;
    if (status < 0)
        io_uring_queue_exit(&uring->ring);
    return status;
}

static int refuse(struct error *error, int status)
{
    const char *remedy = "check the limits of this process";
    if (status == -EPERM || status == -EACCES || status == -ENOSYS)
        remedy = "allow it in the seccomp profile and in the sysctl kernel.io_uring_disabled";
    else if (status == -ENOMEM)
        remedy = "raise `ulimit -l`";
    else if (status == -EINVAL)
        remedy = "run Linux 6.1 or later";
    return fail(error, status, "io_uring is not available (%s); %s, or set KEEL_IO=epoll",
                strerror(-status), remedy);
}

int uring_open(const struct loop_options *options, struct backend **backend, struct error *error)
{
    struct uring *uring = NEW(struct uring);
    int status = open_ring(uring, options);
    if (status < 0) {
        free(uring);
        return refuse(error, status);
    }
    status = kernel_open(&uring->kernel, &calls, options, error);
    if (status < 0) {
        destroy(uring);
        return status;
    }
    list_init(&uring->quiet);
    list_init(&uring->files_due);
    list_init(&uring->files_returned);
    uring->wake.complete = woken;
    await_wake(uring);
    *backend = &uring->kernel.backend;
    return 0;
}
