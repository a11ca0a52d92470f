#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "runtime/sidecar/format/envelope.h"
#include "tools/cli/kar/client.h"

static int rest(const struct command *command, char **arguments)
{
    const char *content_type = NULL, *host_timeout = "2m";
    struct flag flags[] = {
        {"content_type", "TYPE", "Of BODY, if not application/json", .text = &content_type},
        KAR_HOST_TIMEOUT_FLAG(host_timeout),
        {0},
    };
    struct kar kar;
    const size_t count = kar_begin(&kar, command, flags, arguments);
    if (count < 3 || count > 4)
        kar_fatal("expected %s", command->operands);
    for (char *letter = arguments[0]; *letter; letter++)
        *letter = (char)toupper((unsigned char)*letter);
    if (!http_is_token(bytes_of_text(arguments[0])))
        kar_fatal("'%s' is not an HTTP method", arguments[0]);

    struct buffer headers = {0}, attributes = {0}, path = {0};
    if (!content_type && count == 4)
        content_type = "application/json";
    if (content_type &&
        !http_put_header(&headers, BYTES("Content-Type"), bytes_of_text(content_type)))
        kar_fatal("-content_type holds a control character");
    envelope_put_service_request(&attributes, &(struct service_request){
                                                  .method = bytes_of_text(arguments[0]),
                                                  .headers = buffer_bytes(&headers),
                                              });
    envelope_put_service_path(&path, bytes_of_text(arguments[2]));
    const struct flow_record call = {
        .flags = FLOW_DETACHED,
        .target = {FLOW_SERVICE, bytes_of_text(arguments[1]), {0}},
        .name = buffer_bytes(&path),
        .host_timeout = kar_timeout(&kar, "missing_component_timeout", host_timeout),
        .message = {buffer_bytes(&attributes), bytes_of_text(arguments[3])},
    };

    struct kar_client client;
    kar_client_open(&client, &kar, kar_member_options(&kar, false));
    const struct http_response response = kar_client_call(&client, call);
    if (response.status == 200) {
        kar_print(response.body);
        putchar('\n');
    } else {
        kar_print_failure(&response);
    }
    kar_client_close(&client);
    buffer_free(&headers);
    buffer_free(&attributes);
    buffer_free(&path);
    return kar_end(&kar, response.status < 300 ? EXIT_SUCCESS : EXIT_FAILURE);
}

const struct command rest_command = {
    .name = "rest",
    .operands = "METHOD SERVICE PATH [BODY]",
    .summary = "Send an HTTP request to a service",
    .details = "Any status but 200 goes to standard error, and the exit code is 1\n"
               "for any but 2xx.\n",
    .run = rest,
};
