/* Reads JSON in place, and writes strings. A value is the slice of the input that spells it, so
 * that a user's numbers, escapes and order of keys pass through unchanged; a tree of parsed values
 * could not promise that, and would cost allocations on the path of every call. */
#ifndef KEEL_RUNTIME_SIDECAR_FORMAT_JSON_H
#define KEEL_RUNTIME_SIDECAR_FORMAT_JSON_H

#include "engine/base/error.h"
#include "engine/base/text.h"

enum { JSON_DEPTH_MAX = 2048 };

/* Checks the whole text, and gives the value in it without surrounding space. The rest of this
 * header takes only such values, their parts, or an empty slice, which stands for an absent value.
 */
int json_parse(struct bytes text, struct bytes *value, struct error *error);

enum json_kind { KIND_NULL, KIND_BOOLEAN, KIND_NUMBER, KIND_STRING, KIND_ARRAY, KIND_OBJECT };

/* An absent value counts as null. */
enum json_kind json_kind(struct bytes value);

/* Set `rest` to an array or object; each call takes one part off it. Null has no parts. */
bool json_next_element(struct bytes *rest, struct bytes *value);
bool json_next_member(struct bytes *rest, struct bytes *key, struct bytes *value);

/* A table ends with an entry of zeros. */
struct json_field {
    const char *name;
    struct bytes *value; /* Set to that of the last member with this name, if there is one. */
};

enum json_case { JSON_EXACT_CASE, JSON_ANY_CASE };

void json_pick(struct bytes object, const struct json_field *fields, enum json_case letter_case);

/* Parses a body, which must be an object or null, and picks from it. */
int json_parse_fields(struct bytes text, const struct json_field *fields,
                      enum json_case letter_case, struct error *error);

/* The same, but fails on a member that would be dropped: one that is unknown, or given twice. The
 * values start absent. */
int json_parse_only_fields(struct bytes text, const struct json_field *fields,
                           enum json_case letter_case, struct error *error);

/* Appends what a string stands for, nothing for null, and any other value as it is spelled. */
void json_put_text_of(struct buffer *out, struct bytes value);

/* Replaces each picked value, which must be a string or null, by its text, kept in `storage`. */
int json_decode_strings(const struct json_field *fields, struct buffer *storage,
                        struct error *error);

/* Appends a string that stands for `text`. A byte outside UTF-8 is taken as Latin-1, which is how
 * the JavaScript SDK puts such letters in a path. */
void json_put_string(struct buffer *out, struct bytes text);

/* Appends `text` itself if it is JSON, and otherwise a string that stands for it. */
void json_put_value_or_string(struct buffer *out, struct bytes text);

/* Appends a value laid out on lines, each level indented by two spaces. */
void json_put_indented(struct buffer *out, struct bytes value);

/* Appends a comma unless an array or object has just been opened; then the key, if given. */
void json_put_separator(struct buffer *out);
void json_put_key(struct buffer *out, struct bytes key);

#endif
