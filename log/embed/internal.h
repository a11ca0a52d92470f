/* What log.c, writer.c and reader.c share. An embedded log is a service over the journal, and each
 * writer is a session with it, exactly as if it were in another process. */
#ifndef KEEL_LOG_EMBED_INTERNAL_H
#define KEEL_LOG_EMBED_INTERNAL_H

#include "keel/log.h"
#include "log/embed/bridge.h"
#include "log/embed/journal.h"
#include "log/embed/plan.h"

struct completion {
    keel_log_done *done;
    void *context;
    int status;
    uint64_t position;
};

struct completions {
    struct completion *items;
    size_t count, capacity;
};

struct keel_log {
    /* Fixed once it is open. */
    pthread_t thread;
    struct node_plan plan;
    size_t record_bytes_max;
    uint64_t trim_bytes; /* The node takes a checkpoint once this much can be trimmed. */

    /* Under the lock. */
    struct bridge bridge;
    bool opening;         /* Until the node's thread has opened, or failed to. */
    struct error failure; /* Why the node has stopped, if its code is not 0. */
    struct completions completions;
    size_t callbacks_owed;
    uint64_t last; /* The position of the last append that this node has seen. */
    uint32_t leader;
    bool disk_full;

    /* Used only by the node's thread. */
    struct service *service;
    struct journal journal;
    struct list writers, readers;
    struct bridge_job stop;
    bool replayed; /* It has caught up with what is committed, once since it started. */
    bool closing, stopped;
};

/* Keeps the message for keel_log_error(), and returns the code. */
int embed_fail(const struct error *error);

/* For the result of bridge_wait(). */
int embed_fail_waiting(int status, const char *awaited);

/* For a session's or an administrator's `dial`, with the log as its context. */
struct stream *embed_dial(void *context, const char *address);

/* On the node's thread. */
void writers_end(struct keel_log *log, const struct error *why);
void writers_leave(struct keel_log *log);
bool writers_gone(struct keel_log *log);
void writers_free(struct keel_log *log);
void readers_advance(struct keel_log *log);
void readers_free(struct keel_log *log);

#endif
