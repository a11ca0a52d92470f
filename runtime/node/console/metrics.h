/* A node's counters, in Prometheus's text format. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_METRICS_H
#define KEEL_RUNTIME_NODE_CONSOLE_METRICS_H

#include "runtime/node/node.h"

void metrics_write(struct buffer *out, struct node *node);

#endif
