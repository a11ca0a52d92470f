#include "engine/base/quantity.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "engine/base/text.h"

struct unit {
    const char *name;
    uint64_t worth;
};

/* Largest first. Of the names of a unit, the first is the one that is printed. */
static const struct unit size_units[] = {
    {"TiB", GIB << 10}, {"TB", GIB << 10}, {"T", GIB << 10}, {"GiB", GIB}, {"GB", GIB},
    {"G", GIB},         {"MiB", MIB},      {"MB", MIB},      {"M", MIB},   {"KiB", KIB},
    {"KB", KIB},        {"K", KIB},        {"B", 1},         {"", 1},      {0},
};
static const struct unit duration_units[] = {
    {"d", 86400 * SECOND},
    {"h", 3600 * SECOND},
    {"m", 60 * SECOND},
    {"min", 60 * SECOND},
    {"s", SECOND},
    {"ms", MILLISECOND},
    {"us", MICROSECOND},
    {"µs", MICROSECOND},
    {"ns", 1},
    {0},
};

static const char digits[] = "0123456789";

bool parse_truth(const char *text, bool *truth)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off",
                                        "on",    "0",    "1",  "f",   "t"};
    for (size_t i = 0; i < COUNT_OF(words); i++) {
        if (strcasecmp(text, words[i]) == 0) {
            *truth = i % 2;
            return true;
        }
    }
    return false;
}

bool parse_number(const char *text, uint64_t *number)
{
    const size_t count = strspn(text, digits);
    return count && !text[count] && bytes_to_decimal(bytes_of(text, count), number);
}

/* Adds one number with its unit to `total`. Returns what follows it, or null. */
static const char *add_term(const char *text, const struct unit *units, uint64_t *total)
{
    const size_t whole_digits = strspn(text, digits);
    const char *fraction = text + whole_digits + (text[whole_digits] == '.');
    const size_t fraction_digits = strspn(fraction, digits);
    const char *name = fraction + fraction_digits;
    name += *name == ' ';
    const size_t name_size = strcspn(name, "0123456789.");

    const struct unit *unit = units;
    while (unit->name &&
           (strlen(unit->name) != name_size || strncasecmp(unit->name, name, name_size) != 0))
        unit++;
    uint64_t value = 0;
    if (!unit->name || whole_digits + fraction_digits == 0 ||
        (whole_digits && !bytes_to_decimal(bytes_of(text, whole_digits), &value)) ||
        __builtin_mul_overflow(value, unit->worth, &value))
        return NULL;

    uint64_t part = 0;
    for (size_t i = fraction_digits; i > 0; i--)
        part = (part + (uint64_t)(fraction[i - 1] - '0') * unit->worth) / 10;
    if (__builtin_add_overflow(value, part, &value) || __builtin_add_overflow(*total, value, total))
        return NULL;
    return name + name_size;
}

bool parse_size(const char *text, uint64_t *bytes)
{
    *bytes = 0;
    text = add_term(text, size_units, bytes);
    return text && !*text;
}

bool parse_duration(const char *text, uint64_t *duration)
{
    *duration = 0;
    if (strcmp(text, "0") == 0)
        return true;
    do
        text = add_term(text, duration_units, duration);
    while (text && *text);
    return text != NULL;
}

struct quantity_text number_text(uint64_t number)
{
    struct quantity_text result;
    snprintf(result.text, sizeof result.text, "%" PRIu64, number);
    return result;
}

static struct quantity_text text_in_units(uint64_t value, const struct unit *unit)
{
    while (unit->worth > value && unit->worth > 1)
        unit++;
    struct quantity_text result;
    snprintf(result.text, sizeof result.text, "%.*f%s", value % unit->worth != 0,
             (double)value / (double)unit->worth, value ? unit->name : "");
    return result;
}

struct quantity_text size_text(uint64_t bytes)
{
    return text_in_units(bytes, size_units);
}

struct quantity_text duration_text(uint64_t duration)
{
    return text_in_units(duration, duration_units);
}
