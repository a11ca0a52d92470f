/* What a process tells its operator: one line per event, on standard error by default. Control
 * characters are escaped, so a user's text cannot forge a line. It never waits for the reader:
 * lines that find no room (standard_error.h) are dropped, and counted. Pure code never reports. */
#ifndef KEEL_ENGINE_BASE_REPORT_H
#define KEEL_ENGINE_BASE_REPORT_H

#include "engine/base/base.h"

struct buffer;

enum report_level { REPORT_DEBUG, REPORT_INFO, REPORT_WARNING, REPORT_ERROR, REPORT_NOTHING };

struct report_settings {
    enum report_level level; /* Lower levels are dropped. REPORT_WARNING until configured. */
    bool json;
    /* Appends a line in another format, if set. */
    void (*put_line)(struct buffer *line, enum report_level level, const char *message);
    /* Takes the place of standard error, if set. */
    void (*sink)(void *context, enum report_level level, const char *message);
    void *context;
};

/* Holds for the whole process. Call it before starting threads. */
void report_configure(const struct report_settings *settings);

void report(enum report_level level, const char *format, ...) PRINTF_LIKE(2);

#endif
