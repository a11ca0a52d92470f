/* Runs of bytes as text: literals, splitting and decimal numbers. */
#ifndef KEEL_ENGINE_BASE_TEXT_H
#define KEEL_ENGINE_BASE_TEXT_H

#include <strings.h>

#include "engine/base/buffer.h"

/* A string literal, as the initializer of a constant and as a value. */
// clang-format off
#define BYTES_INIT(literal) {(const uint8_t *)"" literal, sizeof(literal) - 1}
// clang-format on
#define BYTES(literal) ((struct bytes)BYTES_INIT(literal))

static inline bool bytes_are(struct bytes b, const char *text)
{
    return bytes_equal(b, bytes_of_text(text));
}

static inline bool bytes_are_any_case(struct bytes b, const char *text)
{
    return b.size == strlen(text) &&
           (b.size == 0 || strncasecmp((const char *)b.data, text, b.size) == 0);
}

/* -1 if it is no such digit. */
static inline int hex_digit_value(uint8_t c)
{
    if (c >= '0' && c <= '9')
        return c - '0';
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'f' ? (c | 0x20) - 'a' + 10 : -1;
}

static inline bool byte_is_one_of(uint8_t byte, const char *set)
{
    return byte && strchr(set, byte);
}

/* Without the bytes of `set` at either end. */
static inline struct bytes bytes_trim(struct bytes text, const char *set)
{
    while (text.size && byte_is_one_of(text.data[0], set))
        text = bytes_after(text, 1);
    while (text.size && byte_is_one_of(text.data[text.size - 1], set))
        text.size--;
    return text;
}

/* Returns what precedes the first `separator`, or everything, and leaves what follows in `rest`. */
static inline struct bytes bytes_cut(struct bytes *rest, uint8_t separator)
{
    const uint8_t *at = rest->size ? memchr(rest->data, separator, rest->size) : NULL;
    const struct bytes first = bytes_of(rest->data, at ? (size_t)(at - rest->data) : rest->size);
    *rest = bytes_after(*rest, first.size + (at != NULL));
    return first;
}

/* Accepts digits alone, and only as many as fit. */
static inline bool bytes_to_decimal(struct bytes text, uint64_t *number)
{
    *number = 0;
    for (size_t i = 0; i < text.size; i++) {
        const unsigned digit = (unsigned)text.data[i] - '0';
        if (digit > 9 || *number > (UINT64_MAX - digit) / 10)
            return false;
        *number = *number * 10 + digit;
    }
    return text.size > 0;
}

static inline void put_decimal(struct buffer *buffer, uint64_t number)
{
    char digits[20];
    size_t at = sizeof digits;
    do {
        digits[--at] = (char)('0' + number % 10);
        number /= 10;
    } while (number);
    put_bytes(buffer, bytes_of(digits + at, sizeof digits - at));
}

#endif
