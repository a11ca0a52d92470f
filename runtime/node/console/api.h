/* The JSON that the console's page reads, under /api/. Each answer takes a bounded amount of work,
 * and whatever has to come from the disk is awaited without blocking. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_API_H
#define KEEL_RUNTIME_NODE_CONSOLE_API_H

#include "net/http/server.h"
#include "runtime/node/console/samples.h"

struct console_api;

struct console_api *console_api_open(struct loop *loop, struct node *node);

/* Answers the requests that are still waiting. */
void console_api_close(struct console_api *api);

/* Answers now or later, with as much as the principal may see. */
void console_api_answer(struct console_api *api, struct http_exchange *exchange,
                        struct bytes target, const struct principal *principal);

/* Answers with the headers that keep a browser from running or loading anything but the page. */
void console_respond(struct http_exchange *exchange, const char *content_type, struct bytes body);

/* ---- The answers that need no query ---- */

void overview_write(struct buffer *out, struct node *node, const struct samples *samples,
                    const struct principal *principal);

/* A row for each group of each topic, and one for a topic without any. The filters are parts of
 * names, and `from` is empty or the `next` of the page before. */
void topic_rows_write(struct buffer *out, struct node *node, const struct principal *principal,
                      struct bytes topic_filter, struct bytes group_filter, struct bytes from);

#endif
