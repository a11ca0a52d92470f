/* What can be set per topic. The names and units are Kafka's, which KAR passes on too. */
#ifndef KEEL_RUNTIME_PROTOCOL_TOPIC_SETTINGS_H
#define KEEL_RUNTIME_PROTOCOL_TOPIC_SETTINGS_H

#include "engine/base/buffer.h"
#include "engine/base/error.h"
#include "engine/base/reader.h"

/* These numbers are stored. */
enum topic_setting {
    TOPIC_RETENTION_MS = 0,      /* Since a record was appended. */
    TOPIC_RETENTION_BYTES = 1,   /* Of each partition. */
    TOPIC_MAX_MESSAGE_BYTES = 2, /* Of a Kafka producer's batch, as it is sent. */
    TOPIC_SETTING_COUNT,
};

enum { TOPIC_UNLIMITED = -1 }; /* For either retention. */

/* All zeros leaves everything at its default. */
struct topic_settings {
    unsigned given; /* Bit s is set if values[s] counts. */
    int64_t values[TOPIC_SETTING_COUNT];
};

const char *topic_setting_name(enum topic_setting setting);
bool topic_setting_find(struct bytes name, enum topic_setting *setting);
int64_t topic_setting(const struct topic_settings *settings, enum topic_setting setting);

/* Both fail with -EINVAL. Parsing accepts and drops those of Kafka's settings that only tune its
 * own storage, and refuses those that ask for what Keel does not do, such as compaction. */
int topic_settings_set(struct topic_settings *settings, enum topic_setting setting, int64_t value,
                       struct error *error);
int topic_settings_parse(struct topic_settings *settings, struct bytes name, struct bytes value,
                         struct error *error);

void topic_settings_put(struct buffer *out, const struct topic_settings *settings);
struct topic_settings topic_settings_take(struct reader *reader);

#endif
