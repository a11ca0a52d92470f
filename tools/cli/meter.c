#include "tools/cli/meter.h"

#include <stdio.h>
#include <unistd.h>

#include "engine/base/quantity.h"

#define TERMINAL_INTERVAL (200 * MILLISECOND)
#define FILE_INTERVAL (2 * SECOND)

struct meter meter_begin(struct loop *loop, const char *verb)
{
    return (struct meter){
        .loop = loop, .verb = verb, .due_at = loop_clock(loop) + TERMINAL_INTERVAL};
}

void meter_show(struct meter *meter, uint64_t done, uint64_t total)
{
    const uint64_t now = loop_clock(meter->loop);
    if (now < meter->due_at)
        return;
    const bool terminal = isatty(STDERR_FILENO);
    fprintf(stderr, "%s%s %s of about %s%s", terminal ? "\r" : "", meter->verb,
            size_text(done).text, size_text(max_u64(done, total)).text, terminal ? "\033[K" : "\n");
    meter->line_open = terminal;
    meter->due_at = now + (terminal ? TERMINAL_INTERVAL : FILE_INTERVAL);
}

void meter_end(struct meter *meter)
{
    if (meter->line_open)
        fputs("\r\033[K", stderr);
    meter->line_open = false;
}
