/* A setting as Kafka names and writes it. Whatever its type, its value is held in one integer. */
#ifndef KEEL_RUNTIME_PROTOCOL_SETTING_H
#define KEEL_RUNTIME_PROTOCOL_SETTING_H

#include "engine/base/bytes.h"
#include "engine/base/error.h"

/* Kafka's numbers for them. */
enum setting_type {
    SETTING_BOOLEAN = 1, /* 0 or 1. */
    SETTING_WORD = 2,    /* An index into the rule's words. */
    SETTING_INT = 3,
    SETTING_LONG = 5,
    SETTING_RATIO = 6, /* From 0 to 1, as the bits of a double. */
    SETTING_LIST = 7,  /* An index into the rule's words, which are all the lists that it allows. */
};

struct setting_rule {
    const char *name;
    enum setting_type type;
    int64_t usual;
    int64_t least, most;      /* Of any type's integer. */
    const char *const *words; /* `most` + 1 of them. */
};

#define SETTING_RATIO_HALF INT64_C(0x3fe0000000000000)
#define SETTING_RATIO_ONE INT64_C(0x3ff0000000000000)

/* Both fail with -EINVAL, and say what is allowed. */
int setting_check(const struct setting_rule *rule, int64_t value, struct error *error);
int setting_parse(const struct setting_rule *rule, struct bytes text, int64_t *value,
                  struct error *error);

struct setting_text {
    char text[32];
};

struct setting_text setting_format(const struct setting_rule *rule, int64_t value);
double setting_ratio(int64_t value);

#endif
