#include "tools/cli/actors/lifetime.h"

#include <stdlib.h>

#include "engine/base/quantity.h"

uint64_t lifetime_parse(const struct command *command, const char *text)
{
    uint64_t lifetime = 0;
    if (!parse_duration(text, &lifetime) || lifetime < SECOND)
        exit(command_misused(command, "'%s' is not a duration of 1s or more, such as 30d", text));
    return lifetime;
}

/* A `lifetime` of 0 changes nothing. */
static int exchange(struct remote *remote, struct flow_record record, uint64_t lifetime,
                    uint64_t *former)
{
    struct buffer body = {0}, answer = {0};
    record.timeout = lifetime;
    flow_put_record(&body, &record);
    const int exit_code = remote_ask(
        remote, &(struct admin_request){ADMIN_COMMAND, .body = buffer_bytes(&body)}, &answer);
    struct reader counts = reader_of(buffer_bytes(&answer));
    take_varint(&counts); /* Added. */
    *former = take_varint(&counts);
    buffer_free(&body);
    buffer_free(&answer);
    return exit_code;
}

int lifetime_change(const struct command *command, struct remote *remote,
                    struct flow_record *record, bool yes, const char *loss)
{
    const uint64_t lifetime = record->timeout;
    uint64_t former;
    remote_open(remote);
    int exit_code = exchange(remote, *record, 0, &former);
    if (exit_code == EXIT_SUCCESS && lifetime && lifetime < former &&
        !confirm(command, yes, "%s that are older than %s", loss, duration_text(lifetime).text))
        exit_code = EXIT_FAILURE;
    if (exit_code == EXIT_SUCCESS && lifetime)
        exit_code = exchange(remote, *record, lifetime, &former);
    remote_close(remote);
    record->timeout = lifetime ? lifetime : former;
    return exit_code;
}
