#include "engine/base/spelling.h"

#include <ctype.h>

enum { LETTERS_MAX = 64 };

static int fold(uint8_t letter)
{
    return letter == '_' ? '-' : tolower(letter);
}

size_t spelling_distance(const char *known, struct bytes written)
{
    const size_t size = min_u64(written.size, LETTERS_MAX);
    size_t row[LETTERS_MAX + 1];
    for (size_t j = 0; j <= size; j++)
        row[j] = j;
    for (size_t i = 0; known[i]; i++) {
        size_t diagonal = row[0]++;
        for (size_t j = 1; j <= size; j++) {
            const size_t replaced = diagonal + (fold(known[i]) != fold(written.data[j - 1]));
            diagonal = row[j];
            row[j] = min_u64(replaced, min_u64(row[j], row[j - 1]) + 1);
        }
    }
    return row[size];
}
