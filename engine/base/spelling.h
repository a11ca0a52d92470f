/* For telling people which name they may have meant. */
#ifndef KEEL_ENGINE_BASE_SPELLING_H
#define KEEL_ENGINE_BASE_SPELLING_H

#include "engine/base/bytes.h"

/* Levenshtein's distance, with letter case ignored and `_` taken for `-`. `known` is under 64
 * letters, and only that many of `written` count. */
size_t spelling_distance(const char *known, struct bytes written);

#endif
