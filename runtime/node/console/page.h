/* The console page: plain HTML with no script, which reloads itself. Each list shows only its
 * first rows, so the page costs the loop the same however much work the cluster holds. */
#ifndef KEEL_RUNTIME_NODE_CONSOLE_PAGE_H
#define KEEL_RUNTIME_NODE_CONSOLE_PAGE_H

#include "runtime/node/node.h"

void page_write(struct buffer *out, struct node *node);

#endif
