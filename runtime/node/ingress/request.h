/* What an HTTP request asks of the ingress. Nothing here has state or does I/O.
 *
 *   POST /v1/APP/TYPE/ID/METHOD           calls the method
 *   GET  /v1/APP/TYPE/ID/METHOD/RECEIPT   awaits the result of such a call */
#ifndef KEEL_RUNTIME_NODE_INGRESS_REQUEST_H
#define KEEL_RUNTIME_NODE_INGRESS_REQUEST_H

#include "runtime/node/ingress/response.h"

#define INGRESS_WAIT_DEFAULT (30 * SECOND)
#define INGRESS_WAIT_MAX (3600 * SECOND)

/* A client that may only call begins its keys with [NAME], so it cannot send one of these. */
#define INGRESS_KEY_PREFIX "[]"

enum {
    INGRESS_RECEIPT_DIGITS = 32,
    INGRESS_KEY_BYTES = sizeof INGRESS_KEY_PREFIX - 1 + INGRESS_RECEIPT_DIGITS,
    INGRESS_IDEMPOTENCY_KEY_BYTES_MAX = 1024,
};

enum ingress_verb {
    INGRESS_CALL,
    INGRESS_TELL, /* A call with `Prefer: respond-async`. */
    INGRESS_AWAIT,
};

struct ingress_request {
    enum ingress_verb verb;
    struct bytes application, method; /* These and the target's names lie in `names`. */
    struct flow_target target;
    struct buffer names;
    struct trace_context trace; /* In `names` too. */
    uint64_t wait;

    /* Names the call in the address of its result. Empty for a call that has no key. */
    char receipt[INGRESS_RECEIPT_DIGITS + 1];
    bool repeatable; /* The client gave the key. A tell that has none gets a random one. */
};

/* Reads all but the body into a zeroed request. Free `names` even if it returns false. */
bool ingress_read_head(const struct http_request *http, struct ingress_request *request,
                       struct ingress_problem *problem);

/* `arguments` is a JSON array, which lasts as long as the body. */
bool ingress_read_arguments(struct bytes body, struct bytes *arguments,
                            struct ingress_problem *problem);

/* The flow's idempotency key for a request that has a receipt. It depends on the client and on the
 * method, so a receipt is of no use to another client, or under another right. */
void ingress_make_key(const struct ingress_request *request, const char *client,
                      char key[INGRESS_KEY_BYTES + 1]);

/* Appends the path at which the result of a request with a receipt can be awaited. */
void ingress_put_location(struct buffer *out, const struct ingress_request *request);

#endif
