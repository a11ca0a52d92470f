/* One connection to Redis, on the loop: TLS, AUTH, pipelined commands and our own deadline. It
 * never reconnects, so a reply can only belong to the oldest command that has none. hiredis parses.
 */
#ifndef KEEL_RUNTIME_MEMBER_REDIS_LINK_H
#define KEEL_RUNTIME_MEMBER_REDIS_LINK_H

#include <hiredis/hiredis.h>

#include "runtime/member/redis/redis.h"

struct redis_server;
struct redis_link;

/* Where Redis is and how to be let in. Copies the options, and fails only if they are malformed. */
int redis_server_open(const struct redis_options *options, struct redis_server **opened,
                      struct error *error);
const char *redis_server_address(const struct redis_server *server);
void redis_server_close(struct redis_server *server); /* After its links. */

/* Closing the link is safe in both. */
struct redis_link_handler {
    /* For each command in turn, errors included. `reply` is valid during the call. */
    void (*replied)(void *context, const redisReply *reply);

    /* The last callback; the owner still closes the link. -EACCES if Redis refused the password,
     * -EKEYREJECTED if a certificate was, -ETIMEDOUT if it fell silent. */
    void (*ended)(void *context, const struct error *error);
};

/* Commands may be sent at once. */
struct redis_link *redis_link_open(struct loop *loop, const struct redis_server *server,
                                   const struct redis_link_handler *handler, void *context);
void redis_link_close(struct redis_link *link); /* Does nothing to null. */

void redis_link_send(struct redis_link *link, const struct bytes *words, size_t count);

/* The same, for a caller that appends the `count` words itself, with the functions below. */
struct buffer *redis_link_begin(struct redis_link *link, size_t count);
void redis_put_word(struct buffer *out, struct bytes word);
void redis_put_number(struct buffer *out, uint64_t number);

/* Of a string, a status or an error; else nothing. */
struct bytes redis_text(const redisReply *reply);

#endif
