#include "bench/probes/probe.h"

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

uint64_t probe_now(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * SECOND + (uint64_t)now.tv_nsec;
}

void probe_sleep_until(uint64_t time)
{
    const struct timespec until = {(time_t)(time / SECOND), (long)(time % SECOND)};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &until, NULL) == EINTR)
        continue;
}

void probe_fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    _exit(EXIT_FAILURE);
}

static void time_trips(void (*trip)(void), uint64_t count, uint64_t pause)
{
    uint64_t *samples = must_calloc(count, sizeof *samples);
    for (uint64_t i = 0; i < count; i++) {
        if (pause)
            probe_sleep_until(probe_now() + pause);
        const uint64_t start = probe_now();
        trip();
        samples[i] = probe_now() - start;
    }
    for (uint64_t i = 0; i < count; i++)
        printf("%" PRIu64 " ", samples[i]);
    free(samples);
}

static const struct probe_command *find_command(const struct probe_command *commands,
                                                const char *name)
{
    for (; commands && commands->name; commands++)
        if (strcmp(commands->name, name) == 0)
            return commands;
    probe_fail("this probe has no command '%s'", name);
}

void probe_serve(void (*trip)(void), const struct probe_command *commands)
{
    if (trip)
        trip();
    puts("ready");
    fflush(stdout);
    for (char line[128]; fgets(line, sizeof line, stdin);) {
        char *rest = line;
        const char *name = strsep(&rest, " \n");
        const uint64_t first = rest ? strtoull(rest, &rest, 10) : 0;
        const uint64_t second = rest ? strtoull(rest, &rest, 10) : 0;
        if (trip && strcmp(name, "latency") == 0)
            time_trips(trip, first, second * MICROSECOND);
        else
            find_command(commands, name)->run(first, second);
        putchar('\n');
        fflush(stdout);
    }
}
