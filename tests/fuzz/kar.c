/* Gives one input to each of the sidecar's parsers, and checks that what they write reads back. */
#include "engine/base/utf8.h"
#include "runtime/sidecar/api/route.h"
#include "runtime/sidecar/common/sessions.h"
#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/reminder.h"
#include "runtime/sidecar/format/times.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool is_json(const struct buffer *text)
{
    struct bytes value;
    return json_parse(buffer_bytes(text), &value, NULL) == 0;
}

static void check_json(struct bytes input)
{
    struct buffer spelled = {0}, text = {0}, valid = {0};
    json_put_string(&spelled, input);
    CHECK(is_json(&spelled));
    json_put_text_of(&text, buffer_bytes(&spelled));
    put_valid_utf8(&valid, input);
    CHECK(!bytes_equal(buffer_bytes(&valid), input) || bytes_equal(buffer_bytes(&text), input));

    struct bytes value;
    if (json_parse(input, &value, NULL) == 0) {
        text.size = spelled.size = 0;
        json_put_text_of(&text, value);
        CHECK(text.size <= value.size);
        json_put_indented(&spelled, value);
        CHECK(is_json(&spelled));
    }
    buffer_free(&spelled);
    buffer_free(&text);
    buffer_free(&valid);
}

static void check_reply(struct bytes body)
{
    struct step_result_storage storage = {0};
    struct buffer scratch = {0};
    const struct http_response reply = {200, TYPE_KAR_JSON, {0}, body};
    const struct step_result step_result = step_result_of_method(&reply, &storage);
    if (step_result.is_tail_call) {
        const struct flow_record step = {FLOW_REQUEST, .target = step_result.target,
                                         .name = step_result.method};
        CHECK(flow_check_record(&step, NULL) == 0);
    } else {
        const struct member_answer answer = {.message = step_result.message};
        const struct http_response relayed = envelope_response(&answer, FLOW_ACTOR, &scratch);
        CHECK(relayed.status == 500 || bytes_equal(relayed.body, body));
    }
    step_result_storage_free(&storage);
    buffer_free(&scratch);
}

/* Another member may have written any attributes. */
static void check_attributes(struct bytes input)
{
    struct reader reader = reader_of(input);
    struct flow_message message = {.attributes = take_blob(&reader)};
    message.body = take_rest(&reader);
    struct buffer out = {0};
    CHECK(http_is_token(envelope_take_service_request(message.attributes).method));
    const struct member_answer answer = {.message = message};
    CHECK(envelope_response(&answer, FLOW_ACTOR, &out).status >= 200);
    out.size = 0;
    envelope_arguments(&(struct flow_delivery){.message = message}, &out);
    out.size = 0;
    kar_reminder_put(&out, &(struct flow_reminder_row){.message = message});
    CHECK(is_json(&out));
    buffer_free(&out);
}

static void check_times(struct bytes input)
{
    int64_t duration;
    kar_parse_duration(input, &duration);
    struct instant first, second;
    if (!instant_parse(input, &first))
        return;
    struct buffer text = {0};
    instant_put(&text, &first);
    CHECK(instant_parse(buffer_bytes(&text), &second));
    CHECK(first.seconds == second.seconds && first.nanoseconds == second.nanoseconds);
    buffer_free(&text);
}

static void check_target(struct bytes input)
{
    struct buffer path = {0}, escaped = {0};
    const struct bytes method = bytes_cut(&input, ' ');
    put_text(&path, "/kar/v1/");
    http_put_unescaped(&path, http_target_path(input));
    CHECK(route_find(method, buffer_bytes(&path)).name_count <= ROUTE_NAMES_MAX);
    session_name_parse(http_query_value(http_target_query(input), "session"));

    path.size = 0;
    http_put_escaped(&escaped, input, "/");
    http_put_unescaped(&path, buffer_bytes(&escaped));
    CHECK(bytes_equal(buffer_bytes(&path), input));
    buffer_free(&path);
    buffer_free(&escaped);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const struct bytes input = bytes_of(data, size);
    check_json(input);
    check_reply(input);
    check_attributes(input);
    check_times(input);
    check_target(input);
    return 0;
}
