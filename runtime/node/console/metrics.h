/* A node's counters, in Prometheus's text format. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_METRICS_H
#define KEEL_RUNTIME_NODE_CONSOLE_METRICS_H

#include "log/security/guard.h"
#include "runtime/node/node.h"

void metrics_write(struct buffer *out, struct node *node);

/* The series of single topics and groups, for the topics that the asker has the right to. */
void metrics_write_topics(struct buffer *out, struct node *node, const struct principal *principal);

void metrics_put_heading(struct buffer *out, const char *name, const char *type, const char *help);

#endif
