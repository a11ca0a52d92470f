/* The last ten minutes of a node's rates and latencies, so that the charts are full when the page
 * opens. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_SAMPLES_H
#define KEEL_RUNTIME_NODE_CONSOLE_SAMPLES_H

#include "runtime/node/node.h"

struct samples;

struct samples *samples_start(struct loop *loop, struct node *node);
void samples_stop(struct samples *samples);

/* A JSON array, oldest first. It has no sample of a time in which the node was catching up. */
void samples_write(struct buffer *out, const struct samples *samples);

#endif
