/* What the ingress answers, always as JSON. Nothing here has state or does I/O. */
#ifndef KEEL_RUNTIME_NODE_INGRESS_RESPONSE_H
#define KEEL_RUNTIME_NODE_INGRESS_RESPONSE_H

#include "net/http/message.h"
#include "runtime/member/answer.h"

/* response.c gives each its status and its name, and docs/ingress.md its meaning. */
enum ingress_error {
    INGRESS_MALFORMED,
    INGRESS_UNAUTHENTICATED,
    INGRESS_FORBIDDEN,
    INGRESS_CROSS_SITE,
    INGRESS_NOT_FOUND,
    INGRESS_NO_METHOD,
    INGRESS_NO_RESULT,
    INGRESS_ONLY_POST,
    INGRESS_ONLY_GET,
    INGRESS_TOO_LARGE,
    INGRESS_ENCODED,
    INGRESS_MISDIRECTED,
    INGRESS_TERMINAL,
    INGRESS_TOO_MANY,
    INGRESS_HEAD_TOO_LARGE,
    INGRESS_FAILED,
    INGRESS_ABORTED,

    /* After each of these four, the request has had no effect. */
    INGRESS_NO_HOST,
    INGRESS_BUSY,
    INGRESS_OVERLOADED,
    INGRESS_UNAVAILABLE,

    INGRESS_UNKNOWN_OUTCOME,
};

struct ingress_problem {
    enum ingress_error error;
    char message[512];
};

/* Fills in the problem, and returns false. */
bool ingress_refuse(struct ingress_problem *problem, enum ingress_error error, const char *format,
                    ...) PRINTF_LIKE(3);

/* A response's bytes lie in here, until it is used for the next. */
struct ingress_scratch {
    struct buffer headers, body;
};

/* `location` is where the result can be awaited, or empty. */
struct http_response ingress_response_to_problem(const struct ingress_problem *problem,
                                                 struct bytes location,
                                                 struct ingress_scratch *scratch);
struct http_response ingress_response_to_answer(const struct member_answer *answer,
                                                struct ingress_scratch *scratch);
struct http_response ingress_response_while_pending(struct bytes location,
                                                    struct ingress_scratch *scratch);

/* For what the HTTP server refuses by itself. */
enum ingress_error ingress_error_of_status(unsigned status);

#endif
