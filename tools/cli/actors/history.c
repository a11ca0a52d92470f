/* keel history */
#include "tools/cli/actors/history.h"

#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/text.h"
#include "engine/base/utf8.h"

/* Sets `answer` if it returns success. */
static int ask(struct remote *remote, const struct flow_query *query, json_t **answer)
{
    struct buffer question = {0}, text = {0};
    flow_put_query(&question, query);
    const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(&question)};
    int exit_code = remote_ask(remote, &request, &text);
    if (exit_code == EXIT_SUCCESS) {
        *answer = json_loadb(buffer_text(&text), text.size, JSON_ALLOW_NUL, NULL);
        if (!*answer)
            exit_code = command_failed(remote->command, "the cluster's answer is malformed");
    }
    buffer_free(&question);
    buffer_free(&text);
    return exit_code;
}

/* ---- As text ---- */

static uint64_t number_at(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

static struct bytes text_at(const json_t *object, const char *key)
{
    const json_t *text = json_object_get(object, key);
    return bytes_of(json_string_value(text), json_string_length(text));
}

static void put_field(struct buffer *out, const char *before, const json_t *object, const char *key)
{
    if (!json_is_string(json_object_get(object, key)))
        return;
    put_text(out, before);
    put_printable(out, text_at(object, key));
}

static void put_callee(struct buffer *out, const json_t *callee)
{
    put_field(out, "", callee, "service");
    put_field(out, "", callee, "type");
    put_field(out, "/", callee, "id");
    put_field(out, " ", callee, "method");
}

static void put_body(struct buffer *out, const json_t *it, const char *key, const char *size_key)
{
    const uint64_t size = number_at(it, size_key);
    put_field(out, "", it, key);
    if (json_is_null(json_object_get(it, key)))
        buffer_printf(out, "(%s, no longer in the log)", size_text(size).text);
    else if (size > text_at(it, key).size)
        buffer_printf(out, "... (%s in all)", size_text(size).text);
}

static void put_caller(struct buffer *out, const json_t *it)
{
    const json_t *caller = json_object_get(it, "caller");
    if (json_is_true(json_object_get(it, "tail_step")))
        put_text(out, "tail call");
    else
        put_field(out, "", it, "origin");
    if (number_at(caller, "request")) {
        put_text(out, " from ");
        put_callee(out, caller);
        buffer_printf(out, " (request %s)", number_text(number_at(caller, "request")).text);
    } else if (number_at(caller, "member")) {
        buffer_printf(out, " from member %s", number_text(number_at(caller, "member")).text);
        put_field(out, ", ", caller, "name");
    }
}

static void put_ending(struct buffer *out, const json_t *it)
{
    const json_t *tail_call = json_object_get(it, "tail_call");
    if (tail_call) {
        put_text(out, "tail call to ");
        put_callee(out, tail_call);
    } else if (json_object_get(it, "result")) {
        put_text(out, "returned ");
        put_body(out, it, "result", "result_bytes");
    } else if (json_object_get(it, "error")) {
        put_field(out, "", it, "outcome");
        put_text(out, ": ");
        put_body(out, it, "error", "result_bytes");
    } else {
        put_text(out, "not ended");
    }
}

static void put_attempts(struct buffer *out, const json_t *it)
{
    const json_t *setbacks = json_object_get(it, "setbacks");
    for (size_t i = 0; i < json_array_size(setbacks); i++) {
        const json_t *setback = json_array_get(setbacks, i);
        buffer_printf(out, "  attempt    %s on member %s",
                      number_text(number_at(setback, "attempt")).text,
                      number_text(number_at(setback, "host")).text);
        put_field(out, ", ", setback, "cause");
        if (text_at(setback, "error").size)
            put_field(out, ": ", setback, "error");
        put_text(out, "\n");
    }
}

static void put_calls(struct buffer *out, const json_t *it)
{
    const json_t *calls = json_object_get(it, "calls");
    for (size_t i = 0; i < json_array_size(calls); i++) {
        const json_t *call = json_array_get(calls, i);
        buffer_printf(out, "  %-10.*s ", BYTES_ARGS(text_at(call, "origin")));
        put_callee(out, call);
        put_text(out, " ");
        put_body(out, call, "arguments", "arguments_bytes");
        buffer_printf(out, " (request %s), ", number_text(number_at(call, "request")).text);
        put_ending(out, call);
        put_text(out, "\n");
    }
    const uint64_t more = number_at(it, "call_count") - json_array_size(calls);
    if (more)
        buffer_printf(out, "  and        %s more calls and tells\n", number_text(more).text);
}

static void print_invocation(const json_t *it, bool first)
{
    struct buffer out = {0};
    put_field(&out, first ? "" : "\n", it, "issued");
    buffer_printf(&out, "  request %s  ", number_text(number_at(it, "request")).text);
    put_callee(&out, it);
    put_text(&out, "\n  caller     ");
    put_caller(&out, it);
    put_text(&out, "\n  arguments  ");
    put_body(&out, it, "arguments", "arguments_bytes");
    put_text(&out, "\n");
    put_attempts(&out, it);
    put_calls(&out, it);
    put_text(&out, "  outcome    ");
    put_ending(&out, it);
    if (text_at(it, "ended").size)
        buffer_printf(&out, "\n  took       %s",
                      duration_text(number_at(it, "duration_us") * MICROSECOND).text);
    if (text_at(it, "ended").size && number_at(it, "attempts"))
        buffer_printf(&out, ", with attempt %s on member %s",
                      number_text(number_at(it, "attempts")).text,
                      number_text(number_at(it, "host")).text);
    puts(buffer_text(&out));
    buffer_free(&out);
}

/* The newest comes last, where a terminal leaves it in view. Releases the answer. */
static void print_answer(json_t *answer, bool json)
{
    if (json) {
        print_json(answer);
        return;
    }
    const json_t *invocations = json_object_get(answer, "invocations");
    const size_t count = json_array_size(invocations);
    for (size_t i = count; i > 0; i--)
        print_invocation(json_array_get(invocations, i - 1), i == count);
    if (count == 0 && text_at(answer, "since").size)
        printf("No invocations since %.*s, when the application's history begins.\n",
               BYTES_ARGS(text_at(answer, "since")));
    else if (count == 0)
        printf("The application has no history.\n");
    json_decref(answer);
}

/* ---- Commands ---- */

int history_show_request(struct remote *remote, const char *application, uint64_t request,
                         bool json)
{
    const struct flow_query query = {FLOW_QUERY_HISTORY, .application = bytes_of_text(application),
                                     .request = request};
    json_t *answer = NULL;
    remote->quiet = true; /* An older node, or one that keeps no history, just has none of it. */
    if (ask(remote, &query, &answer) != EXIT_SUCCESS ||
        json_array_size(json_object_get(answer, "invocations")) == 0) {
        json_decref(answer);
        return command_failed(remote->command,
                              "request %s has ended, or never was, and is not in the history",
                              number_text(request).text);
    }
    json_object_set_new(answer, "requests", json_array());
    print_answer(answer, json);
    return EXIT_SUCCESS;
}

/* Listings print an actor as TYPE/ID. */
static struct flow_target target_of(char **arguments)
{
    struct bytes rest = bytes_of_text(arguments[0]);
    if (arguments[1])
        return (struct flow_target){FLOW_ACTOR, rest, bytes_of_text(arguments[1])};
    const struct bytes name = bytes_cut(&rest, '/');
    return (struct flow_target){rest.size ? FLOW_ACTOR : FLOW_SERVICE, name, rest};
}

static int run(const struct command *command, char **arguments)
{
    struct remote remote = remote_since(command, CLUSTER_VERSION_2);
    struct flow_query query = {FLOW_QUERY_HISTORY, .limit = FLOW_HISTORY_ROWS_USUAL};
    const char *application = NULL;
    bool json = false;
    struct flag flags[] = {
        {"app", "NAME", "The actor's application", .text = &application},
        {"limit", "N", "Show the latest so many", .number = &query.limit, .least = 1,
         .most = FLOW_HISTORY_ROWS_MAX},
        {"json", NULL, "Print one JSON object, with the newest first", .on = &json},
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 2});
    if (!application || !*application)
        return command_misused(command, "name the application with --app");
    query.application = bytes_of_text(application);
    query.target = target_of(arguments);
    remote_open(&remote);
    json_t *answer = NULL;
    const int exit_code = ask(&remote, &query, &answer);
    remote_close(&remote);
    if (exit_code == EXIT_SUCCESS)
        print_answer(answer, json);
    return exit_code;
}

const struct command history_command = {
    .name = "history",
    .operands = "TYPE [ID]",
    .summary = "Show an actor's recent invocations",
    .details = "Each has its caller, arguments, attempts, nested calls, outcome and times.\n"
               "Without an ID, TYPE names a service.\n",
    .run = run,
};
