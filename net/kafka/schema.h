/* The tables that describe Kafka's messages to the codec. net/kafka/messages.def is their source.
 */
#ifndef KEEL_NET_KAFKA_SCHEMA_H
#define KEEL_NET_KAFKA_SCHEMA_H

#include "engine/base/rope.h"

/* What a field of each type is in C. Null `data` is Kafka's null. Any string or array may come as
 * null, but only an optional string is sent as that. */
typedef bool kafka_boolean;
typedef int8_t kafka_int8;
typedef int16_t kafka_int16;
typedef int32_t kafka_int32;
typedef int64_t kafka_int64;
typedef struct bytes kafka_string, kafka_optional_string, kafka_bytes;
typedef struct {
    uint8_t bytes[16];
} kafka_uuid;

/* Bytes in bulk. Decoding sets `bytes`. Encoding takes `rope` instead if there is one, and empties
 * it. */
typedef struct {
    struct bytes bytes;
    struct rope *rope;
} kafka_bulk;

/* Every array has this layout, with its own type of element. Null `at` is Kafka's null. */
struct kafka_array {
    void *at;
    size_t count;
};

enum kafka_type {
    KAFKA_TYPE_END,
    KAFKA_TYPE_boolean,
    KAFKA_TYPE_int8,
    KAFKA_TYPE_int16,
    KAFKA_TYPE_int32,
    KAFKA_TYPE_int64,
    KAFKA_TYPE_uuid,
    KAFKA_TYPE_string,
    KAFKA_TYPE_optional_string,
    KAFKA_TYPE_bytes,
    KAFKA_TYPE_bulk, /* Only in responses. */
    KAFKA_TYPE_STRUCTS,
    KAFKA_TYPE_VALUES, /* An array whose elements have one field, and no tagged ones. */
};

struct kafka_schema {
    const struct kafka_field *fields; /* Up to one of KAFKA_TYPE_END. */
    size_t size;
};

enum { KAFKA_UNUSED = UINT16_MAX };

struct kafka_field {
    enum kafka_type type;
    uint16_t offset; /* In its struct, or KAFKA_UNUSED. */
    int16_t first_version, last_version;
    int32_t value; /* Of an integer that is unused, or that a version lacks. */
    struct kafka_schema (*element)(void);
};

struct kafka_api {
    const char *name;
    int16_t key;
    int16_t first_version, last_version;
    int16_t
        first_flexible; /* From here on sizes are varints, and structs end with tagged fields. */
    struct kafka_schema (*request)(void), (*response)(void);
};

#endif
