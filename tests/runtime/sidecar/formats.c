/* The sidecar's parsers: JSON, times and routes. */
#include "tests/unit.h"

#include "runtime/sidecar/api/route.h"
#include "runtime/sidecar/common/sessions.h"
#include "runtime/sidecar/format/json.h"
#include "runtime/sidecar/format/times.h"
#include "runtime/sidecar/host/missing.h"

static void json_accepts_exactly_the_grammar(void **state)
{
    static const char *const valid[] = {
        "0",
        "-0.5e+10",
        " null ",
        "[]",
        "{ }",
        "[[],{},\"\"]",
        "{\"a\" : [1, {\"b\":true}]}",
        "\"\\u00e9\\n\\/\"",
        "\"\xff\"",
        "123456789012345678901234567890",
    };
    static const char *const invalid[] = {
        "",        " ",        "01",    "1.",         ".5",      "+1",          "1e",
        "-",       "nul",      "nulls", "[1,]",       "[,1]",    "[1 2]",       "[}",
        "{\"a\"}", "{\"a\":}", "{a:1}", "{\"a\":1,}", "\"\\x\"", "\"\\u12g4\"", "\"\n\"",
        "\"",      "\"\\",     "1 2",   "[]]",
    };
    struct bytes value;
    for (size_t i = 0; i < COUNT_OF(valid); i++)
        assert_int_equal(json_parse(bytes_of_text(valid[i]), &value, NULL), 0);
    for (size_t i = 0; i < COUNT_OF(invalid); i++)
        assert_int_equal(json_parse(bytes_of_text(invalid[i]), &value, NULL), -EINVAL);
}

static void n8_json_has_a_limit_on_depth(void **state)
{
    for (size_t depth = JSON_DEPTH_MAX; depth <= JSON_DEPTH_MAX + 1; depth++) {
        struct buffer text = {0};
        memset(buffer_extend(&text, depth), '[', depth);
        memset(buffer_extend(&text, depth), ']', depth);
        struct bytes value;
        assert_int_equal(json_parse(buffer_bytes(&text), &value, NULL) == 0,
                         depth == JSON_DEPTH_MAX);
        buffer_free(&text);
    }
}

static void json_strings_are_decoded_and_encoded(void **state)
{
    struct buffer out = {0};
    json_put_text_of(&out, BYTES("\"a\\\\\\t\\u00e9\\u20ac\\ud83d\\ude00\\ud83dx\\\"\""));
    assert_string_equal(buffer_text(&out), "a\\\té€😀\xef\xbf\xbdx\"");
    out.size = 0;
    json_put_string(&out, BYTES("\"\\/\n\0é\xe9"));
    assert_string_equal(buffer_text(&out), "\"\\\"\\\\/\\n\\u0000é\\u00e9\"");
    buffer_free(&out);
}

static void json_picks_the_last_member_at_the_top(void **state)
{
    const struct bytes text = BYTES("{\"k\":1, \"in\":{\"k\":2}, \"\\u006b\" : [3] ,\"K\":4}");
    struct bytes value = {0};
    const struct json_field fields[] = {{"k", &value}, {0}};
    assert_int_equal(json_parse_fields(text, fields, JSON_EXACT_CASE, NULL), 0);
    assert_true(bytes_are(value, "[3]"));
    assert_int_equal(json_parse_fields(text, fields, JSON_ANY_CASE, NULL), 0);
    assert_true(bytes_are(value, "4"));
}

static void durations_are_those_of_go(void **state)
{
    static const struct {
        const char *text;
        int64_t nanoseconds;
    } valid[] = {
        {"0", 0},
        {"-0", 0},
        {"+1ns", 1},
        {"1.5us", 1500},
        {"2µs", 2000},
        {"2μs", 2000},
        {".5ms", 500000},
        {"1.s", 1000000000},
        {"-1m30s", -90000000000},
        {"5s5000ms", 10000000000},
        {"0h0m1s0ms", 1000000000},
    };
    static const char *const invalid[] = {"",   "1",    "s",  "1d",      "1 s",
                                          "1S", "--1s", ".s", "9999999h"};
    int64_t duration;
    for (size_t i = 0; i < COUNT_OF(valid); i++) {
        if (!kar_parse_duration(bytes_of_text(valid[i].text), &duration))
            fail_msg("refused %s", valid[i].text);
        assert_int_equal(duration, valid[i].nanoseconds);
    }
    for (size_t i = 0; i < COUNT_OF(invalid); i++)
        assert_false(kar_parse_duration(bytes_of_text(invalid[i]), &duration));
}

static void instants_keep_their_offset(void **state)
{
    static const struct {
        const char *given, *written;
        uint64_t wall;
    } valid[] = {
        {"1970-01-01T01:00:01.500+01:00", "1970-01-01T01:00:01.5+01:00", 1500 * MILLISECOND},
        {"1969-12-31T23:30:00.0000000019-00:30", "1969-12-31T23:30:00.000000001-00:30", 1},
        {"2024-02-29T00:00:00.000-00:00", "2024-02-29T00:00:00Z", 1709164800 * SECOND},
        {"0001-01-01T00:00:00Z", "0001-01-01T00:00:00Z", 0},
        {"9999-12-31T23:59:59Z", "9999-12-31T23:59:59Z", INT64_MAX},
    };
    static const char *const invalid[] = {
        "2024-01-01",
        "2024-01-01T00:00:00",
        "2024-01-01 00:00:00Z",
        "2023-02-29T00:00:00Z",
        "2024-01-01T24:00:00Z",
        "2024-01-01T00:00:00.Z",
        "2024-01-01T00:00:00+0100",
        "2024-01-01T00:00:00Zx",
    };
    struct instant instant;
    for (size_t i = 0; i < COUNT_OF(valid); i++) {
        struct buffer out = {0};
        assert_true(instant_parse(bytes_of_text(valid[i].given), &instant));
        assert_int_equal(instant_to_wall(&instant), valid[i].wall);
        instant_put(&out, &instant);
        assert_string_equal(buffer_text(&out), valid[i].written);
        buffer_free(&out);
    }
    for (size_t i = 0; i < COUNT_OF(invalid); i++)
        assert_false(instant_parse(bytes_of_text(invalid[i]), &instant));
}

static void names_may_look_like_parts_of_routes(void **state)
{
    struct route route = route_find(BYTES("POST"), BYTES("/kar/v1/actor/call/state/call/a/?%"));
    assert_int_equal(route.kind, ROUTE_CALL_ACTOR);
    assert_true(bytes_are(route.names[1], "state") && bytes_are(route.names[2], "a/?%"));
    route = route_find(BYTES("PUT"), BYTES("/kar/v1/event/publish"));
    assert_int_equal(route.kind, ROUTE_PUT_TOPIC);
    assert_int_equal(route_find(BYTES("GET"), BYTES("/metrics\0")).kind, ROUTE_NOT_FOUND);
    assert_int_equal(route_find(BYTES("GET"), BYTES("")).kind, ROUTE_NOT_FOUND);
}

static void a7_a_stale_session_nests_in_the_innermost_invocation(void **state)
{
    struct sessions sessions = {0};
    struct invocation invocations[4];
    struct session_entry entries[4];
    for (size_t i = 0; i < 4; i++) {
        invocations[i].delivery =
            (struct flow_delivery){.hold = 7 + i / 3, .ticket.request = i + 1};
        sessions_add(&sessions, &entries[i], &invocations[i]);
    }
    sessions_remove(&sessions, &entries[2]);
    static const struct {
        const char *session;
        int parent;
    } cases[] = {
        {"flow-7:req-1", 0},  {"flow-7:req-3", 1}, {"flow-7:req-4", 1}, {"flow-8%3Areq-4", 3},
        {"flow-6:req-1", -1}, {"flow-7:req-", -1}, {"flow-7", -1},      {"undefined", -1},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_ptr_equal(
            sessions_find(&sessions, session_name_parse(bytes_of_text(cases[i].session))),
            cases[i].parent < 0 ? NULL : &invocations[cases[i].parent]);
    for (size_t i = 0; i < 4; i++)
        if (entries[i].invocation)
            sessions_remove(&sessions, &entries[i]);
    sessions_free(&sessions);
}

#define PYTHON_TRACE "{\"error\":true,\"stack\":\"Traceback (most recent call last):\\n"
#define PYTHON_LOOKUP "    actor_instance = _actor_instances[_type][_id]\\nKeyError: 'T'\\n\"}"

static void only_an_sdks_words_about_this_request_show_a_lack(void **state)
{
    static const struct {
        const char *body;
        unsigned status;
        enum missing missing;
    } cases[] = {
        {"no actor type T", 404, MISSING_TYPE},
        {"no actor type T with id 1", 404, MISSING_INSTANCE},
        {"Method not found: T.m with 2 arguments", 404, MISSING_METHOD},
        {PYTHON_TRACE PYTHON_LOOKUP, 200, MISSING_INSTANCE},

        /* A method may pass on what a call of its own was told. */
        {"no actor type Tax", 404, MISSING_UNCLEAR},
        {"no other in actor with type T and id 1", 404, MISSING_UNCLEAR},
        {"no m in actor with type T and id 1", 500, MISSING_NOTHING},
        {PYTHON_TRACE "result = actor_method(actor_instance)\\n" PYTHON_LOOKUP, 200,
         MISSING_NOTHING},
        {"", 404, MISSING_UNCLEAR},
        {"", 200, MISSING_NOTHING},
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const struct http_response reply = {cases[i].status, .body = bytes_of_text(cases[i].body)};
        assert_int_equal(missing_in_reply(&reply, BYTES("T"), BYTES("m")), cases[i].missing);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(json_accepts_exactly_the_grammar),
        cmocka_unit_test(n8_json_has_a_limit_on_depth),
        cmocka_unit_test(json_strings_are_decoded_and_encoded),
        cmocka_unit_test(json_picks_the_last_member_at_the_top),
        cmocka_unit_test(only_an_sdks_words_about_this_request_show_a_lack),
        cmocka_unit_test(durations_are_those_of_go),
        cmocka_unit_test(instants_keep_their_offset),
        cmocka_unit_test(names_may_look_like_parts_of_routes),
        cmocka_unit_test(a7_a_stale_session_nests_in_the_innermost_invocation),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
