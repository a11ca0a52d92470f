/* The JSON of the console's listings. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_ROWS_H
#define KEEL_RUNTIME_NODE_CONSOLE_ROWS_H

#include "runtime/protocol/query.h"

enum { ROWS_PER_PAGE = 50 };

/* Opens an object in an array. The caller closes it. */
void row_begin(struct buffer *out);

/* Members of the open object. */
void row_number(struct buffer *out, const char *name, uint64_t value);
void row_truth(struct buffer *out, const char *name, bool value);
void row_text(struct buffer *out, const char *name, struct bytes text);
void row_open(struct buffer *out, const char *name, char bracket);

/* Appends {"rows": [...], "next": ...} for the answer to a query. `next` is escaped,
 * ready to be the parameter `from`, and is empty on the last page. */
void rows_write(struct buffer *out, const struct flow_query *query, struct bytes answer);

#endif
