/* Reads the Redis of a KAR application, one page at a time. It sends no command that writes. Any
 * failure is fatal. */
#ifndef KEEL_TOOLS_CLI_KAR_REDIS_H
#define KEEL_TOOLS_CLI_KAR_REDIS_H

#include "runtime/member/redis/link.h"

struct kar_redis {
    struct loop *loop;
    struct redis_server *server;
    struct redis_link *link;
    struct redis_scan *scan; /* The one that awaits a reply. */
};

/* A walk over keys, or over the fields and values of one hash. All zeros is its start. */
struct redis_scan {
    struct buffer cursor;
    struct buffer page; /* Blobs. */
    bool not_a_hash;
};

void kar_redis_open(struct kar_redis *redis, struct loop *loop,
                    const struct redis_options *options);
void kar_redis_close(struct kar_redis *redis);

/* Each fills `page`, or frees the scan and returns false at its end. A page may be empty, and an
 * item may come twice. */
bool kar_redis_scan_keys(struct kar_redis *redis, struct bytes prefix, struct redis_scan *scan);
bool kar_redis_scan_hash(struct kar_redis *redis, struct bytes key, struct redis_scan *scan);

#endif
