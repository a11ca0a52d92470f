#include "runtime/protocol/setting.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/text.h"

#define BLANKS " \t\r\n"

static const char *const *words_of(const struct setting_rule *rule)
{
    static const char *const booleans[] = {"false", "true"};
    return rule->type == SETTING_BOOLEAN ? booleans : rule->words;
}

static int refuse(const struct setting_rule *rule, struct error *error)
{
    if (rule->type == SETTING_RATIO)
        return fail(error, -EINVAL, "%s must be a number from 0 to 1", rule->name);
    if (!words_of(rule))
        return fail(error, -EINVAL, "%s must be a whole number from %" PRId64 " to %" PRId64,
                    rule->name, rule->least, rule->most);
    struct buffer allowed = {0};
    for (int64_t i = 0; i <= rule->most; i++)
        buffer_printf(&allowed, "%s\"%s\"", i ? " or " : "", words_of(rule)[i]);
    fail(error, -EINVAL, "%s must be %.*s", rule->name, BYTES_ARGS(buffer_bytes(&allowed)));
    buffer_free(&allowed);
    return -EINVAL;
}

int setting_check(const struct setting_rule *rule, int64_t value, struct error *error)
{
    return value < rule->least || value > rule->most ? refuse(rule, error) : 0;
}

static bool parse_integer(struct bytes text, int64_t *value)
{
    const bool negative = text.size && text.data[0] == '-';
    const bool sign = negative || (text.size && text.data[0] == '+');
    uint64_t number;
    if (!bytes_to_decimal(bytes_after(text, sign), &number) || number > INT64_MAX)
        return false;
    *value = negative ? -(int64_t)number : (int64_t)number;
    return true;
}

static bool parse_ratio(struct bytes text, int64_t *value)
{
    char *copy = bytes_duplicate(text), *end;
    const double ratio = strtod(copy, &end);
    const bool whole = text.size && end == copy + text.size;
    free(copy);
    memcpy(value, &ratio, sizeof ratio);
    return whole;
}

static bool is_list(struct bytes text, const char *word)
{
    for (struct bytes wanted = bytes_of_text(word); text.size || wanted.size;) {
        if (!bytes_equal(bytes_trim(bytes_cut(&text, ','), BLANKS), bytes_cut(&wanted, ',')))
            return false;
    }
    return true;
}

static bool parse_word(const struct setting_rule *rule, struct bytes text, int64_t *value)
{
    bool (*const matches)(struct bytes, const char *) = rule->type == SETTING_LIST ? is_list
                                                        : rule->type == SETTING_WORD
                                                            ? bytes_are
                                                            : bytes_are_any_case;
    for (*value = 0; *value <= rule->most; ++*value) {
        if (matches(text, words_of(rule)[*value]))
            return true;
    }
    return false;
}

int setting_parse(const struct setting_rule *rule, struct bytes text, int64_t *value,
                  struct error *error)
{
    text = bytes_trim(text, BLANKS);
    const bool parsed = words_of(rule)                ? parse_word(rule, text, value)
                        : rule->type == SETTING_RATIO ? parse_ratio(text, value)
                                                      : parse_integer(text, value);
    return parsed ? setting_check(rule, *value, error) : refuse(rule, error);
}

double setting_ratio(int64_t value)
{
    double ratio;
    memcpy(&ratio, &value, sizeof ratio);
    return ratio;
}

struct setting_text setting_format(const struct setting_rule *rule, int64_t value)
{
    struct setting_text out;
    if (words_of(rule))
        snprintf(out.text, sizeof out.text, "%s", words_of(rule)[value]);
    else if (rule->type == SETTING_RATIO && (value == 0 || value == SETTING_RATIO_ONE))
        snprintf(out.text, sizeof out.text, "%.1f", setting_ratio(value)); /* As Kafka has them. */
    else if (rule->type == SETTING_RATIO)
        snprintf(out.text, sizeof out.text, "%.15g", setting_ratio(value));
    else
        snprintf(out.text, sizeof out.text, "%" PRId64, value);
    return out;
}
