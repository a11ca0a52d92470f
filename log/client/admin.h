/* One request to a cluster from outside it. The asker does not join, so no epoch is spent. */
#ifndef KEEL_LOG_CLIENT_ADMIN_H
#define KEEL_LOG_CLIENT_ADMIN_H

#include "engine/io/stream.h"
#include "log/protocol/admin.h"
#include "log/protocol/status.h"

struct admin;

struct admin_options {
    const char *cluster; /* "HOST:PORT,...". One live node is enough to find the rest. */
    uint64_t timeout;    /* For the whole request. 0: 5 s, or 10 minutes once ADMIN_ADD or
                          * ADMIN_BACKUP is sent, and again after each piece. */
    bool keeps_trying;   /* Keep trying until the timeout even if no node accepts connections. */
    const char *tls;     /* A directory, and */
    struct bytes credentials; /* a token: as credentials_open() takes them. */

    /* Optional, as in log/client/session.h. */
    struct stream *(*dial)(void *dial_context, const char *address);
    void *dial_context;
};

/* Only ADMIN_STATUS and ADMIN_QUERY can be put to a node that does not lead. */
enum admin_target {
    ADMIN_LEADER,
    ADMIN_ANY,  /* The first node to answer. */
    ADMIN_NODE, /* The one that `node` names. */
};

/* For store_import(). */
struct admin_piece {
    struct bytes bytes;
    bool first;           /* Again, if the backup had to start over at another leader. */
    uint64_t total_bytes; /* An estimate. */
};

struct admin_request {
    enum admin_verb verb;
    uint64_t subject;
    struct bytes body;
    enum admin_target target;
    uint32_t node;
    uint32_t
        version; /* Optional. The cluster version that it needs. An older one is sent nothing. */
    void (*piece)(void *context, const struct admin_piece *piece); /* With that of `done`. */
};

/* Copies the options and the request, and fails only if they are malformed. The request follows a
 * change of leader, unless it is a command that was sent already. `done` runs once, after which the
 * handle is gone. Its code is 0, the node's own error, or
 *   -EHOSTUNREACH  no node answered
 *   -EAGAIN        nodes answered, but not the target: there is no leader, say
 *   -ETIMEDOUT     the target did not answer in time; the outcome is unknown
 *   -ENOLINK       the leader was lost after a command was sent; the outcome is unknown
 *   -EPROTO        the other end is not a Keel node that speaks our version, or the cluster is too
 * old */
int admin_start(struct loop *loop, const struct admin_options *options,
                const struct admin_request *request,
                void (*done)(void *context, const struct error *outcome, struct bytes answer),
                void *context, struct admin **started, struct error *error);

/* No callback follows. */
void admin_cancel(struct admin *admin);

/* The same, turning the loop until it is done. Appends the answer to `answer`, if that is given. */
int admin_ask(struct loop *loop, const struct admin_options *options,
              const struct admin_request *request, struct buffer *answer, struct error *error);

/* Asks for the status and decodes it. On success, release it with service_status_free(). */
int admin_status(struct loop *loop, const struct admin_options *options, enum admin_target target,
                 uint32_t node, struct service_status *status, struct error *error);

#endif
