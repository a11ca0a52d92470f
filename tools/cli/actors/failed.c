/* keel failed list|show|retry|drop|keep */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/text.h"
#include "engine/base/utf8.h"
#include "runtime/sidecar/format/envelope.h"
#include "tools/cli/actors/lifetime.h"
#include "tools/cli/actors/listing.h"
#include "tools/cli/confirm.h"

enum { ERROR_BYTES_IN_TABLE = 100 };

#define HEADINGS "FAILURE|APP|TARGET|METHOD|ORIGIN|ATTEMPTS|FAILED AT"

/* ---- Rows ---- */

/* Python's trace is kept as it stood in a JSON string, and has its message last. */
static void put_python_error(struct buffer *out, struct bytes escaped)
{
    buffer_printf(out, "\"%.*s\"", BYTES_ARGS(escaped));
    json_t *string = json_loadb((const char *)out->data, out->size, JSON_DECODE_ANY, NULL);
    struct bytes trace = string ? bytes_of_text(json_string_value(string)) : escaped, last = {0};
    for (struct bytes rest = trace; rest.size;) {
        const struct bytes line = bytes_cut(&rest, '\n');
        last = line.size ? line : last;
    }
    out->size = 0;
    buffer_printf(out, "%.*s\n%.*s", BYTES_ARGS(last), BYTES_ARGS(trace));
    json_decref(string);
}

/* For people: what KAR's SDKs answer does not begin with what went wrong. */
static struct bytes readable_error(const struct flow_failure_row *row, struct buffer *scratch)
{
    const struct bytes error = flow_failure_text(row), page = BYTES("<pre>Cannot POST /kar/impl/");
    if (error.size && memmem(error.data, error.size, page.data, page.size))
        return BYTES(
            "the method threw or returned null; the JavaScript SDK drops the error, so log "
            "it in the method");
    if (!bytes_start_with(error, BYTES("Traceback (most recent call last):\\n")))
        return error;
    put_python_error(scratch, error);
    return buffer_bytes(scratch);
}

/* For text that was cut, perhaps inside a character. */
static struct bytes whole_characters(struct bytes text)
{
    size_t start = text.size;
    while (start && (text.data[start - 1] & 0xc0) == 0x80)
        start--;
    if (start && !utf8_character_size(bytes_after(text, start - 1)))
        text.size = start - 1;
    return text;
}

static json_t *failure_json(const struct flow_failure_row *row)
{
    const struct bytes error = flow_failure_text(row);
    json_t *object = json_pack("{s:I, s:I}", "failure", (json_int_t)row->number, "request",
                               (json_int_t)row->request);
    json_object_update_new(object, json_of_target(row->application, &row->target));
    json_object_update_new(
        object,
        json_pack("{s:o, s:s, s:I, s:I, s:s, s:o, s:b}", "method",
                  json_of_bytes(flow_step_name(row->action, row->method)), "origin",
                  flow_origin_name(row->origin), "attempts", (json_int_t)row->attempts, "failed_ms",
                  (json_int_t)(row->time / MILLISECOND), "outcome", flow_outcome_name(row->outcome),
                  "error", json_of_bytes(row->error_cut ? whole_characters(error) : error),
                  "error_cut", row->error_cut));
    return object;
}

static void add_cells(struct grid *grid, const struct flow_failure_row *row)
{
    grid_id(grid, row->number);
    grid_target(grid, row->application, &row->target);
    grid_bytes(grid, flow_step_name(row->action, row->method));
    grid_cell(grid, "%s", flow_origin_name(row->origin));
    grid_cell(grid, "%s", number_text(row->attempts).text);
    grid_time(grid, row->time);
}

static bool add_failure(struct listing *listing, struct reader *rows)
{
    struct flow_failure_row row;
    if (!flow_take_failure_row(rows, &row))
        return false;
    if (listing->json) {
        listing_add_json(listing, failure_json(&row));
        return true;
    }
    struct buffer scratch = {0};
    struct bytes error = readable_error(&row, &scratch);
    const struct bytes line = bytes_cut(&error, '\n');
    add_cells(&listing->grid, &row);
    const struct bytes start = bytes_slice(line, 0, min_u64(line.size, ERROR_BYTES_IN_TABLE));
    const bool cut = start.size < line.size || error.size || row.error_cut;
    struct buffer cell = {0};
    put_bytes(&cell, cut ? whole_characters(start) : start);
    put_text(&cell, cut ? "..." : "");
    grid_bytes(&listing->grid, buffer_bytes(&cell));
    buffer_free(&cell);
    buffer_free(&scratch);
    return true;
}

static int list(const struct command *command, char **arguments)
{
    struct listing listing = {.remote = remote_since(command, CLUSTER_VERSION_2)};
    struct flag flags[] = {
        LISTING_FLAGS(listing),
        LISTING_ACTOR_FLAGS(listing),
        REMOTE_FLAGS(listing.remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){0});
    static const struct listing_part failures = {"failures", HEADINGS "|ERROR", false, add_failure};
    return listing_run(&listing, &failures,
                       (struct flow_query){FLOW_QUERY_FAILURES, .flags = FLOW_KEYS_ONLY});
}

/* ---- One failure or all ---- */

/* clang-format off */
#define SELECTION_FLAGS(listing, all)                                                              \
    {"all", NULL, "Every failure, in place of a number", .on = &(all)},                            \
    {"app", "NAME", "Only this application", .text = &(listing).application},                      \
    {"json", NULL, "Print one JSON object", .on = &(listing).json},                                \
    REMOTE_FLAGS((listing).remote)
/* clang-format on */

/* Returns the failure's number, or 0 for all. */
static uint64_t parse_selection(const struct command *command, struct flag *flags, char **arguments,
                                const struct listing *listing)
{
    const size_t count = flags_parse(command, flags, arguments, (struct operands){.most = 1});
    if (*flags_find(flags, "all", strlen("all"))->on == (count == 1))
        exit(command_misused(command, "give either a number from `keel failed list`, or --all"));
    /* An unset variable in a script must not widen the command to every application. */
    if (listing->application && !listing->application[0])
        exit(command_misused(command, "--app is empty; name an application"));
    uint64_t number = 0;
    if (count && (!parse_number(arguments[0], &number) || number == 0 || number > INT64_MAX))
        exit(command_misused(command, "'%s' is not a failure's number; see `keel failed list`",
                             arguments[0]));
    return number;
}

static int not_listed(const struct listing *listing, uint64_t number)
{
    return command_failed(
        listing->remote.command, "there is no failure %s%s; see `keel failed list`",
        number_text(number).text, listing->application ? " in that application" : "");
}

static void print_passage(const char *title, struct bytes text)
{
    printf("\n%s:\n", title);
    while (text.size) {
        struct buffer line = {0};
        put_printable(&line, bytes_cut(&text, '\n'));
        printf("  %s\n", buffer_text(&line));
        buffer_free(&line);
    }
}

static bool show_failure(struct listing *listing, struct reader *rows)
{
    struct flow_failure_row row;
    if (!flow_take_failure_row(rows, &row))
        return false;
    const struct bytes stack = envelope_take_error(row.error_attributes).stack;
    if (listing->json) {
        json_t *object = failure_json(&row);
        json_object_set_new(object, "arguments", json_of_bytes(row.arguments));
        if (stack.size)
            json_object_set_new(object, "stack", json_of_bytes(stack));
        listing_add_json(listing, object);
        return true;
    }
    struct grid grid = grid_of(HEADINGS);
    add_cells(&grid, &row);
    if (listing->count)
        putchar('\n');
    grid_print(&grid);
    print_passage("Arguments", row.arguments);
    struct buffer scratch = {0};
    print_passage("Error", readable_error(&row, &scratch));
    if (stack.size)
        print_passage("Stack", stack);
    buffer_free(&scratch);
    return true;
}

static int show(const struct command *command, char **arguments)
{
    struct listing listing = {.remote = remote_since(command, CLUSTER_VERSION_2)};
    bool all = false;
    struct flag flags[] = {SELECTION_FLAGS(listing, all), {0}};
    const uint64_t number = parse_selection(command, flags, arguments, &listing);
    static const struct listing_part failures = {"failures", HEADINGS, true, show_failure};
    const struct flow_query query = {FLOW_QUERY_FAILURES, .request = number};
    remote_open(&listing.remote);
    int exit_code = listing.json ? listing_add(&listing, &failures, query)
                                 : listing_fetch(&listing, &failures, query);
    if (exit_code == EXIT_SUCCESS && number && listing.count == 0)
        exit_code = not_listed(&listing, number);
    return listing_end(&listing, exit_code);
}

/* ---- Retrying and dropping ---- */

/* One application's part of a selection. What fails later has a higher number, and is spared. */
struct share {
    struct buffer application;
    uint64_t last;
};

struct selection {
    struct listing listing;
    uint64_t number; /* Or 0 for all. */
    struct share *shares;
    size_t share_count, share_capacity;
};

static bool select_failure(struct listing *listing, struct reader *rows)
{
    struct selection *selection = CONTAINER_OF(listing, struct selection, listing);
    struct flow_failure_row row;
    if (!flow_take_failure_row(rows, &row))
        return false;
    struct share *share =
        selection->share_count ? &selection->shares[selection->share_count - 1] : NULL;
    if (!share || !bytes_equal(buffer_bytes(&share->application), row.application)) {
        selection->shares = must_grow(selection->shares, &selection->share_capacity,
                                      selection->share_count + 1, sizeof *share);
        share = &selection->shares[selection->share_count++];
        *share = (struct share){0};
        put_bytes(&share->application, row.application);
    }
    share->last = row.number;
    return true;
}

static int select_failures(struct selection *selection)
{
    static const struct listing_part part = {.add_row = select_failure};
    struct listing *listing = &selection->listing;
    remote_open(&listing->remote);
    const struct flow_query query = {FLOW_QUERY_FAILURES, FLOW_KEYS_ONLY | FLOW_NO_ERRORS,
                                     .request = selection->number};
    const int exit_code = listing_fetch(listing, &part, query);
    if (exit_code == EXIT_SUCCESS && selection->number && listing->count == 0)
        return not_listed(listing, selection->number);
    if (exit_code == EXIT_SUCCESS && listing->application && listing->count == 0)
        (void)fprintf(stderr, "No application of that name has a failed request.\n");
    return exit_code;
}

/* A record takes one slice, so it is sent until it finds nothing. */
static int order_share(struct selection *selection, const struct share *share,
                       enum flow_record_type type, uint64_t *total)
{
    struct buffer record = {0}, answer = {0};
    flow_put_record(&record, &(struct flow_record){type, selection->number ? 0 : FLOW_ALL,
                                                   .name = buffer_bytes(&share->application),
                                                   .ticket.request = share->last});
    const struct admin_request request = {ADMIN_COMMAND, .body = buffer_bytes(&record)};
    int exit_code;
    uint64_t removed;
    do {
        answer.size = 0;
        exit_code = remote_ask(&selection->listing.remote, &request, &answer);
        struct reader counts = reader_of(buffer_bytes(&answer));
        take_varint(&counts); /* Added. */
        removed = exit_code == EXIT_SUCCESS ? take_varint(&counts) : 0;
        *total += removed;
    } while (removed && !selection->number);
    buffer_free(&record);
    buffer_free(&answer);
    return exit_code;
}

static int order(struct selection *selection, enum flow_record_type type, const char *outcome)
{
    int exit_code = EXIT_SUCCESS;
    uint64_t total = 0;
    for (size_t i = 0; i < selection->share_count && exit_code == EXIT_SUCCESS; i++)
        exit_code = order_share(selection, &selection->shares[i], type, &total);
    if (exit_code == EXIT_SUCCESS && selection->number && total == 0)
        return not_listed(&selection->listing, selection->number);
    if (exit_code != EXIT_SUCCESS && total == 0)
        return exit_code;
    if (selection->listing.json)
        print_json(json_pack("{s:I}", outcome, (json_int_t)total));
    else
        printf("%s failed request%s %s.\n", number_text(total).text, total == 1 ? " is" : "s are",
               outcome);
    return exit_code;
}

static int end_selection(struct selection *selection, int exit_code)
{
    for (size_t i = 0; i < selection->share_count; i++)
        buffer_free(&selection->shares[i].application);
    free(selection->shares);
    remote_close(&selection->listing.remote);
    return exit_code;
}

static int retry(const struct command *command, char **arguments)
{
    struct selection selection = {.listing.remote = remote_since(command, CLUSTER_VERSION_2)};
    bool all = false;
    struct flag flags[] = {SELECTION_FLAGS(selection.listing, all), {0}};
    selection.number = parse_selection(command, flags, arguments, &selection.listing);
    int exit_code = select_failures(&selection);
    if (exit_code == EXIT_SUCCESS)
        exit_code = order(&selection, FLOW_RETRY_FAILED, "retried");
    return end_selection(&selection, exit_code);
}

static bool confirm_drop(const struct selection *selection, bool yes)
{
    const struct command *command = selection->listing.remote.command;
    const uintmax_t count = selection->listing.count;
    if (selection->share_count > 1)
        return confirm(command, yes, "drop %ju failed requests of %zu applications", count,
                       selection->share_count);
    return confirm(command, yes, "drop %ju failed request%s of application %.*s", count,
                   plural(count), BYTES_ARGS(buffer_bytes(&selection->shares[0].application)));
}

static int drop(const struct command *command, char **arguments)
{
    struct selection selection = {.listing.remote = remote_since(command, CLUSTER_VERSION_2)};
    bool all = false, yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), SELECTION_FLAGS(selection.listing, all), {0}};
    selection.number = parse_selection(command, flags, arguments, &selection.listing);
    int exit_code = select_failures(&selection);
    if (exit_code == EXIT_SUCCESS && selection.share_count && !confirm_drop(&selection, yes))
        exit_code = EXIT_FAILURE;
    if (exit_code == EXIT_SUCCESS)
        exit_code = order(&selection, FLOW_DROP_FAILED, "dropped");
    return end_selection(&selection, exit_code);
}

/* ---- How long they are kept ---- */

static int keep(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), REMOTE_FLAGS(remote), {0}};
    struct flow_record record = {.type = FLOW_KEEP_FAILED};
    if (flags_parse(command, flags, arguments, (struct operands){.most = 1}))
        record.timeout = lifetime_parse(command, arguments[0]);
    const int exit_code =
        lifetime_change(command, &remote, &record, yes, "drop every application's failed requests");
    if (exit_code == EXIT_SUCCESS)
        printf("Failed requests are kept for %s.\n", duration_text(record.timeout).text);
    return exit_code;
}

const struct command failed_list_command = {
    .name = "failed list",
    .summary = "List the requests that failed with nobody waiting for them",
    .details =
        "These are tells, events, reminders' firings, and calls whose caller has gone. They\n"
        "are kept for 14 days by default, and run again only by `keel failed retry`. A long\n"
        "error is cut short here, and `keel failed show` has all of it.\n",
    .run = list,
};

const struct command failed_show_command = {
    .name = "failed show",
    .operands = "[FAILURE]",
    .summary = "Show a failed request, with its arguments and its whole error",
    .run = show,
};

const struct command failed_retry_command = {
    .name = "failed retry",
    .operands = "[FAILURE]",
    .summary = "Run a failed request again",
    .details = "The step that failed joins its actor's queue as a new request. If it fails again,\n"
               "it comes back to the list with a new number.\n",
    .run = retry,
};

const struct command failed_drop_command = {
    .name = "failed drop",
    .operands = "[FAILURE]",
    .summary = "Forget a failed request, which can then never run",
    .run = drop,
};

const struct command failed_keep_command = {
    .name = "failed keep",
    .operands = "[DURATION]",
    .summary = "Show or set how long failed requests are kept",
    .details =
        "The time holds for the whole cluster, and for the requests that have failed already.\n",
    .run = keep,
};
