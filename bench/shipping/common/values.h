/* Shorthand for JSON, which every argument, result and stored entry of the application is. What
 * is missing or of another type reads as null, "" or 0. */
#ifndef SHIPPING_VALUES_H
#define SHIPPING_VALUES_H

#include <jansson.h>
#include <keel/actor.h>
#include <stdlib.h>

/* Ends the process if there was no memory. Its work is retried elsewhere. */
static inline void *allocated(void *memory)
{
    if (!memory)
        abort();
    return memory;
}

static inline json_t *field(const json_t *object, const char *key)
{
    return json_object_get(object, key);
}

static inline const char *text_of(const json_t *object, const char *key)
{
    const char *text = json_string_value(field(object, key));
    return text ? text : "";
}

static inline json_int_t number_of(const json_t *object, const char *key)
{
    return json_integer_value(field(object, key));
}

static inline bool field_is(const json_t *object, const char *key, const char *text)
{
    return strcmp(text_of(object, key), text) == 0;
}

static inline void set_text(json_t *object, const char *key, const char *text)
{
    json_object_set_new(object, key, json_string(text));
}

static inline void set_number(json_t *object, const char *key, json_int_t number)
{
    json_object_set_new(object, key, json_integer(number));
}

static inline void add_number(json_t *object, const char *key, json_int_t more)
{
    set_number(object, key, number_of(object, key) + more);
}

/* The caller frees the text. */
static inline char *encode(const json_t *value)
{
    return allocated(json_dumps(value ? value : json_null(), JSON_COMPACT | JSON_ENCODE_ANY));
}

/* A new reference, or null if the bytes are not JSON. */
static inline json_t *decode(struct keel_bytes bytes)
{
    return json_loadb(bytes.data, bytes.size, JSON_DECODE_ANY, NULL);
}

#endif
