#include "tools/cli/flags.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "engine/base/quantity.h"
#include "engine/base/spelling.h"

enum { HELP_COLUMN = 32 };

struct flag *flags_find(struct flag *flags, const char *name, size_t name_size)
{
    for (struct flag *flag = flags; flag->name; flag++)
        if (spelling_distance(flag->name, bytes_of(name, name_size)) == 0)
            return flag;
    return NULL;
}

const struct flag *flags_nearest(const struct flag *flags, const char *name, size_t name_size)
{
    const struct flag *nearest = NULL;
    size_t least = SIZE_MAX;
    for (const struct flag *flag = flags; flag->name; flag++) {
        const size_t edits = spelling_distance(flag->name, bytes_of(name, name_size));
        /* Whoever mistypes a flag must not be led to skip the question. */
        if (flag->help && edits < least && strcmp(flag->name, "yes") != 0) {
            nearest = flag;
            least = edits;
        }
    }
    return nearest;
}

/* The place of `word` among the `choices`, which have bars between them, or -1. */
static int find_choice(const char *choices, const char *word)
{
    for (int place = 0;; place++) {
        const size_t size = strcspn(choices, "|");
        if (size == strlen(word) && strncasecmp(choices, word, size) == 0)
            return place;
        if (!choices[size])
            return -1;
        choices += size + 1;
    }
}

/* A number, size or duration: where it goes, and how it is written. */
struct quantity_flag {
    uint64_t *target;
    bool (*parse)(const char *text, uint64_t *value);
    struct quantity_text (*format)(uint64_t value);
    const char *expected;
};

static struct quantity_flag quantity_of(const struct flag *flag)
{
    if (flag->bytes)
        return (struct quantity_flag){flag->bytes, parse_size, size_text, "a size such as 16MiB"};
    if (flag->duration)
        return (struct quantity_flag){flag->duration, parse_duration, duration_text,
                                      "a duration with its unit, such as 2s or 150ms"};
    return (struct quantity_flag){flag->number, parse_number, number_text, "a whole number"};
}

static int set_quantity(const struct flag *flag, const char *value, struct error *error)
{
    const struct quantity_flag quantity = quantity_of(flag);
    uint64_t parsed;
    if (!quantity.parse(value, &parsed))
        return fail(error, -EINVAL, "'%s' is not %s", value, quantity.expected);
    if (parsed < flag->least)
        return fail(error, -ERANGE, "'%s' is too small: the least is %s", value,
                    quantity.format(flag->least).text);
    if (flag->most && parsed > flag->most)
        return fail(error, -ERANGE, "'%s' is too large: the most is %s", value,
                    quantity.format(flag->most).text);
    CHECK(quantity.target);
    *quantity.target = parsed;
    return 0;
}

int flag_set(struct flag *flag, const char *value, struct error *error)
{
    flag->given = true;
    if (flag->text) {
        *flag->text = value;
    } else if (flag->on) {
        if (!parse_truth(value, flag->on))
            return fail(error, -EINVAL, "'%s' is neither true nor false", value);
    } else if (flag->choice) {
        const int place = find_choice(flag->value_name, value);
        if (place < 0)
            return fail(error, -EINVAL, "'%s' is not one of %s", value, flag->value_name);
        *flag->choice = (unsigned)place;
    } else {
        return set_quantity(flag, value, error);
    }
    return 0;
}

/* Prints the flag's value between the two texts, or nothing if it has none. */
static void print_value(const char *before, const struct flag *flag, const char *after)
{
    const struct quantity_flag quantity = quantity_of(flag);
    if (flag->text && *flag->text && **flag->text) {
        printf("%s%s%s", before, *flag->text, after);
    } else if (flag->on && (*flag->on || flag->given)) {
        printf("%s%s%s", before, *flag->on ? "true" : "false", after);
    } else if (quantity.target && (*quantity.target || flag->given)) {
        printf("%s%s%s", before, quantity.format(*quantity.target).text, after);
    } else if (flag->choice) {
        const char *choice = flag->value_name;
        for (unsigned place = 0; place < *flag->choice; place++)
            choice += strcspn(choice, "|") + 1;
        printf("%s%.*s%s", before, (int)strcspn(choice, "|"), choice, after);
    }
}

void flags_print_given(const struct flag *flags)
{
    for (const struct flag *flag = flags; flag->name; flag++) {
        if (flag->given) {
            printf("%s =", flag->name);
            print_value(" ", flag, "");
            putchar('\n');
        }
    }
}

static void print_help(const struct command *command, const struct flag *flags)
{
    printf("Usage: keel %s%s%s%s\n\n%s.\n", command->name, flags->name ? " [FLAGS]" : "",
           command->operands ? " " : "", command->operands ? command->operands : "",
           command->summary);
    if (command->details)
        printf("\n%s", command->details);
    if (flags->name)
        printf("\nFlags:\n");
    for (const struct flag *flag = flags; flag->name; flag++) {
        if (!flag->help)
            continue;
        int column = printf("  --%s %s", flag->name, flag->value_name ? flag->value_name : "");
        if (column >= HELP_COLUMN) {
            putchar('\n');
            column = 0;
        }
        printf("%*s%s", HELP_COLUMN - column, "", flag->help);
        if (!flag->given)
            print_value(" (default ", flag, ")");
        if (flag->variable)
            printf(" [$%s]", flag->variable);
        putchar('\n');
    }
}

static bool is_flag(const char *argument)
{
    return argument[0] == '-' && argument[1] && !isdigit((unsigned char)argument[1]);
}

static bool names_flag(struct flag *flags, const char *argument)
{
    const char *name = argument + (argument[1] == '-' ? 2 : 1);
    return !*name || strcmp(name, "help") == 0 || flags_find(flags, name, strcspn(name, "="));
}

/* Takes one flag and its value from `rest`, and returns what follows them. */
static char **parse_flag(const struct command *command, struct flag *flags, char **rest)
{
    const char *argument = *rest++;
    const char *name = argument + (argument[1] == '-' ? 2 : 1);
    const size_t name_size = strcspn(name, "=");
    struct flag *flag = flags_find(flags, name, name_size);
    if (!flag && (strcmp(name, "help") == 0 || strcmp(name, "h") == 0)) {
        print_help(command, flags);
        exit(EXIT_SUCCESS);
    }
    if (!flag) {
        const struct flag *nearest = flags_nearest(flags, name, name_size);
        exit(command_misused(command, "there is no flag --%.*s%s%s", (int)name_size, name,
                             nearest ? "; the nearest is --" : "", nearest ? nearest->name : ""));
    }

    const char *value = name[name_size] ? name + name_size + 1 : flag->on ? "true" : *rest++;
    if (!value)
        exit(command_misused(command, "--%s needs a value", flag->name));
    struct error error;
    if (flag_set(flag, value, &error) < 0)
        exit(command_misused(command, "--%s: %s", flag->name, error.message));
    return rest;
}

static void read_environment(const struct command *command, struct flag *flags)
{
    for (struct flag *flag = flags; flag->name; flag++) {
        const char *value = flag->variable && !flag->given ? getenv(flag->variable) : NULL;
        struct error error;
        if (value && *value && flag_set(flag, value, &error) < 0)
            exit(command_misused(command, "%s: %s", flag->variable, error.message));
    }
}

size_t flags_parse(const struct command *command, struct flag *flags, char **arguments,
                   struct operands operands)
{
    size_t count = 0;
    bool flags_ended = false;
    for (char **rest = arguments; *rest;) {
        if (flags_ended || !is_flag(*rest) ||
            (count && operands.any_text && !names_flag(flags, *rest))) {
            arguments[count++] = *rest++;
            flags_ended |= operands.end_flags;
        } else if (strcmp(*rest, "--") == 0) {
            flags_ended = true;
            rest++;
        } else {
            rest = parse_flag(command, flags, rest);
        }
    }
    arguments[count] = NULL;
    read_environment(command, flags);

    if (count < operands.least)
        exit(command_misused(command, "expected %s", command->operands));
    if (count > operands.most)
        exit(command_misused(command, "unexpected argument '%s'", arguments[operands.most]));
    return count;
}
