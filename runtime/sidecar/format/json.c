#include "runtime/sidecar/format/json.h"

#include <errno.h>

#include "engine/base/utf8.h"

/* ---- Checking ---- */

struct scanner {
    const uint8_t *at, *end;
};

static uint8_t peek(const struct scanner *s)
{
    return s->at < s->end ? *s->at : 0;
}

static bool accept(struct scanner *s, uint8_t c)
{
    const bool found = peek(s) == c;
    s->at += found;
    return found;
}

static void skip_space(struct scanner *s)
{
    while (peek(s) == ' ' || peek(s) == '\n' || peek(s) == '\r' || peek(s) == '\t')
        s->at++;
}

static bool scan_digits(struct scanner *s)
{
    const uint8_t *start = s->at;
    while (peek(s) >= '0' && peek(s) <= '9')
        s->at++;
    return s->at > start;
}

static bool scan_number(struct scanner *s)
{
    accept(s, '-');
    if (!accept(s, '0') && !scan_digits(s))
        return false;
    if (accept(s, '.') && !scan_digits(s))
        return false;
    if (!accept(s, 'e') && !accept(s, 'E'))
        return true;
    if (!accept(s, '+'))
        accept(s, '-');
    return scan_digits(s);
}

/* The four digits of a \u escape, or -1. */
static int32_t scan_code_unit(struct scanner *s)
{
    int32_t unit = 0;
    for (int i = 0; i < 4; i++, s->at++) {
        const int digit = hex_digit_value(peek(s));
        if (digit < 0)
            return -1;
        unit = unit << 4 | digit;
    }
    return unit;
}

/* Each letter that may follow a backslash, and below it what the pair stands for. */
static const char escape_letters[] = "\"\\/bfnrt";
static const char escape_values[] = "\"\\/\b\f\n\r\t";

static bool scan_string(struct scanner *s)
{
    if (!accept(s, '"'))
        return false;
    while (peek(s) >= ' ') {
        const uint8_t c = *s->at++;
        if (c == '"')
            return true;
        if (c != '\\')
            continue;
        if (memchr(escape_letters, peek(s), sizeof escape_letters - 1))
            s->at++;
        else if (!accept(s, 'u') || scan_code_unit(s) < 0)
            return false;
    }
    return false;
}

static bool scan_word(struct scanner *s, const char *word)
{
    while (*word && accept(s, (uint8_t)*word))
        word++;
    return *word == '\0';
}

static bool scan_scalar(struct scanner *s)
{
    switch (peek(s)) {
    case '"':
        return scan_string(s);
    case 't':
        return scan_word(s, "true");
    case 'f':
        return scan_word(s, "false");
    case 'n':
        return scan_word(s, "null");
    default:
        return scan_number(s);
    }
}

static bool scan_key(struct scanner *s)
{
    skip_space(s);
    if (!scan_string(s))
        return false;
    skip_space(s);
    return accept(s, ':');
}

/* Returns 0 with the scanner just past the value, -EINVAL, or -ELOOP if it is nested too deeply. */
static int scan_value(struct scanner *s)
{
    uint8_t closers[JSON_DEPTH_MAX];
    size_t depth = 0;
    for (;;) {
        if (depth && closers[depth - 1] == '}' && !scan_key(s))
            return -EINVAL;
        skip_space(s);
        if (peek(s) == '{' || peek(s) == '[') {
            if (depth == JSON_DEPTH_MAX)
                return -ELOOP;
            closers[depth++] = *s->at++ == '{' ? '}' : ']';
            skip_space(s);
            if (peek(s) != closers[depth - 1])
                continue;
        } else if (!scan_scalar(s)) {
            return -EINVAL;
        }
        for (; depth; depth--) {
            skip_space(s);
            if (!accept(s, closers[depth - 1]))
                break;
        }
        if (depth == 0)
            return 0;
        if (!accept(s, ','))
            return -EINVAL;
    }
}

static struct scanner scanner_of(struct bytes text)
{
    const uint8_t *start = text.size ? text.data : (const uint8_t *)"";
    return (struct scanner){start, start + text.size};
}

static struct bytes between(const uint8_t *start, const uint8_t *end)
{
    return bytes_of(start, (size_t)(end - start));
}

int json_parse(struct bytes text, struct bytes *value, struct error *error)
{
    struct scanner s = scanner_of(text);
    skip_space(&s);
    const uint8_t *start = s.at;
    const int status = scan_value(&s);
    *value = between(start, s.at);
    skip_space(&s);
    if (status == 0 && s.at == s.end)
        return 0;

    *value = (struct bytes){0};
    if (status == -ELOOP)
        return fail(error, -EINVAL, "the JSON is nested deeper than %d levels", JSON_DEPTH_MAX);
    if (s.at == s.end)
        return fail(error, -EINVAL, "malformed JSON: it ends too soon");
    return fail(error, -EINVAL, "malformed JSON at byte %zu", text.size - (size_t)(s.end - s.at));
}

/* ---- Reading what has been checked ---- */

enum json_kind json_kind(struct bytes value)
{
    switch (value.size ? value.data[0] : 'n') {
    case 'n':
        return KIND_NULL;
    case 't':
    case 'f':
        return KIND_BOOLEAN;
    case '"':
        return KIND_STRING;
    case '[':
        return KIND_ARRAY;
    case '{':
        return KIND_OBJECT;
    default:
        return KIND_NUMBER;
    }
}

/* Takes the value that follows an opening bracket, a comma or a colon. */
bool json_next_element(struct bytes *rest, struct bytes *value)
{
    struct scanner s = scanner_of(*rest);
    skip_space(&s);
    if (!accept(&s, '[') && !accept(&s, '{') && !accept(&s, ',') && !accept(&s, ':'))
        return false;
    skip_space(&s);
    const uint8_t *start = s.at;
    if (scan_value(&s) < 0)
        return false;
    *value = between(start, s.at);
    *rest = between(s.at, s.end);
    return true;
}

bool json_next_member(struct bytes *rest, struct bytes *key, struct bytes *value)
{
    return json_next_element(rest, key) && json_next_element(rest, value);
}

/* Returns the end of the table if the key names no field. */
static const struct json_field *field_named(struct bytes key, const struct json_field *field,
                                            enum json_case letter_case)
{
    struct buffer decoded = {0};
    struct bytes name = bytes_slice(key, 1, key.size - 2);
    if (memchr(name.data, '\\', name.size)) {
        json_put_text_of(&decoded, key);
        name = buffer_bytes(&decoded);
    }
    while (field->name && !(letter_case == JSON_ANY_CASE ? bytes_are_any_case(name, field->name)
                                                         : bytes_are(name, field->name)))
        field++;
    buffer_free(&decoded);
    return field;
}

void json_pick(struct bytes object, const struct json_field *fields, enum json_case letter_case)
{
    for (struct bytes key, value; json_next_member(&object, &key, &value);) {
        const struct json_field *field = field_named(key, fields, letter_case);
        if (field->name)
            *field->value = value;
    }
}

static int parse_object(struct bytes text, struct bytes *object, struct error *error)
{
    const int status = json_parse(text, object, error);
    if (status == 0 && json_kind(*object) != KIND_OBJECT && json_kind(*object) != KIND_NULL)
        return fail(error, -EINVAL, "the body must be a JSON object");
    return status;
}

int json_parse_fields(struct bytes text, const struct json_field *fields,
                      enum json_case letter_case, struct error *error)
{
    struct bytes object;
    const int status = parse_object(text, &object, error);
    if (status == 0)
        json_pick(object, fields, letter_case);
    return status;
}

static int fail_as_unknown(struct bytes key, const struct json_field *fields, struct error *error)
{
    enum { QUOTED_BYTES_MAX = 64 };
    struct buffer names = {0};
    for (const struct json_field *field = fields; field->name; field++)
        buffer_printf(&names, "%s\"%s\"", names.size ? ", " : "", field->name);
    key.size = min_u64(key.size, QUOTED_BYTES_MAX);
    fail(error, -EINVAL, "the body has %.*s, but may have only %s", BYTES_ARGS(key),
         buffer_text(&names));
    buffer_free(&names);
    return -EINVAL;
}

int json_parse_only_fields(struct bytes text, const struct json_field *fields,
                           enum json_case letter_case, struct error *error)
{
    struct bytes object;
    if (parse_object(text, &object, error) < 0)
        return -EINVAL;
    for (struct bytes key, value; json_next_member(&object, &key, &value);) {
        const struct json_field *field = field_named(key, fields, letter_case);
        if (!field->name)
            return fail_as_unknown(key, fields, error);
        if (field->value->size)
            return fail(error, -EINVAL, "the body has \"%s\" twice", field->name);
        *field->value = value;
    }
    return 0;
}

static void put_code_point(struct buffer *out, uint32_t point)
{
    static const uint8_t leads[] = {0x00, 0xc0, 0xe0, 0xf0};
    const int extra = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000);
    put_u8(out, (uint8_t)(leads[extra] | point >> 6 * extra));
    for (int i = extra - 1; i >= 0; i--)
        put_u8(out, 0x80 | (point >> 6 * i & 0x3f));
}

/* Reads what follows a "\u", and the second half of a surrogate pair. */
static uint32_t take_code_point(struct scanner *s)
{
    enum { HIGH = 0xd800, LOW = 0xdc00, PAST = 0xe000, REPLACEMENT = 0xfffd };
    const int32_t first = scan_code_unit(s);
    if (first < HIGH || first >= PAST)
        return (uint32_t)first;
    struct scanner ahead = *s;
    const int32_t second = first < LOW && scan_word(&ahead, "\\u") ? scan_code_unit(&ahead) : -1;
    if (second < LOW || second >= PAST)
        return REPLACEMENT;
    *s = ahead;
    return (uint32_t)(0x10000 + ((first - HIGH) << 10) + (second - LOW));
}

void json_put_text_of(struct buffer *out, struct bytes value)
{
    if (json_kind(value) != KIND_STRING) {
        if (json_kind(value) != KIND_NULL)
            put_bytes(out, value);
        return;
    }
    struct bytes rest = bytes_slice(value, 1, value.size - 2);
    for (put_bytes(out, bytes_cut(&rest, '\\')); rest.size;
         put_bytes(out, bytes_cut(&rest, '\\'))) {
        struct scanner s = scanner_of(rest);
        if (accept(&s, 'u'))
            put_code_point(out, take_code_point(&s));
        else
            put_u8(out, (uint8_t)escape_values[strchr(escape_letters, *s.at++) - escape_letters]);
        rest = between(s.at, s.end);
    }
}

int json_decode_strings(const struct json_field *fields, struct buffer *storage,
                        struct error *error)
{
    size_t room = 0;
    for (const struct json_field *field = fields; field->name; field++) {
        if (json_kind(*field->value) != KIND_STRING && json_kind(*field->value) != KIND_NULL)
            return fail(error, -EINVAL, "\"%s\" must be a string", field->name);
        room += field->value->size;
    }
    buffer_reserve(storage, room); /* Text is never longer than its spelling, so none moves. */
    for (const struct json_field *field = fields; field->name; field++) {
        const size_t at = storage->size;
        json_put_text_of(storage, *field->value);
        *field->value = bytes_after(buffer_bytes(storage), at);
    }
    return 0;
}

/* ---- Writing ---- */

/* How many bytes at the start of `text` stand for themselves in a string. */
static size_t plain_size(struct bytes text)
{
    size_t size = 0;
    while (size < text.size) {
        const uint8_t c = text.data[size];
        const size_t step = c < 0x80 ? c >= ' ' && c != '"' && c != '\\'
                                     : utf8_character_size(bytes_after(text, size));
        if (step == 0)
            break;
        size += step;
    }
    return size;
}

void json_put_string(struct buffer *out, struct bytes text)
{
    put_u8(out, '"');
    for (;;) {
        const size_t size = plain_size(text);
        put_bytes(out, bytes_slice(text, 0, size));
        if (size == text.size)
            break;
        const uint8_t c = text.data[size];
        const char *special = memchr(escape_values, c, sizeof escape_values - 1);
        put_u8(out, '\\');
        if (special)
            put_u8(out, (uint8_t)escape_letters[special - escape_values]);
        else
            buffer_printf(out, "u%04x", c);
        text = bytes_after(text, size + 1);
    }
    put_u8(out, '"');
}

void json_put_value_or_string(struct buffer *out, struct bytes text)
{
    struct bytes value;
    if (json_parse(text, &value, NULL) == 0)
        put_bytes(out, value);
    else
        json_put_string(out, text);
}

static void put_line_break(struct buffer *out, size_t depth)
{
    put_u8(out, '\n');
    memset(buffer_extend(out, 2 * depth), ' ', 2 * depth);
}

void json_put_indented(struct buffer *out, struct bytes value)
{
    size_t depth = 0;
    bool opened = false; /* By the token before. */
    struct scanner s = scanner_of(value);
    for (; s.at < s.end; skip_space(&s)) {
        const uint8_t *token = s.at;
        const bool opens = *token == '[' || *token == '{', closes = *token == ']' || *token == '}';
        if (opens || closes || *token == ',' || *token == ':')
            s.at++;
        else
            CHECK(scan_scalar(&s));
        depth -= closes;
        if (opened != closes)
            put_line_break(out, depth);
        put_bytes(out, between(token, s.at));
        depth += opens;
        opened = opens;
        if (*token == ',')
            put_line_break(out, depth);
        else if (*token == ':')
            put_u8(out, ' ');
    }
}

void json_put_separator(struct buffer *out)
{
    CHECK(out->size > 0);
    const uint8_t last = out->data[out->size - 1];
    if (last != '[' && last != '{')
        put_u8(out, ',');
}

void json_put_key(struct buffer *out, struct bytes key)
{
    json_put_separator(out);
    json_put_string(out, key);
    put_u8(out, ':');
}
