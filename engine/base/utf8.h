/* Turning arbitrary bytes into text that is safe to show. */
#ifndef KEEL_ENGINE_BASE_UTF8_H
#define KEEL_ENGINE_BASE_UTF8_H

#include "engine/base/buffer.h"

/* The size of the well-formed character that `text` starts with, or 0. */
size_t utf8_character_size(struct bytes text);

/* Appends the text, with U+FFFD for each byte that is not part of a character. */
void put_valid_utf8(struct buffer *out, struct bytes text);

/* For a terminal or a log: such bytes, and those of control characters, become \xNN. */
void put_printable(struct buffer *out, struct bytes text);

#endif
