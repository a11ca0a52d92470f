#include "engine/base/report.h"

#include <errno.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>

#include "engine/base/standard_error.h"
#include "engine/base/utf8.h"

enum { MESSAGE_BYTES_MAX = 4096 }; /* A longer one is cut. */

static struct report_settings current = {.level = REPORT_WARNING};

static const char *const level_names[] = {"debug", "info", "warning", "error"};

void report_configure(const struct report_settings *settings)
{
    current = *settings;
}

static void put_time(struct buffer *line)
{
    struct timespec now;
    struct tm utc;
    clock_gettime(CLOCK_REALTIME, &now);
    gmtime_r(&now.tv_sec, &utc);
    buffer_printf(line, "%04d-%02d-%02dT%02d:%02d:%02d.%06dZ", utc.tm_year + 1900, utc.tm_mon + 1,
                  utc.tm_mday, utc.tm_hour, utc.tm_min, utc.tm_sec,
                  (int)((uint64_t)now.tv_nsec / MICROSECOND));
}

static void put_json_line(struct buffer *line, enum report_level level, const char *message)
{
    put_text(line, "{\"time\":\"");
    put_time(line);
    buffer_printf(line, "\",\"level\":\"%s\",\"message\":\"", level_names[level]);
    for (const char *at = message; *at; at++) {
        if (*at == '"' || *at == '\\')
            put_u8(line, '\\');
        put_u8(line, (uint8_t)*at);
    }
    put_text(line, "\"}\n");
}

static void put_line(struct buffer *line, enum report_level level, const char *message)
{
    if (current.put_line) {
        current.put_line(line, level, message);
    } else if (current.json) {
        put_json_line(line, level, message);
    } else {
        put_time(line);
        buffer_printf(line, " keel %s: %s\n", level_names[level], message);
    }
}

static void write_line(enum report_level level, const char *message)
{
    static atomic_size_t dropped;
    const size_t missing = atomic_exchange(&dropped, 0);
    struct buffer lines = {0};
    if (missing) {
        char notice[80];
        (void)snprintf(notice, sizeof notice, "%zu lines were dropped while nobody read this log",
                       missing);
        put_line(&lines, REPORT_ERROR, notice);
    }
    put_line(&lines, level, message);
    if (!standard_error_put(lines.data, lines.size))
        dropped += missing + 1;
    buffer_free(&lines);
}

void report(enum report_level level, const char *format, ...)
{
    CHECK(level < REPORT_NOTHING);
    if (level < current.level)
        return;
    const int saved_errno = errno;
    char message[MESSAGE_BYTES_MAX];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);

    struct buffer printable = {0};
    put_printable(&printable, bytes_of_text(message));
    if (current.sink)
        current.sink(current.context, level, buffer_text(&printable));
    else
        write_line(level, buffer_text(&printable));
    buffer_free(&printable);
    errno = saved_errno;
}
