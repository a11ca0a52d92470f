/* KAR's lines of output, "YYYY/MM/DD HH:MM:SS.uuuuuu [TAG] text", and the relay of a child's. */
#ifndef KEEL_RUNTIME_SIDECAR_OUTPUT_H
#define KEEL_RUNTIME_SIDECAR_OUTPUT_H

#include "engine/base/buffer.h"
#include "engine/base/report.h"

enum { OUTPUT_LINE_BYTES_MAX = 16 * 1024 * 1024 }; /* A longer line is relayed in pieces. */

/* Queues a line for standard error, with control characters escaped. */
void output_log(const char *tag, const char *text);

/* Sends report() there too. */
void output_take_reports(enum report_level level);

/* Copies two pipes to standard output, line by line. It has a thread of its own, so that a slow
 * reader holds up the child and never the loop's heartbeats. */
struct relay;

/* Takes over the three descriptors. `finished` is closed once both pipes have ended. */
struct relay *relay_open(int standard_output, int standard_error, int finished);

/* Copies what the pipes hold already, and waits for no more, nor for a reader that has stalled. */
void relay_close(struct relay *relay);

#endif
