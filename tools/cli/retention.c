#include "tools/cli/retention.h"

#include <stdlib.h>

#include "engine/base/quantity.h"

int parse_retention(const struct command *command, const char *flag, const char *time,
                    const char *size, struct topic_settings *settings)
{
    uint64_t duration = 0, bytes = 0;
    const bool forever = time && strcmp(time, "forever") == 0;
    const bool unlimited = size && strcmp(size, "unlimited") == 0;
    if (time && !forever && !parse_duration(time, &duration))
        return command_misused(command, "%s is a duration such as 12h or 30d, or forever", flag);
    if (size && !unlimited && (!parse_size(size, &bytes) || bytes < 1 || bytes > INT64_MAX))
        return command_misused(command, "%s-size is a size such as 10GiB, or unlimited", flag);
    if (time)
        topic_settings_set(settings, TOPIC_RETENTION_MS,
                           forever ? TOPIC_UNLIMITED : (int64_t)(duration / MILLISECOND), NULL);
    if (size)
        topic_settings_set(settings, TOPIC_RETENTION_BYTES,
                           unlimited ? TOPIC_UNLIMITED : (int64_t)bytes, NULL);
    return EXIT_SUCCESS;
}
