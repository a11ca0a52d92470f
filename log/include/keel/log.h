/* Keel's replicated log, as a library for C and C++. The process that opens a log is one of its
 * nodes: the only one, or one of three or five.
 *
 *     struct keel_log_options options = {sizeof options, "data"};
 *     keel_log_open(&options, &log);
 *     keel_log_join(log, "writer", &writer);
 *     keel_log_append(writer, "hello", 5, KEEL_LOG_FOREVER, &position);
 *
 * Positions. Each record has one, the same on every node. They ascend from 1 but are not
 * consecutive, since the log keeps records of its own in between.
 *
 * Threads. The node runs on a thread of its own, so it replicates and answers its peers whatever
 * the program is doing. Any thread may call any function, but a reader and keel_log_poll() take one
 * thread at a time, and nothing may be in use while it is being closed. A log does not survive into
 * the child of a fork().
 *
 * Waiting. A function that can wait takes `timeout_ms`: KEEL_LOG_FOREVER, or the milliseconds after
 * which it returns -ETIMEDOUT. With 0 it does not wait, and returns -EAGAIN instead. A program with
 * its own event loop passes 0 and watches keel_log_descriptor().
 *
 * Errors. Functions return a negative errno, and keel_log_error() then has a message. Losing a
 * leader or a majority is no error: appends wait. -EIO means that this node has stopped, because
 * its disk failed or it was removed from the cluster; close the log. A null handle aborts. */
#ifndef KEEL_LOG_H
#define KEEL_LOG_H

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

struct keel_log;
struct keel_log_writer;
struct keel_log_reader;

#define KEEL_LOG_FOREVER (-1)

/* Why the last function failed on this thread: the cause and the remedy. */
const char *keel_log_error(void);

/* ---- The node ---- */

enum keel_log_durability {
    /* Acknowledged means on stable storage on a majority. */
    KEEL_LOG_SYNC = 0,

    /* Acknowledged means written to the operating system on a majority, and synced shortly after.
     * A majority that loses power together may lose that tail. */
    KEEL_LOG_REPLICATED = 1,
};

struct keel_log_peer {
    uint32_t id;         /* Not 0. */
    const char *address; /* "HOST:PORT" */
};

#define KEEL_LOG_NO_POLLING UINT64_MAX

/* Zero is the default of every field but the first two. */
struct keel_log_options {
    size_t size;           /* sizeof(struct keel_log_options) */
    const char *directory; /* Made if it is missing. It belongs to one node of one cluster. */

    /* All the nodes, this one included, which listens on its own entry. The cluster is founded when
     * they first meet. With no peers the log stands alone, and opens no port. */
    const struct keel_log_peer *peers;
    size_t peer_count;
    uint32_t id;

    enum keel_log_durability durability; /* Fixed when the cluster is founded. */
    size_t record_bytes_max;             /* 16 MiB; at most 64 MiB. */
    size_t segment_bytes;                /* Disk space is freed in files of this size: 32 MiB. */
    uint32_t writer_timeout_ms;          /* Silence that fences a writer: 2 s. */
    bool await_adding; /* Never found a cluster: wait for `keel cluster add` to add this node. */

    /* This node's directory from `keel certs`, which puts mutual TLS on every link. Without it,
     * only an address on loopback is accepted, unless `insecure` is set. */
    bool insecure;
    const char *tls;

    /* How long a busy node polls for its next event before it sleeps: 400 µs, unless KEEL_BUSY_POLL
     * has "0" or a duration such as "1ms". At most 10 ms. KEEL_LOG_NO_POLLING saves processor time,
     * and lengthens each append. */
    uint64_t busy_poll_us;
};

/* Recovers the directory and starts the node, without waiting for its peers. Fails with
 *   -EWOULDBLOCK  Another process has the directory.
 *   -EADDRINUSE   The port is taken.
 *   -EPERM        The address is beyond loopback, and there is no `tls`.
 *   -EBADMSG      A file is damaged, and there is no peer to repair it from.
 *   -EINVAL       The options are wrong or do not match the directory, or KEEL_BUSY_POLL is bad. */
int keel_log_open(const struct keel_log_options *options, struct keel_log **opened);

/* Hands leadership over, syncs, and frees the log with its readers and writers. Appends that are
 * still unsettled after a moment may or may not commit, and get -ECANCELED. The callbacks that are
 * left run inside this call, and must not use the log. Accepts null. */
void keel_log_close(struct keel_log *log);

/* The id of the leader as this node knows it, or 0. No function needs this node to be it. */
uint32_t keel_log_leader(struct keel_log *log);

/* Asks the leader for the position of the last record, or 0 if there has been none. It is at least
 * that of every append that was acknowledged, anywhere, before this call. `timeout_ms` is not 0. */
int keel_log_end(struct keel_log *log, int timeout_ms, uint64_t *position);

/* Readable when keel_log_poll() has something to do. It belongs to the log. */
int keel_log_descriptor(struct keel_log *log);

/* Waits for news, then runs the callbacks of the appends that have settled, in order, and returns
 * how many. It is also the time to repeat whatever returned -EAGAIN: the descriptor announces only
 * what happens after this call. With no news it returns 0. */
int keel_log_poll(struct keel_log *log, int timeout_ms);

/* ---- Writing ---- */

/* Makes a writer, which joins in the background; it can be used at once. Its records enter the log
 * exactly once and in order, through any change of leader, until it is fenced. From then on none
 * does, and its appends fail with -ESTALE.
 *
 * A writer is fenced when another joins with the same `name` (at most 1024 bytes; null for none),
 * and when the leader loses touch with its process. */
int keel_log_join(struct keel_log *log, const char *name, struct keel_log_writer **joined);

/* The epoch that the writer's joining began, or 0 until then. A later writer has a higher one, so
 * it serves as a fencing token for other stores. */
uint64_t keel_log_epoch(struct keel_log_writer *writer);

/* Appends a record and waits until it is committed. `timeout_ms` is not 0, and `position` may be
 * null. Fails with
 *   -EMSGSIZE, -ENOSPC  The record is over the limit, or the disks are full. It was not appended.
 *   -EAGAIN             The pipeline stayed full for the whole timeout. It was not appended.
 *   -ETIMEDOUT          It stays queued, and may yet commit: see keel_log_flush().
 *   -ESTALE             The writer is fenced. The record may have committed before that. */
int keel_log_append(struct keel_log_writer *writer, const void *data, size_t size, int timeout_ms,
                    uint64_t *position);

/* Queues a copy of the record, and waits only for room in the writer's pipeline. If it returns 0,
 * `done` (if given) runs once, from keel_log_poll() or keel_log_close(), with a status of 0 and the
 * record's position, or with the error that ended the writer. Otherwise nothing was queued. */
typedef void keel_log_done(void *context, int status, uint64_t position);
int keel_log_submit(struct keel_log_writer *writer, const void *data, size_t size, int timeout_ms,
                    keel_log_done *done, void *context);

/* Queues a copy of the program's state (at most 1 GiB; it may be empty) as of the record at
 * `position`. Once that is committed it replaces the checkpoint before it, and every node trims the
 * records up to `position`. One that is older than the log's present checkpoint does nothing.
 * Waits and fails as keel_log_submit() does, and with -EINVAL for a position past the end. */
int keel_log_checkpoint(struct keel_log_writer *writer, uint64_t position, const void *state,
                        size_t size, int timeout_ms);

/* Waits until the writer has joined, and all that it queued before this call is committed. Gives
 * the position of its last record; before its first, that of the log's last when it joined, which
 * is as far as a successor has to read. `position` may be null. */
int keel_log_flush(struct keel_log_writer *writer, int timeout_ms, uint64_t *position);

/* Flushes, leaves, and frees the writer whatever the result. Accepts null. */
int keel_log_leave(struct keel_log_writer *writer, int timeout_ms);

/* ---- Reading ---- */

/* Only the library makes these, so later versions may add fields. */
struct keel_log_record {
    uint64_t position;
    const void *data;
    size_t size;
    uint64_t epoch;   /* Of its writer. */
    uint64_t time_ns; /* Since 1970, by the leader's clock. */
    bool checkpoint;  /* `data` is the state as of `position`. */
};

#define KEEL_LOG_START 0           /* As `first`: the checkpoint if there is one, then the rest. */
#define KEEL_LOG_FOLLOW UINT64_MAX /* As `last`: never end. */

/* Makes a reader of the committed records from `first` to `last`, from this node's own files.
 * From KEEL_LOG_START, the checkpoint may be of a position beyond `last`. */
int keel_log_reader_open(struct keel_log *log, uint64_t first, uint64_t last,
                         struct keel_log_reader **opened);

/* Gives the next record, which is valid until the next call on the reader. Fails with
 *   -ENODATA  There are no more up to `last`.
 *   -ERANGE   The next one was trimmed. Read again from KEEL_LOG_START. */
int keel_log_read(struct keel_log_reader *reader, int timeout_ms,
                  const struct keel_log_record **record);

/* Accepts null. */
void keel_log_reader_close(struct keel_log_reader *reader);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif

#endif
