/* Refuses a request whose headers or query ask for something that its route would not do. A
 * service gets all of both, so they are its own to judge. */
#include "runtime/sidecar/api/job.h"

#include <errno.h>

enum { QUOTED_BYTES_MAX = 64 };

static int check_header(const struct routed_request *routed, struct bytes name, struct bytes value,
                        struct error *error)
{
    const bool call = routed->route.kind == ROUTE_CALL_ACTOR;
    if (bytes_are_any_case(name, "idempotency-key") && !call && routed->route.kind != ROUTE_PUBLISH)
        return fail(error, -EINVAL,
                    "Idempotency-Key works only on calls, tells and publishing; leave it out");
    if (bytes_are_any_case(name, "pragma") && bytes_are_any_case(value, "promise") && !call)
        return fail(error, -EINVAL, "only a call can be a promise; leave Pragma out");
    if (bytes_are_any_case(name, "content-encoding") && !bytes_are_any_case(value, "identity"))
        return fail(error, -EINVAL, "Content-Encoding is not supported; send the body as it is");
    if (bytes_are_any_case(name, "if-match") || bytes_are_any_case(name, "if-none-match") ||
        bytes_are_any_case(name, "if-unmodified-since") ||
        bytes_are_any_case(name, "content-range"))
        return fail(error, -EINVAL,
                    "%.*s is not supported; a method of the actor can test and change its state",
                    BYTES_ARGS(name));
    return 0;
}

static int check_query(const struct routed_request *routed, struct error *error)
{
    const char *own = routed->route.kind == ROUTE_PUBLISH      ? "key"
                      : routed->route.kind == ROUTE_CALL_ACTOR ? "session"
                                                               : "nilOnAbsent";
    bool seen = false;
    for (struct bytes rest = routed->query; rest.size;) {
        struct bytes parameter = bytes_cut(&rest, '&');
        struct bytes name = bytes_cut(&parameter, '=');
        if (seen || !bytes_are(name, own)) {
            name.size = min_u64(name.size, QUOTED_BYTES_MAX);
            return fail(error, -EINVAL,
                        "the query has '%.*s', but this route takes only %s, once; write a ? in a "
                        "name as %%3F",
                        BYTES_ARGS(name), own);
        }
        seen = true;
    }
    return 0;
}

/* An empty key would be taken as none, and of two only one would count. */
static int check_idempotency_key(struct bytes headers, struct error *error)
{
    bool seen = false;
    for (struct bytes name, value; http_header_next(&headers, &name, &value);) {
        if (!bytes_are_any_case(name, "idempotency-key"))
            continue;
        if (seen || value.size == 0)
            return fail(error, -EINVAL, "give one Idempotency-Key, which is not empty");
        seen = true;
    }
    return 0;
}

int routed_check(const struct routed_request *routed, struct error *error)
{
    const struct http_request *request = routed->request;
    if (routed->route.kind <= ROUTE_REMOVE_SLASH)
        return 0;
    if (check_idempotency_key(request->headers, error) < 0)
        return -EINVAL;
    if (routed->route.kind == ROUTE_CALL_SERVICE || bytes_are(request->method, "GET") ||
        bytes_are(request->method, "HEAD"))
        return 0;
    struct bytes rest = request->headers;
    for (struct bytes name, value; http_header_next(&rest, &name, &value);)
        if (check_header(routed, name, value, error) < 0)
            return -EINVAL;
    return check_query(routed, error);
}
