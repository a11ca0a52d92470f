#include "runtime/node/ingress/response.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "runtime/sdk/binding/values.h"
#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"

#define RETRY_SOON "Retry-After: 1\r\n"

static const struct {
    unsigned status;
    const char *name, *headers;
} errors[] = {
    [INGRESS_MALFORMED] = {400, "malformed", ""},
    [INGRESS_UNAUTHENTICATED] = {401, "unauthenticated", "WWW-Authenticate: Bearer\r\n"},
    [INGRESS_FORBIDDEN] = {403, "forbidden", ""},
    [INGRESS_CROSS_SITE] = {403, "cross-site", ""},
    [INGRESS_NOT_FOUND] = {404, "not-found", ""},
    [INGRESS_NO_METHOD] = {404, "no-method", ""},
    [INGRESS_NO_RESULT] = {404, "no-result", ""},
    [INGRESS_ONLY_POST] = {405, "not-allowed", "Allow: POST\r\n"},
    [INGRESS_ONLY_GET] = {405, "not-allowed", "Allow: GET\r\n"},
    [INGRESS_TOO_LARGE] = {413, "too-large", ""},
    [INGRESS_ENCODED] = {415, "encoded", "Accept-Encoding: identity\r\n"},
    [INGRESS_MISDIRECTED] = {421, "misdirected", ""},
    [INGRESS_TERMINAL] = {422, "terminal", ""},
    [INGRESS_TOO_MANY] = {429, "too-many", RETRY_SOON},
    [INGRESS_HEAD_TOO_LARGE] = {431, "too-large", ""},
    [INGRESS_FAILED] = {500, "failed", ""},
    [INGRESS_ABORTED] = {500, "aborted", ""},
    [INGRESS_NO_HOST] = {503, "no-host", RETRY_SOON},
    [INGRESS_BUSY] = {503, "busy", RETRY_SOON},
    [INGRESS_OVERLOADED] = {503, "overloaded", RETRY_SOON},
    [INGRESS_UNAVAILABLE] = {503, "unavailable", RETRY_SOON},
    [INGRESS_UNKNOWN_OUTCOME] = {504, "unknown-outcome", ""},
};

bool ingress_refuse(struct ingress_problem *problem, enum ingress_error error, const char *format,
                    ...)
{
    va_list arguments;
    va_start(arguments, format);
    problem->error = error;
    vsnprintf(problem->message, sizeof problem->message, format, arguments);
    va_end(arguments);
    return false;
}

enum ingress_error ingress_error_of_status(unsigned status)
{
    switch (status) {
    case 413:
        return INGRESS_TOO_LARGE;
    case 431:
        return INGRESS_HEAD_TOO_LARGE;
    case 503:
        return INGRESS_OVERLOADED;
    case 504:
        return INGRESS_UNKNOWN_OUTCOME;
    default:
        return INGRESS_MALFORMED;
    }
}

static void begin(struct ingress_scratch *scratch, struct bytes location)
{
    enum { KEPT_BYTES_MAX = 64 * 1024 };
    buffer_reset(&scratch->body, KEPT_BYTES_MAX);
    scratch->headers.size = 0;
    put_text(&scratch->headers, "Cache-Control: no-store\r\nX-Content-Type-Options: nosniff\r\n");
    if (location.size)
        CHECK(http_put_header(&scratch->headers, BYTES("Location"), location));
}

static struct http_response end(struct ingress_scratch *scratch, unsigned status)
{
    put_u8(&scratch->body, '\n');
    return (struct http_response){status, TYPE_JSON, buffer_bytes(&scratch->headers),
                                  buffer_bytes(&scratch->body)};
}

/* The message's value comes next. */
static void begin_error(struct ingress_scratch *scratch, enum ingress_error error)
{
    put_text(&scratch->headers, errors[error].headers);
    buffer_printf(&scratch->body, "{\"error\":\"%s\",\"message\":", errors[error].name);
}

static struct http_response end_error(struct ingress_scratch *scratch, enum ingress_error error)
{
    put_u8(&scratch->body, '}');
    return end(scratch, errors[error].status);
}

struct http_response ingress_response_to_problem(const struct ingress_problem *problem,
                                                 struct bytes location,
                                                 struct ingress_scratch *scratch)
{
    begin(scratch, location);
    begin_error(scratch, problem->error);
    json_put_string(&scratch->body, bytes_of_text(problem->message));
    return end_error(scratch, problem->error);
}

struct http_response ingress_response_while_pending(struct bytes location,
                                                    struct ingress_scratch *scratch)
{
    begin(scratch, location);
    put_text(&scratch->body, "{\"location\":");
    json_put_string(&scratch->body, location);
    put_u8(&scratch->body, '}');
    return end(scratch, 202);
}

static enum ingress_error error_of_runtime(const struct member_answer *answer)
{
    if (answer->outcome == FLOW_NO_HOST)
        return INGRESS_NO_HOST;
    if (answer->outcome == FLOW_TIMED_OUT)
        return INGRESS_BUSY;
    if (!answer->refused)
        return INGRESS_ABORTED;
    const bool lacks_room = answer->status == -ENOBUFS || answer->status == -ENOSPC;
    return lacks_room ? INGRESS_OVERLOADED : INGRESS_UNAVAILABLE;
}

/* As the SDKs describe it to their callers, but for the stack, which is not a stranger's to see. */
static struct http_response response_to_failure(const struct member_answer *answer,
                                                struct ingress_scratch *scratch)
{
    struct buffer described = {0};
    struct bytes message = {0}, name = {0}, terminal = {0};
    const struct json_field fields[] = {
        {"message", &message}, {"name", &name}, {"terminal", &terminal}, {0}};
    put_failure(&described, answer);
    json_pick(buffer_bytes(&described), fields, JSON_EXACT_CASE);

    enum ingress_error error = bytes_are(terminal, "true") ? INGRESS_TERMINAL : INGRESS_FAILED;
    if (answer->status != -EREMOTEIO)
        error = error_of_runtime(answer);
    else if (envelope_lacks_method(answer->message.attributes))
        error = INGRESS_NO_METHOD;
    begin_error(scratch, error);
    put_bytes(&scratch->body, message);
    if (name.size > strlen("\"\"")) {
        json_put_key(&scratch->body, BYTES("name"));
        put_bytes(&scratch->body, name);
    }
    buffer_free(&described);
    return end_error(scratch, error);
}

struct http_response ingress_response_to_answer(const struct member_answer *answer,
                                                struct ingress_scratch *scratch)
{
    begin(scratch, (struct bytes){0});
    if (answer->status < 0)
        return response_to_failure(answer, scratch);
    put_result(&scratch->body, answer->message);
    if (!scratch->body.size)
        put_text(&scratch->body, "null");
    return end(scratch, 200);
}
