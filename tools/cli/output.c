#include "tools/cli/output.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/utf8.h"

json_t *json_of_bytes(struct bytes text)
{
    struct buffer valid = {0};
    put_valid_utf8(&valid, text);
    json_t *string = json_stringn(buffer_text(&valid), valid.size);
    buffer_free(&valid);
    return string;
}

void print_json(json_t *value)
{
    CHECK(value);
    json_dumpf(value, stdout, JSON_ENCODE_ANY);
    putchar('\n');
    json_decref(value);
}

struct grid grid_of(const char *headings)
{
    struct grid grid = {0};
    for (;; headings++) {
        const size_t size = strcspn(headings, "|");
        grid_bytes(&grid, bytes_of(headings, size));
        grid.column_count++;
        headings += size;
        if (!*headings)
            return grid;
    }
}

void grid_bytes(struct grid *grid, struct bytes text)
{
    put_printable(&grid->cells, text);
    put_u8(&grid->cells, 0);
}

void grid_cell(struct grid *grid, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text;
    CHECK(vasprintf(&text, format, arguments) >= 0);
    va_end(arguments);
    grid_bytes(grid, bytes_of_text(text));
    free(text);
}

static size_t characters_in(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += (*text & 0xc0) != 0x80;
    return count;
}

void grid_print(struct grid *grid)
{
    const char *first = (const char *)grid->cells.data, *end = first + grid->cells.size;
    size_t *widths = must_calloc(grid->column_count, sizeof *widths);
    size_t column = 0;
    for (const char *cell = first; cell < end; cell += strlen(cell) + 1) {
        widths[column] = max_u64(widths[column], characters_in(cell));
        column = (column + 1) % grid->column_count;
    }
    CHECK(column == 0);

    size_t gap = 0; /* Owed to the next cell that has text, so that no line ends in spaces. */
    for (const char *cell = first; cell < end; cell += strlen(cell) + 1) {
        if (*cell) {
            printf("%*s%s", (int)gap, "", cell);
            gap = 0;
        }
        gap += widths[column] - characters_in(cell) + 2;
        if (++column == grid->column_count) {
            putchar('\n');
            column = gap = 0;
        }
    }
    free(widths);
    buffer_free(&grid->cells);
}
