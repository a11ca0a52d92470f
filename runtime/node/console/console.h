/* A node's HTTP port, for operators and their tools. Nothing here changes anything.
 *
 *   /healthz   200 while the node's loop turns
 *   /readyz    200 if it knows a leader and is up to date; else 503, with the reason
 *   /metrics   for Prometheus
 *   /          the console's page, with its files from page/ and its JSON from /api/
 *
 * In a secured cluster the port speaks TLS. All but the first two then need a client's token, as a
 * bearer token or as the password of basic authentication, and show what that client may see. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_CONSOLE_H
#define KEEL_RUNTIME_NODE_CONSOLE_CONSOLE_H

#include "runtime/node/node.h"

struct console;

/* Borrows the node, so close the console first. */
int console_open(struct loop *loop, const char *address, struct node *node, struct console **opened,
                 struct error *error);
void console_close(struct console *console);

#endif
