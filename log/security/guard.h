/* A node's security: TLS on every link, who is at the other end, and what they may do.
 *
 * A node proves itself with a certificate that is named "node-ID" and marked for servers. A client
 * has a certificate or a token that the access file knows, and can never pass for a node.
 *
 * A null guard is that of a cluster that is not secured: it encrypts nothing and allows all. */
#ifndef KEEL_LOG_SECURITY_GUARD_H
#define KEEL_LOG_SECURITY_GUARD_H

#include "log/security/access.h"
#include "net/tls/tls.h"

struct guard;

/* Who is at the other end of a connection. All zeros is nobody. */
struct principal {
    char name[TLS_NAME_MAX];
    bool local;                         /* It is within this process. */
    bool narrow;                        /* Its entry has `calls` or `inspects`. */
    uint32_t node;                      /* 0 for a client. */
    uint64_t stamp;                     /* Of a client's entry, when it was identified. */
    struct tls_fingerprint certificate; /* All zeros unless that is what identified it. */
};

/* `directory` is as log/security/credentials.h describes. Blocks. */
int guard_open(const char *directory, uint32_t node, struct guard **opened, struct error *error);

/* From here on it reports a certificate that is near its end or past it: now, after each reload,
 * and daily. */
void guard_watch_expiry(struct guard *guard, struct loop *loop);

struct tls_expiry guard_expiry(const struct guard *guard);

/* A sentence if the node's certificate or its authority has expired, or else null. */
const char *guard_why_expired(const struct guard *guard);

/* Reads the files again. After a failure, nothing has changed. Blocks. */
int guard_reload(struct guard *guard, struct error *error);
void guard_close(struct guard *guard);

/* Each returns the stream to use. */
struct stream *guard_accept(struct guard *guard, struct stream *accepted);
struct stream *guard_connect(struct guard *guard, struct loop *loop, const char *address);

/* By `token` if that is not empty, else by the certificate on `stream`, which may be null. Call it
 * once bytes have arrived. Fails with -EACCES. */
int guard_identify(const struct guard *guard, const struct stream *stream, struct bytes token,
                   struct principal *principal, struct error *refusal);

/* False once a reload has removed the client, changed its entry or revoked its certificate: it must
 * identify itself again, and until then has no rights. */
bool guard_recognises(const struct guard *guard, const struct principal *principal);

/* Whether the certificate at the other end of this stream has been revoked. */
bool guard_revokes(const struct guard *guard, const struct stream *stream);

/* Returns 0, or -EACCES. `name` is as enum right says. For RIGHT_CALL, use the next. */
int guard_check(const struct guard *guard, const struct principal *principal, enum right right,
                struct bytes name, struct error *refusal);

int guard_check_call(const struct guard *guard, const struct principal *principal,
                     struct bytes application, struct bytes type, struct bytes method,
                     struct error *refusal);

/* Whether it is a guest of the application: it may call or inspect there, but may not use it. */
bool guard_is_guest(const struct guard *guard, const struct principal *principal,
                    struct bytes application);

/* Whether the access file gives it the group. guard_check() also passes a group that is nobody's.
 */
bool guard_owns_group(const struct guard *guard, const struct principal *principal,
                      struct bytes group);

/* Whether the access file lists its groups, which then settles every question about them. */
bool guard_lists_groups(const struct guard *guard, const struct principal *principal);

/* Fails with -EPERM unless the address is on loopback. For every listener that has no guard. */
int guard_require_loopback(const char *address, struct error *error);

#endif
