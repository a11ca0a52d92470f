/* Writes lines to standard error without ever waiting for it. A loop that waited for whatever
 * collects its log would stop its heartbeats, and ignore signals too. So a thread does the writing,
 * for as long as lines are queued. Nothing here allocates, and any thread may call it. */
#ifndef KEEL_ENGINE_BASE_STANDARD_ERROR_H
#define KEEL_ENGINE_BASE_STANDARD_ERROR_H

#include <stdbool.h>
#include <stddef.h>

enum { STANDARD_ERROR_QUEUE_BYTES = 256 << 10 };

/* Queues whole lines. Returns false, and drops them, if the queue has no room. */
bool standard_error_put(const void *lines, size_t size);

/* Waits until the queue is written, or until the reader has taken nothing for a second. exit()
 * calls it; call it before _exit(). */
void standard_error_flush(void);

/* Writes a last line, and aborts. */
_Noreturn void standard_error_abort(const char *line);

#endif
