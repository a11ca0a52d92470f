/* The access file: which clients there are, and what each may do. One section for each:
 *
 *   [orders]                      the common name of its certificate
 *   token-sha256 = 9f86d0...      optional: of a token that names it too
 *   applications = shop, test-*   a `*` at the end matches anything
 *   topics = orders-*
 *   groups = orders-*             consumer groups; without this key, see access_allows()
 *   calls = shop/Cart/add, ...    methods that it may only call, as APPLICATION/TYPE/METHOD
 *   inspects = shop               applications that it may only look at; `*` is the whole cluster
 *   administrator = no            yes allows everything */
#ifndef KEEL_LOG_SECURITY_ACCESS_H
#define KEEL_LOG_SECURITY_ACCESS_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"

enum right {
    RIGHT_APPLICATION, /* It includes the next two, for that application. */
    RIGHT_CALL,        /* Named APPLICATION/TYPE/METHOD. */
    RIGHT_INSPECT,     /* Named by its application. The empty name is the whole cluster. */
    RIGHT_TOPIC,
    RIGHT_GROUP,
    RIGHT_ADMINISTER,
};

enum { ACCESS_DIGEST_TEXT = 65, ACCESS_CLIENTS_MAX = 4096 };

struct access_client {
    char *name;
    char digest[ACCESS_DIGEST_TEXT];  /* Empty if it has no token. */
    char *patterns[RIGHT_ADMINISTER]; /* For each other right. Null if not given. */
    bool administrator;
};

/* All zeros admits nobody. */
struct access {
    struct access_client *clients;
    size_t count, capacity;
};

/* Fills in an empty list, or leaves it empty. The message gives the file and line. */
int access_read(struct access *access, const char *path, struct error *error);
void access_free(struct access *access);

/* Null if there is none. */
const struct access_client *access_find(const struct access *access, const char *name);
const struct access_client *access_find_token(const struct access *access, struct bytes token);

/* A client with no `groups` key may use the groups that it owns, and those that no client does. */
bool access_allows(const struct access *access, const struct access_client *client,
                   enum right right, struct bytes name);

/* Whether its `calls` name any method of the application. */
bool access_calls_into(const struct access_client *client, struct bytes application);

/* Fails with -EINVAL for a list of `calls` with an item that could match no method. */
int access_check_calls(const char *patterns, struct error *error);

/* A client owns the groups that its entry lists. If it lists none, it owns those that are named
 * after it, such as NAME and NAME-x, and its applications' own, which begin with APPLICATION/. */
bool access_owns_group(const struct access *access, const struct access_client *client,
                       struct bytes group);

/* Changes when the client's token or rights do. */
uint64_t access_stamp(const struct access_client *client);

/* A token's SHA-256, in hexadecimal. */
void access_digest(struct bytes token, char digest[ACCESS_DIGEST_TEXT]);

#endif
