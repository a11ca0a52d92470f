/* For commands that list what a flow holds, in a running cluster or rebuilt from a directory. */
#ifndef KEEL_TOOLS_CLI_ACTORS_LISTING_H
#define KEEL_TOOLS_CLI_ACTORS_LISTING_H

#include "runtime/machine/flow/flow.h"
#include "tools/cli/output.h"
#include "tools/cli/remote.h"

struct listing {
    struct remote remote;
    struct flow *flow; /* If set, it is asked in place of the cluster. */

    /* From the flags. */
    bool json;
    const char *application, *type, *id;
    uint64_t limit;

    size_t count; /* Of the rows in the current part. */
    struct grid grid;
    struct buffer text; /* The JSON so far. Nothing is printed of one that fails halfway. */
};

/* clang-format off */
#define LISTING_FLAGS(listing)                                                                     \
    {"json", NULL, "Print one JSON object", .on = &(listing).json},                                \
    {"app", "NAME", "Only this application", .text = &(listing).application},                      \
    {"limit", "N", "List at most so many", .number = &(listing).limit, .least = 1}

#define LISTING_ACTOR_FLAGS(listing)                                                               \
    {"type", "NAME", "Only this type", .text = &(listing).type},                                   \
    {"id", "ID", "Only actors with this id", .text = &(listing).id}
/* clang-format on */

/* A part of the output: an array in the JSON object, or a table. */
struct listing_part {
    const char *name;
    const char *headings; /* As for grid_of(). */
    bool optional;        /* The table is left out when it is empty. */

    /* Takes one row, and passes it to listing_add_json() or adds its cells to the grid. Returns
     * false if there is none. */
    bool (*add_row)(struct listing *listing, struct reader *rows);
};

/* Fetches every page of the query, to which it adds the flags' filters, and hands each row to the
 * part. Returns the exit code. */
int listing_fetch(struct listing *listing, const struct listing_part *part,
                  struct flow_query query);

/* The same, as the next part of the output. */
int listing_add(struct listing *listing, const struct listing_part *part, struct flow_query query);

/* Prints the JSON if `exit_code` is success, releases the listing, and returns `exit_code`. */
int listing_end(struct listing *listing, int exit_code);

/* A whole command with one part, once its flags are parsed. */
int listing_run(struct listing *listing, const struct listing_part *part, struct flow_query query);

/* ---- For rows ---- */

/* Releases the row. */
void listing_add_json(struct listing *listing, json_t *row);

/* An object with "application", and "type" and "id" or "service". */
json_t *json_of_target(struct bytes application, const struct flow_target *target);
json_t *json_of_id(uint64_t id); /* Null for 0. */

/* Two cells: the application, and "Type/id" or the service. */
void grid_target(struct grid *grid, struct bytes application, const struct flow_target *target);
void grid_id(struct grid *grid, uint64_t id); /* "-" for 0. */
void grid_time(struct grid *grid, uint64_t wall);

#endif
