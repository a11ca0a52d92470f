#include <stdio.h>
#include <stdlib.h>

#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"
#include "tools/cli/kar/client.h"

struct field {
    struct buffer key;
    struct bytes value;
};

static int compare_fields(const void *a, const void *b)
{
    return bytes_compare(buffer_bytes(&((const struct field *)a)->key),
                         buffer_bytes(&((const struct field *)b)->key));
}

static void put_as_go(struct buffer *out, struct bytes value);

/* NOLINTNEXTLINE(misc-no-recursion): JSON_DEPTH_MAX bounds it. */
static void put_go_map(struct buffer *out, struct bytes object)
{
    struct field *fields = NULL;
    size_t count = 0, capacity = 0;
    for (struct bytes key, value; json_next_member(&object, &key, &value); count++) {
        fields = must_grow(fields, &capacity, count + 1, sizeof *fields);
        fields[count] = (struct field){.value = value};
        json_put_text_of(&fields[count].key, key);
    }
    if (count)
        qsort(fields, count, sizeof *fields, compare_fields);
    put_text(out, "map[");
    for (size_t i = 0; i < count; i++) {
        put_text(out, i ? " " : "");
        put_bytes(out, buffer_bytes(&fields[i].key));
        put_u8(out, ':');
        put_as_go(out, fields[i].value);
        buffer_free(&fields[i].key);
    }
    put_u8(out, ']');
    free(fields);
}

/* Scripts expect what Go's %v makes of a JSON value.
 * NOLINTNEXTLINE(misc-no-recursion) */
static void put_as_go(struct buffer *out, struct bytes value)
{
    if (json_kind(value) == KIND_NULL) {
        put_text(out, "<nil>");
    } else if (json_kind(value) == KIND_OBJECT) {
        put_go_map(out, value);
    } else if (json_kind(value) == KIND_ARRAY) {
        const char *separator = "";
        put_u8(out, '[');
        for (struct bytes element; json_next_element(&value, &element); separator = " ") {
            put_text(out, separator);
            put_as_go(out, element);
        }
        put_u8(out, ']');
    } else {
        json_put_text_of(out, value);
    }
}

/* Returns whether the method succeeded. */
static bool print_result(const struct http_response *response)
{
    struct bytes value = {0}, failed = {0}, message = {0}, stack = {0};
    const struct json_field fields[] = {
        {"value", &value}, {"error", &failed}, {"message", &message}, {"stack", &stack}, {0}};
    struct buffer text = {0};
    if (response->status == 204) {
        puts("Method result: void");
    } else if (response->status != 200) {
        kar_print_failure(response);
    } else if (json_parse_fields(response->body, fields, JSON_ANY_CASE, NULL) < 0 ||
               !bytes_start_with(response->content_type, TYPE_KAR_JSON)) {
        kar_print(response->body);
        putchar('\n');
    } else if (bytes_are(failed, "true")) {
        json_put_text_of(&text, message);
        kar_print_error("Exception raised: ", buffer_bytes(&text));
        text.size = 0;
        json_put_text_of(&text, stack);
        kar_print_error("Stacktrace: ", buffer_bytes(&text));
    } else {
        put_text(&text, "Method result: ");
        put_as_go(&text, value);
        put_u8(&text, '\n');
        kar_print(buffer_bytes(&text));
    }
    buffer_free(&text);
    return response->status < 300 && !bytes_are(failed, "true");
}

static int invoke(const struct command *command, char **arguments)
{
    const char *busy_timeout = "0", *host_timeout = "2m";
    struct flag flags[] = {
        {"actor_busy_timeout", "DURATION",
         "How long the call may wait to start; 0 leaves it to the host", .text = &busy_timeout},
        KAR_HOST_TIMEOUT_FLAG(host_timeout),
        {0},
    };
    struct kar kar;
    if (kar_begin(&kar, command, flags, arguments) < 3)
        kar_fatal("expected %s", command->operands);

    struct buffer body = {0};
    put_u8(&body, '[');
    for (char **argument = arguments + 3; *argument; argument++) {
        json_put_separator(&body);
        json_put_value_or_string(&body, bytes_of_text(*argument));
    }
    put_u8(&body, ']');
    const struct flow_record call = {
        .target = {FLOW_ACTOR, bytes_of_text(arguments[0]), bytes_of_text(arguments[1])},
        .name = bytes_of_text(arguments[2]),
        .timeout = kar_timeout(&kar, "actor_busy_timeout", busy_timeout),
        .host_timeout = kar_timeout(&kar, "missing_component_timeout", host_timeout),
        .message = {envelope_actor_request(), buffer_bytes(&body)},
    };

    struct kar_client client;
    kar_client_open(&client, &kar, kar_member_options(&kar, false));
    const struct http_response response = kar_client_call(&client, call);
    const bool succeeded = print_result(&response);
    kar_client_close(&client);
    buffer_free(&body);
    return kar_end(&kar, succeeded ? EXIT_SUCCESS : EXIT_FAILURE);
}

const struct command invoke_command = {
    .name = "invoke",
    .operands = "TYPE ID METHOD [ARGUMENT...]",
    .summary = "Call a method of an actor",
    .details = "An ARGUMENT that is not JSON is passed as a string. The exit code is 1 if the\n"
               "method fails. Flags may follow the arguments, so put -- before one that is spelt\n"
               "like a flag.\n",
    .run = invoke,
};
