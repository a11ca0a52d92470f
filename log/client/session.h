/* A member's session with a cluster. It finds the leader, joins, numbers its records and resends
 * them until they apply, sends heartbeats, and receives its deliveries from whichever replica is
 * quickest. Reconnects and changes of leader are invisible: each record applies once and each
 * delivery arrives once, in order, until the member is fenced. */
#ifndef KEEL_LOG_CLIENT_SESSION_H
#define KEEL_LOG_CLIENT_SESSION_H

#include "engine/io/stream.h"

#define SESSION_JOIN_TIMEOUT (10 * SECOND) /* The default. */

enum { SESSION_PREFETCH_MAX = 32 };

struct session;

struct session_handler {
    void (*joined)(void *context, uint64_t member);

    /* The next delivery. Its bytes are valid during the call. */
    void (*delivered)(void *context, struct bytes head, struct bytes payload);

    /* Optional, and only to warm the cache: the heads of up to SESSION_PREFETCH_MAX deliveries that
     * come next, with any duplicates. It must not touch the session. */
    void (*prefetch)(void *context, const struct bytes *heads, size_t count);

    /* All records up to this number are committed and applied, and the deliveries to this member
     * that applying them made have been handed over. Also the time to try session_admit() again. */
    void (*applied)(void *context, uint64_t sequence);

    /* Optional. session_admit() may have changed its answer for another reason. */
    void (*admitting)(void *context);

    /* The last callback; the owner still calls session_close(). The code is
     *   0              after session_leave()
     *   -ESTALE        fenced
     *   -EHOSTUNREACH  no cluster answered within join_timeout
     *   -EACCES        the join was refused
     *   -EPROTO        the other end is not a Keel node that speaks our version, or the cluster is
     * too old */
    void (*ended)(void *context, const struct error *error);
};

struct session_options {
    const char *cluster;      /* "HOST:PORT,...". One live node is enough to find the rest. */
    struct bytes greeting;    /* For the state machine's join(). */
    uint64_t join_timeout;    /* 0: the default. Once joined, a session waits for ever. */
    const char *label;        /* Optional. Describes the member to operators. Cut to 127 bytes. */
    struct bytes claim;       /* Optional. Joining fences the member that holds the same claim. */
    const char *tls;          /* A directory, and */
    struct bytes credentials; /* a token: as credentials_open() takes them. */

    /* Optional. The cluster version that the member needs. An older cluster is sent no join. That
     * ends the session, unless it `awaits_version`, which it does for up to the join timeout. */
    uint32_t version;
    bool awaits_version;

    /* Optional, for a node in the same process. It returns null for any other. */
    struct stream *(*dial)(void *dial_context, const char *address);
    void *dial_context;
};

/* Copies the options. Fails only if they are malformed. */
int session_open(struct loop *loop, const struct session_options *options,
                 const struct session_handler *handler, void *context, struct session **opened,
                 struct error *error);

/* The identity of the cluster, known once joined. Epochs compare only within one. */
uint64_t session_cluster(const struct session *session);

/* Whether a leader is taking its records, as far as it knows. */
bool session_attached(const struct session *session);

/* The cluster's limit on a user's payload, known once joined. A record may exceed it by
 * SESSION_ENVELOPE_BYTES_MAX, for names and the like. */
enum { SESSION_ENVELOPE_BYTES_MAX = 128 * 1024 };
size_t session_payload_max(const struct session *session);

enum admission {
    ADMIT_NEW,     /* New work. */
    ADMIT_RESERVE, /* Part of work that is under way: may draw on the reserve. */
};

/* Whether a record of this size may be sent now: 0, -EAGAIN (the window is full), -ENOSPC (the
 * cluster's disks are) or -EMSGSIZE. Ask first, since a numbered record cannot be withdrawn. Only
 * records that end work are sent without asking, because there are no more of them than there are
 * deliveries. */
int session_admit(const struct session *session, size_t size, enum admission admission);

/* Append one record's body to the buffer between these two calls. Returns its number. */
struct buffer *session_begin(struct session *session);
uint64_t session_end(struct session *session);

/* For a record whose `applied` nobody waits for, such as a call or its result. The news then rides
 * on the next delivery, or comes within a heartbeat, and costs no frame or wake-up of its own. */
uint64_t session_end_quietly(struct session *session);

/* Asks for `applied` of all records so far as soon as possible, however they were ended. */
void session_expedite(struct session *session);

/* The number that the next record will get. */
uint64_t session_next_sequence(const struct session *session);

enum freshness {
    /* Sees this member's earlier records, and all that was committed before its last delivery. */
    READ_OWN_WRITES,
    READ_LINEARIZABLE,
};

/* Asks a replica something that changes nothing, again elsewhere if need be. Copies `question`.
 * `answered` runs once: with status 0, with the replica's error and its message as `answer`, or
 * with -ECANCELED before `ended` or from session_close(). */
void session_query(struct session *session, struct bytes question, enum freshness freshness,
                   void (*answered)(void *context, int status, struct bytes answer), void *context);

/* Leaves after all earlier records. `ended` follows. */
void session_leave(struct session *session);

/* Releases the session at once, from anywhere. Without a leave, the cluster sees a crash. */
void session_close(struct session *session);

#endif
