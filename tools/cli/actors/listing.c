#include "tools/cli/actors/listing.h"

#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "engine/base/quantity.h"

static int fetch_page(struct listing *listing, const struct flow_query *query,
                      struct flow_answer *answer)
{
    if (listing->flow) {
        struct error error;
        if (flow_inspect(listing->flow, query, 0, answer, &error) < 0)
            return command_failed(listing->remote.command, "%s", error.message);
        return EXIT_SUCCESS;
    }
    struct buffer question = {0};
    flow_put_query(&question, query);
    const struct admin_request request = {.verb = ADMIN_QUERY, .body = buffer_bytes(&question)};
    const int exit_code = remote_ask(&listing->remote, &request, &answer->page);
    buffer_free(&question);
    return exit_code;
}

static int add_page(struct listing *listing, const struct listing_part *part, struct bytes encoded,
                    struct buffer *next)
{
    struct flow_page page;
    const bool whole = flow_take_page(encoded, &page);
    while (whole && part->add_row(listing, &page.rows))
        listing->count++;
    if (!whole || page.rows.failed)
        return command_failed(listing->remote.command, "the cluster's answer is malformed");
    next->size = 0;
    put_bytes(next, page.next);
    return EXIT_SUCCESS;
}

int listing_fetch(struct listing *listing, const struct listing_part *part, struct flow_query query)
{
    query.application = bytes_of_text(listing->application);
    query.target.type = bytes_of_text(listing->type);
    query.target.id = bytes_of_text(listing->id);
    query.flags |= listing->id ? FLOW_ONE_ACTOR : 0;
    const uint64_t limit = listing->limit ? listing->limit : UINT64_MAX;
    struct buffer next = {0};
    int exit_code;
    do {
        struct flow_answer answer = {0};
        query.from = buffer_bytes(&next);
        query.limit = limit - listing->count;
        exit_code = fetch_page(listing, &query, &answer);
        if (exit_code == EXIT_SUCCESS)
            exit_code = add_page(listing, part, buffer_bytes(&answer.page), &next);
        flow_answer_free(&answer);
    } while (exit_code == EXIT_SUCCESS && next.size && listing->count < limit);
    buffer_free(&next);
    return exit_code;
}

int listing_add(struct listing *listing, const struct listing_part *part, struct flow_query query)
{
    const bool first = listing->text.size == 0;
    buffer_printf(&listing->text, "%s\"%s\": [", first ? "{" : ", ", part->name);
    listing->grid = grid_of(part->headings);
    listing->count = 0;
    const int exit_code = listing_fetch(listing, part, query);
    put_text(&listing->text, "]");

    if (exit_code != EXIT_SUCCESS || listing->json || (part->optional && !listing->count)) {
        buffer_free(&listing->grid.cells);
        return exit_code;
    }
    if (!first)
        putchar('\n');
    grid_print(&listing->grid);
    return exit_code;
}

int listing_end(struct listing *listing, int exit_code)
{
    if (exit_code == EXIT_SUCCESS && listing->json)
        printf("%s}\n", buffer_text(&listing->text));
    buffer_free(&listing->text);
    if (!listing->flow)
        remote_close(&listing->remote);
    return exit_code;
}

int listing_run(struct listing *listing, const struct listing_part *part, struct flow_query query)
{
    remote_open(&listing->remote);
    return listing_end(listing, listing_add(listing, part, query));
}

void listing_add_json(struct listing *listing, json_t *row)
{
    char *text = json_dumps(row, JSON_ENCODE_ANY);
    CHECK(text);
    put_text(&listing->text, listing->count ? ", " : "");
    put_text(&listing->text, text);
    free(text);
    json_decref(row);
}

json_t *json_of_target(struct bytes application, const struct flow_target *target)
{
    if (target->kind == FLOW_SERVICE)
        return json_pack("{s:o, s:o}", "application", json_of_bytes(application), "service",
                         json_of_bytes(target->type));
    return json_pack("{s:o, s:o, s:o}", "application", json_of_bytes(application), "type",
                     json_of_bytes(target->type), "id", json_of_bytes(target->id));
}

json_t *json_of_id(uint64_t id)
{
    return id ? json_integer((json_int_t)id) : json_null();
}

void grid_target(struct grid *grid, struct bytes application, const struct flow_target *target)
{
    struct buffer name = {0};
    put_bytes(&name, target->type);
    if (target->kind == FLOW_ACTOR) {
        put_text(&name, "/");
        put_bytes(&name, target->id);
    }
    grid_bytes(grid, application);
    grid_bytes(grid, buffer_bytes(&name));
    buffer_free(&name);
}

void grid_id(struct grid *grid, uint64_t id)
{
    grid_cell(grid, "%s", id ? number_text(id).text : "-");
}

void grid_time(struct grid *grid, uint64_t wall)
{
    const time_t seconds = (time_t)(wall / SECOND);
    struct tm parts;
    char text[32];
    CHECK(gmtime_r(&seconds, &parts) && strftime(text, sizeof text, "%Y-%m-%dT%H:%M:%SZ", &parts));
    grid_cell(grid, "%s", text);
}
