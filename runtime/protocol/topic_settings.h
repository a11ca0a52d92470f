/* What can be set per topic. The names and units are Kafka's, which KAR passes on too. */
#ifndef KEEL_RUNTIME_PROTOCOL_TOPIC_SETTINGS_H
#define KEEL_RUNTIME_PROTOCOL_TOPIC_SETTINGS_H

#include "engine/base/buffer.h"
#include "engine/base/reader.h"
#include "runtime/protocol/setting.h"

/* These numbers are stored, so add at the end. */
enum topic_setting {
    TOPIC_RETENTION_MS,      /* Since a record was appended. */
    TOPIC_RETENTION_BYTES,   /* Of each partition. */
    TOPIC_MAX_MESSAGE_BYTES, /* Of a Kafka producer's batch, as it is sent. */

    /* Version 1 keeps none from here on. These two stand in for the first two while those are not
     * given. They are the defaults of the node that created the topic, and no user sets them. */
    TOPIC_DEFAULT_RETENTION_MS,
    TOPIC_DEFAULT_RETENTION_BYTES,

    TOPIC_CLEANUP_POLICY, /* See topic_compacts() and topic_deletes(). */
    TOPIC_DELETE_RETENTION_MS,
    TOPIC_MIN_COMPACTION_LAG_MS,
    TOPIC_MAX_COMPACTION_LAG_MS,
    TOPIC_MIN_CLEANABLE_DIRTY_RATIO, /* See setting_ratio(). */
    TOPIC_TIMESTAMP_TYPE,            /* An enum timestamp_type. */
    TOPIC_TIMESTAMP_BEFORE_MAX_MS,
    TOPIC_TIMESTAMP_AFTER_MAX_MS,
    TOPIC_TIMESTAMP_DIFFERENCE_MAX_MS, /* Kafka 3's way to give both of those. */
    TOPIC_MAX_DECOMPRESSED_BYTES,
    TOPIC_MIN_INSYNC_REPLICAS,
    TOPIC_FLUSH_MESSAGES,
    TOPIC_FLUSH_MS,

    /* The rest tune machinery of Kafka's that Keel does not have. Most are only read back, but
     * a segment's size and time bound what compaction leaves alone. */
    TOPIC_COMPRESSION_TYPE,
    TOPIC_GZIP_LEVEL,
    TOPIC_LZ4_LEVEL,
    TOPIC_ZSTD_LEVEL,
    TOPIC_SEGMENT_BYTES,
    TOPIC_SEGMENT_MS,
    TOPIC_SEGMENT_JITTER_MS,
    TOPIC_SEGMENT_INDEX_BYTES,
    TOPIC_INDEX_INTERVAL_BYTES,
    TOPIC_FILE_DELETE_DELAY_MS,
    TOPIC_PREALLOCATE,
    TOPIC_UNCLEAN_ELECTION,
    TOPIC_LEADER_THROTTLED,
    TOPIC_FOLLOWER_THROTTLED,
    TOPIC_DOWNCONVERSION,
    TOPIC_REMOTE_STORAGE,
    TOPIC_LOCAL_RETENTION_MS,
    TOPIC_LOCAL_RETENTION_BYTES,
    TOPIC_REMOTE_COPY_DISABLE,
    TOPIC_REMOTE_COPY_LAG_MS,
    TOPIC_REMOTE_COPY_LAG_BYTES,
    TOPIC_REMOTE_DELETE_ON_DISABLE,
    TOPIC_DEAD_LETTER_QUEUE,
    TOPIC_SETTING_COUNT,
};

enum { TOPIC_UNLIMITED = -1 }; /* For either retention. */
enum timestamp_type { TIMESTAMP_CREATE_TIME, TIMESTAMP_LOG_APPEND_TIME };

#define TOPIC_SETTING_BIT(setting) (UINT64_C(1) << (setting))
#define TOPIC_SETTINGS_OF_VERSION_1 (TOPIC_SETTING_BIT(TOPIC_DEFAULT_RETENTION_MS) - 1)
#define TOPIC_SETTINGS_OF_NODES                                                                    \
    (TOPIC_SETTING_BIT(TOPIC_DEFAULT_RETENTION_MS) |                                               \
     TOPIC_SETTING_BIT(TOPIC_DEFAULT_RETENTION_BYTES))

#define TOPIC_SETTINGS_OF_RECORDS                                                                  \
    (TOPIC_SETTING_BIT(TOPIC_MAX_DECOMPRESSED_BYTES + 1) - TOPIC_SETTING_BIT(TOPIC_TIMESTAMP_TYPE))

/* Version 1 takes these only at their defaults. It takes its other strangers, and drops them. */
#define TOPIC_SETTINGS_OF_VERSION_2                                                                \
    (TOPIC_SETTING_BIT(TOPIC_CLEANUP_POLICY) | TOPIC_SETTINGS_OF_RECORDS)
#define TOPIC_SETTINGS_NEED_VERSION_2                                                              \
    "compaction and the settings for timestamps need cluster version 2; finish upgrading the "     \
    "nodes"

/* All zeros leaves everything at its default. */
struct topic_settings {
    uint64_t given; /* Bit s is set if values[s] counts. */
    int64_t values[TOPIC_SETTING_COUNT];
};

const struct setting_rule *topic_setting_rule(enum topic_setting setting);

/* Finds one that users may set. Fails with -EINVAL. */
int topic_setting_find(struct bytes name, enum topic_setting *setting, struct error *error);
int64_t topic_setting(const struct topic_settings *settings, enum topic_setting setting);

/* What its cleanup.policy names. A topic may do both, or neither. */
bool topic_compacts(const struct topic_settings *settings);
bool topic_deletes(const struct topic_settings *settings);

/* These fail with -EINVAL. The last is for the rules that concern several settings. */
int topic_settings_set(struct topic_settings *settings, enum topic_setting setting, int64_t value,
                       struct error *error);
int topic_settings_parse(struct topic_settings *settings, struct bytes name, struct bytes value,
                         struct error *error);
int topic_settings_check(const struct topic_settings *settings, struct error *error);

/* Forgets those whose bits are in `reset`, and then takes those that `changes` gives. */
void topic_settings_change(struct topic_settings *settings, uint64_t reset,
                           const struct topic_settings *changes);

bool topic_settings_need_version_2(const struct topic_settings *settings);

void topic_settings_put(struct buffer *out, const struct topic_settings *settings);
struct topic_settings topic_settings_take(struct reader *reader);

#endif
