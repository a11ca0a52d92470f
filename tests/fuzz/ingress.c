/* Reads one input as a request to the ingress, and as a result for it to spell. */
#include "runtime/node/ingress/request.h"
#include "runtime/sdk/binding/values.h"
#include "runtime/sidecar/format/json.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_response(struct http_response response)
{
    struct bytes value;
    CHECK(response.status >= 200 && response.status <= 504);
    CHECK(json_parse(response.body, &value, NULL) == 0 && is_utf8(value));
}

/* The address of a result must lead to the key of its call, and only for the same client. */
static void check_location(const struct ingress_request *call, struct ingress_scratch *scratch)
{
    struct buffer location = {0};
    ingress_put_location(&location, call);
    check_response(ingress_response_while_pending(buffer_bytes(&location), scratch));

    const struct http_request get = {.method = BYTES("GET"), .target = buffer_bytes(&location)};
    struct ingress_request await = {0};
    struct ingress_problem problem;
    CHECK(ingress_read_head(&get, &await, &problem) && await.verb == INGRESS_AWAIT);
    CHECK(bytes_equal(await.application, call->application));

    char sent[INGRESS_KEY_BYTES + 1], own[sizeof sent], other[sizeof sent];
    ingress_make_key(call, "web", sent);
    ingress_make_key(&await, "web", own);
    ingress_make_key(&await, "shop", other);
    CHECK(strcmp(sent, own) == 0 && strcmp(sent, other) != 0);
    buffer_free(&await.names);
    buffer_free(&location);
}

/* The first line has the method and the target. Headers follow, and an empty line, and the body. */
static void check_request(struct bytes input, struct ingress_scratch *scratch)
{
    struct http_request http = {.target = bytes_cut(&input, '\n')};
    http.method = bytes_cut(&http.target, ' ');
    struct buffer headers = {0};
    for (struct bytes line; (line = bytes_cut(&input, '\n')).size;) {
        const struct bytes name = bytes_cut(&line, ':');
        http_put_header(&headers, name, line);
    }
    http.headers = buffer_bytes(&headers);

    struct ingress_request request = {0};
    struct ingress_problem problem;
    struct flow_record record = {.type = FLOW_REQUEST};
    if (ingress_read_head(&http, &request, &problem) &&
        ingress_read_arguments(input, &record.message.body, &problem)) {
        record.target = request.target;
        record.name = request.method;
        CHECK(flow_check_record(&record, NULL) == 0 && request.wait <= INGRESS_WAIT_MAX);
        CHECK(request.receipt[0] || request.verb == INGRESS_CALL);
        if (request.receipt[0])
            check_location(&request, scratch);
    } else {
        check_response(ingress_response_to_problem(&problem, (struct bytes){0}, scratch));
    }
    buffer_free(&request.names);
    buffer_free(&headers);
}

/* A host may have written any attributes and any body. */
static void check_result(struct bytes input, struct ingress_scratch *scratch)
{
    struct reader reader = reader_of(input);
    struct flow_message message = {.attributes = take_blob(&reader)};
    message.body = take_rest(&reader);
    for (enum flow_outcome outcome = FLOW_OK; outcome <= FLOW_LOST; outcome++) {
        const struct member_answer answer = member_answer_of(outcome, message);
        const struct http_response response = ingress_response_to_answer(&answer, scratch);
        check_response(response);
        /* It was not refused, so only a call that never started may be called safe to repeat. */
        CHECK((response.status == 503) == (outcome == FLOW_TIMED_OUT || outcome == FLOW_NO_HOST));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct ingress_scratch scratch = {0};
    check_request(bytes_of(data, size), &scratch);
    check_result(bytes_of(data, size), &scratch);
    buffer_free(&scratch.headers);
    buffer_free(&scratch.body);
    return 0;
}
