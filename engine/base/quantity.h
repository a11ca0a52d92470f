/* Numbers, sizes and durations, as people write them. Letter case does not matter, and a space may
 * stand before a unit. The parsers return false for anything else, and on overflow. */
#ifndef KEEL_ENGINE_BASE_QUANTITY_H
#define KEEL_ENGINE_BASE_QUANTITY_H

#include "engine/base/base.h"

/* "true", "yes", "on", "1" or "t", and their opposites. */
bool parse_truth(const char *text, bool *truth);

bool parse_number(const char *text, uint64_t *number);

/* "100", "4k", "16MiB", "1.5 GB". Every unit is a power of 1024. */
bool parse_size(const char *text, uint64_t *bytes);

/* "0", "150ms", "1.5s", "1h30m": from ns, us, ms, s, m, h and d to nanoseconds. */
bool parse_duration(const char *text, uint64_t *duration);

/* Returned by value, so that `size_text(n).text` can be an argument of printf(). */
struct quantity_text {
    char text[32];
};

struct quantity_text number_text(uint64_t number);

/* In the largest unit that fits, rounded to a tenth of it. */
struct quantity_text size_text(uint64_t bytes);
struct quantity_text duration_text(uint64_t duration);

#endif
