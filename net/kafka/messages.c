#include "net/kafka/messages.h"

#define RANGE(first, last) first, last
#define SINCE(first) first, INT16_MAX
#define ALL SINCE(0)

/* Each table is inside a function, so that its rows can call their own struct `self`. */
// clang-format off
#define BEGIN(name)                                                                                \
    static struct kafka_schema schema_of_##name(void)                                              \
    {                                                                                              \
        typedef struct kafka_##name self;                                                          \
        static const struct kafka_field fields[] = {
#define END                                                                                        \
            {.type = KAFKA_TYPE_END},                                                              \
        };                                                                                         \
        return (struct kafka_schema){fields, sizeof(self)};                                        \
    }
#define ROW(kind, at, schema, ...)                                                                 \
    {.type = KAFKA_TYPE_##kind, .element = (schema), .offset = (at), __VA_ARGS__},
#define FIELD(type, name, ...) ROW(type, offsetof(self, name), NULL, __VA_ARGS__)
#define AGAIN(type, name, versions) ROW(type, offsetof(self, name), NULL, versions)
#define UNUSED(type, name, ...) ROW(type, KAFKA_UNUSED, NULL, __VA_ARGS__)
#define STRUCTS(of, name, versions) ROW(STRUCTS, offsetof(self, name), schema_of_##of, versions)
#define VALUES(of, name, versions) ROW(VALUES, offsetof(self, name), schema_of_##of, versions)
#define UNUSED_STRUCTS(of, name, versions) ROW(STRUCTS, KAFKA_UNUSED, schema_of_##of, versions)
#define UNUSED_VALUES(of, name, versions) ROW(VALUES, KAFKA_UNUSED, schema_of_##of, versions)
#include "net/kafka/messages.def"

#define API(NAME, name, key, first, last, flexible)                                                \
    {#name, key, first, last, flexible, schema_of_##name##_request, schema_of_##name##_response},
// clang-format on
const struct kafka_api kafka_apis[] = {KAFKA_APIS(API)};
const size_t kafka_api_count = COUNT_OF(kafka_apis);

const struct kafka_api *kafka_find_api(int key)
{
    for (size_t i = 0; i < kafka_api_count; i++) {
        if (kafka_apis[i].key == key)
            return &kafka_apis[i];
    }
    return NULL;
}
