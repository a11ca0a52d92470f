/* What commands print, as JSON or as a table. Users' bytes stay text in both. */
#ifndef KEEL_TOOLS_CLI_OUTPUT_H
#define KEEL_TOOLS_CLI_OUTPUT_H

#include <jansson.h>

#include "engine/base/buffer.h"

/* A JSON string. Each byte that is not part of valid UTF-8 becomes U+FFFD. */
json_t *json_of_bytes(struct bytes text);

/* Prints the value on a line of its own, and releases it. */
void print_json(json_t *value);

/* Rows of cells, printed in columns as wide as their widest cell. */
struct grid {
    size_t column_count;
    struct buffer cells; /* Each with a zero after it. */
};

/* `headings` has a bar between columns: "NODE|ADDRESS". */
struct grid grid_of(const char *headings);

/* Adds the next cell, with control characters escaped. */
void grid_bytes(struct grid *grid, struct bytes text);
void grid_cell(struct grid *grid, const char *format, ...) PRINTF_LIKE(2);

/* Prints the grid, and releases it. */
void grid_print(struct grid *grid);

#endif
