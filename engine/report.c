#include "engine/report.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>

#include "engine/buffer.h"

enum { MESSAGE_BYTES_MAX = 4096 }; /* A longer one is cut. */

static struct report_settings current = {.level = REPORT_WARNING};

static const char *const level_names[] = {"debug", "info", "warning", "error"};

void report_configure(const struct report_settings *settings)
{
    current = *settings;
}

/* The size of the printable UTF-8 character that starts `text`, or 0. */
static size_t printable_size(const uint8_t *text)
{
    if (text[0] < 0x80)
        return text[0] >= ' ' && text[0] != 0x7f;
    const size_t size = (size_t)__builtin_clz(~((unsigned)text[0] << 24));
    if (size < 2 || size > 4)
        return 0;
    uint32_t code = text[0] & (0x7fU >> size);
    for (size_t i = 1; i < size; i++) {
        if ((text[i] & 0xc0) != 0x80)
            return 0;
        code = code << 6 | (text[i] & 0x3fU);
    }
    static const uint32_t least[] = {[2] = 0xa0, [3] = 0x800, [4] = 0x10000};
    const bool surrogate = code >= 0xd800 && code <= 0xdfff;
    const bool line_break = code == 0x2028 || code == 0x2029;
    return code >= least[size] && code <= 0x10ffff && !surrogate && !line_break ? size : 0;
}

static void put_escaped(struct buffer *line, const char *message, bool json)
{
    for (const uint8_t *at = (const uint8_t *)message; *at;) {
        const size_t size = printable_size(at);
        if (size == 0) {
            buffer_printf(line, json ? "\\u%04x" : "\\x%02x", *at++);
            continue;
        }
        if (json && (*at == '"' || *at == '\\'))
            put_u8(line, '\\');
        put_bytes(line, bytes_of(at, size));
        at += size;
    }
}

static void put_time(struct buffer *line)
{
    struct timespec now;
    struct tm utc;
    clock_gettime(CLOCK_REALTIME, &now);
    gmtime_r(&now.tv_sec, &utc);
    buffer_printf(line, "%04d-%02d-%02dT%02d:%02d:%02d.%03dZ", utc.tm_year + 1900, utc.tm_mon + 1,
                  utc.tm_mday, utc.tm_hour, utc.tm_min, utc.tm_sec,
                  (int)((uint64_t)now.tv_nsec / MILLISECOND));
}

static void put_line(struct buffer *line, enum report_level level, const char *message)
{
    put_text(line, current.json ? "{\"time\":\"" : "");
    put_time(line);
    buffer_printf(line, current.json ? "\",\"level\":\"%s\",\"message\":\"" : " keel %s: ",
                  level_names[level]);
    put_escaped(line, message, current.json);
    put_text(line, current.json ? "\"}\n" : "\n");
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

    struct buffer line = {0};
    if (current.sink) {
        put_escaped(&line, message, false);
        current.sink(current.context, level, buffer_text(&line));
    } else {
        put_line(&line, level, message);
        (void)fwrite(line.data, 1, line.size, stderr); /* At once, so that lines do not mix. */
    }
    buffer_free(&line);
    errno = saved_errno;
}
