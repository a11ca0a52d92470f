/* KAR's HTTP requests and replies, as messages of the flow.
 *
 * A message's body is what a C program would send or expect: the arguments, the bare value, or the
 * text of an error. What HTTP adds goes in its attributes, so that another sidecar can put the
 * original together byte for byte. A message from a C program has no attributes. Nothing here has
 * state or does I/O. */
#ifndef KEEL_RUNTIME_SIDECAR_FORMAT_ENVELOPE_H
#define KEEL_RUNTIME_SIDECAR_FORMAT_ENVELOPE_H

#include "net/http/message.h"
#include "runtime/member/answer.h"

#define TYPE_TEXT BYTES("text/plain; charset=utf-8")
#define TYPE_BARE_TEXT BYTES("text/plain")
#define TYPE_JSON BYTES("application/json")
#define TYPE_KAR_JSON BYTES("application/kar+json")

/* The first byte of attributes. These numbers are stored. */
enum envelope_kind {
    ENVELOPE_ACTOR_REQUEST = 1,
    ENVELOPE_SERVICE_REQUEST = 2,
    ENVELOPE_REPLY = 3,
    ENVELOPE_REMINDER = 4,
    ENVELOPE_ERROR = 5,
    ENVELOPE_NO_METHOD = 6, /* MEMBER_NO_METHOD_MARK */
};

/* ---- Requests ---- */

/* The attributes of every request to an actor. */
struct bytes envelope_actor_request(void);

struct service_request {
    struct bytes method, headers;
    bool wrap_reply; /* It is a step of an actor's call, whose caller expects {"value": ...}. */
};

/* Leaves out the headers that are not the caller's to pass on. */
void envelope_put_service_request(struct buffer *attributes, const struct service_request *request);

/* A request from a C program is a POST of JSON. */
struct service_request envelope_take_service_request(struct bytes attributes);

struct trace_context envelope_trace_of(struct bytes headers);
void envelope_put_trace(struct buffer *headers, const struct trace_context *trace);

/* The flow's name for a method that KAR writes as a path. */
struct bytes envelope_method_of(struct bytes path);

/* Appends the flow's name for a path that is written as in a URL, perhaps with a query. */
void envelope_put_service_path(struct buffer *name, struct bytes path);

/* The body that an SDK should get for an invocation of an actor. It may lie in `scratch`. */
struct bytes envelope_arguments(const struct flow_delivery *delivery, struct buffer *scratch);

/* ---- Results ---- */

/* Empty unless the result is an HTTP reply that had one. */
struct bytes envelope_content_type(struct bytes attributes);

/* What has no content type counts as JSON. */
bool envelope_is_json_type(struct bytes type);

/* What an exception in TypeScript or Python has beside its message, which is the body. */
struct method_error {
    struct bytes name, stack;
    bool terminal;
};

/* Cuts a name or stack that is very long. */
void envelope_put_error(struct buffer *attributes, const struct method_error *error);

/* All zeros for any other failure. */
struct method_error envelope_take_error(struct bytes attributes);

/* Whether a failure says that no host has the method. */
bool envelope_lacks_method(struct bytes attributes);

/* ---- From an application's reply to the end of a step ---- */

struct step_result {
    bool is_tail_call;
    enum flow_outcome outcome;
    struct flow_message message;

    struct flow_target target;
    struct bytes method;
    uint64_t flags;
};

/* The bytes of a step result point into the reply and into these buffers. */
struct step_result_storage {
    struct buffer attributes, names, body;
};

void step_result_storage_free(struct step_result_storage *storage);

struct step_result step_result_of_method(const struct http_response *reply,
                                         struct step_result_storage *storage);
struct step_result step_result_of_service(const struct http_response *reply, bool wrap,
                                          struct step_result_storage *storage);

/* Passes the reply on without parsing it. */
struct step_result step_result_verbatim(const struct http_response *reply,
                                        struct step_result_storage *storage);

/* A failure that the sidecar makes up, as a line of text. */
struct step_result step_result_of_error(unsigned status, const char *text,
                                        struct step_result_storage *storage);

/* ---- From the flow's answer to the caller's response ---- */

/* The status for a negative errno from the member. */
unsigned envelope_status_of(int code, enum flow_outcome outcome);

/* Whether an application gave the answer, and not the runtime. */
bool envelope_is_from_application(const struct member_answer *answer);

/* `kind` is that of the call's first target. The body may lie in `scratch`. */
struct http_response envelope_response(const struct member_answer *answer, enum flow_kind kind,
                                       struct buffer *scratch);

#endif
