/* The language of player.c. A script is a run of statements, each a word from the table in script.c
 * and its arguments. Braces make one argument of several words, and `$` stands for the last value,
 * which is also the result. */
#ifndef KEEL_TESTS_E2E_PROGRAMS_SCRIPT_H
#define KEEL_TESTS_E2E_PROGRAMS_SCRIPT_H

#include <keel/actor.h>
#include <stdlib.h>

#include "engine/base/buffer.h"

enum { FUTURES_MAX = 16 };

struct scene {
    struct keel *keel;
    bool in_method;
    char who[256];
    struct buffer value;
    struct keel_call_options options; /* For the calls that follow. */
    char key[64], traceparent[64];
    struct keel_future *futures[FUTURES_MAX];
    size_t started, awaited;
};

static inline uint64_t number(const char *text)
{
    return strtoull(text, NULL, 10);
}

/* Returns 0, a negative errno, or a positive number after a tail call. */
int play(struct scene *scene, const char *script);

/* The next word or group, cut out in place; null at the end. */
char *next_word(char **cursor);

void event(const char *format, ...) PRINTF_LIKE(1); /* In player.c. */

#endif
