/* The HTTP requests that the sidecar makes of its application. Nothing here does I/O. */
#ifndef KEEL_RUNTIME_SIDECAR_HOST_CALLBACK_H
#define KEEL_RUNTIME_SIDECAR_HOST_CALLBACK_H

#include "net/http/message.h"
#include "runtime/member/member.h"

/* A request points into these until they are next used. All zeros at first. */
struct callback_storage {
    struct buffer target, headers, body;
};

void callback_storage_free(struct callback_storage *storage);

/* Asks for `step` on behalf of the invocation, which need not be its own. */
struct http_request callback_request(const struct invocation *invocation, enum invocation_step step,
                                     struct callback_storage *storage);

/* Asks whether the application knows the actor type. */
struct http_request callback_type_check(struct bytes type, uint64_t token,
                                        struct callback_storage *storage);

/* Asks for a method that no actor has. Nothing runs, and the refusal may say whether the
 * application has the invocation's instance. */
#define CALLBACK_NO_METHOD "keel-no-such-method"
struct http_request callback_instance_check(const struct invocation *invocation,
                                            struct callback_storage *storage);

/* Appends the target that a Location leads to from `base`. Returns false, and appends nothing, if
 * it leads away from the application at `port`. */
bool callback_resolve(struct buffer *out, struct bytes location, struct bytes base, uint16_t port);

#endif
