#include "runtime/protocol/topic_settings.h"

#include <errno.h>

#include "engine/base/text.h"

#define DAY_MS INT64_C(86400000)

/* The places of these words are stored. */
enum { DELETE, COMPACT, COMPACT_DELETE, DELETE_COMPACT, NO_POLICY };
static const char *const policies[] = {"delete", "compact", "compact,delete", "delete,compact", ""};
static const char *const timestamp_types[] = {"CreateTime", "LogAppendTime"};
static const char *const codecs[] = {"producer", "uncompressed", "gzip", "snappy", "lz4", "zstd"};
static const char *const replica_lists[] = {"", "*"};

#define LONG(usual, least) SETTING_LONG, usual, least, INT64_MAX, NULL
#define INT(usual, least) SETTING_INT, usual, least, INT32_MAX, NULL
#define BOOLEAN(usual) SETTING_BOOLEAN, usual, false, true, NULL
#define ONE_OF(type, words) type, 0, 0, COUNT_OF(words) - 1, words

/* A default decides what applying does, so it can never change. */
static const struct setting_rule rules[TOPIC_SETTING_COUNT] = {
    [TOPIC_RETENTION_MS] = {"retention.ms", LONG(7 * DAY_MS, -1)},
    [TOPIC_RETENTION_BYTES] = {"retention.bytes", LONG(TOPIC_UNLIMITED, -1)},
    [TOPIC_MAX_MESSAGE_BYTES] = {"max.message.bytes", INT(1048588, 0)},
    [TOPIC_DEFAULT_RETENTION_MS] = {"log.retention.ms", LONG(7 * DAY_MS, -1)},
    [TOPIC_DEFAULT_RETENTION_BYTES] = {"log.retention.bytes", LONG(TOPIC_UNLIMITED, -1)},

    [TOPIC_CLEANUP_POLICY] = {"cleanup.policy", ONE_OF(SETTING_LIST, policies)},
    [TOPIC_DELETE_RETENTION_MS] = {"delete.retention.ms", LONG(DAY_MS, 0)},
    [TOPIC_MIN_COMPACTION_LAG_MS] = {"min.compaction.lag.ms", LONG(0, 0)},
    [TOPIC_MAX_COMPACTION_LAG_MS] = {"max.compaction.lag.ms", LONG(INT64_MAX, 1)},
    [TOPIC_MIN_CLEANABLE_DIRTY_RATIO] = {"min.cleanable.dirty.ratio", SETTING_RATIO,
                                         SETTING_RATIO_HALF, 0, SETTING_RATIO_ONE, NULL},
    [TOPIC_TIMESTAMP_TYPE] = {"message.timestamp.type", ONE_OF(SETTING_WORD, timestamp_types)},
    [TOPIC_TIMESTAMP_BEFORE_MAX_MS] = {"message.timestamp.before.max.ms", LONG(INT64_MAX, 0)},
    [TOPIC_TIMESTAMP_AFTER_MAX_MS] = {"message.timestamp.after.max.ms", LONG(INT64_MAX, 0)},
    [TOPIC_TIMESTAMP_DIFFERENCE_MAX_MS] = {"message.timestamp.difference.max.ms",
                                           LONG(INT64_MAX, 0)},
    [TOPIC_MAX_DECOMPRESSED_BYTES] = {"max.decompressed.message.bytes", SETTING_INT, INT32_MAX - 8,
                                      1, INT32_MAX - 8, NULL},
    [TOPIC_MIN_INSYNC_REPLICAS] = {"min.insync.replicas", INT(1, 1)},
    [TOPIC_FLUSH_MESSAGES] = {"flush.messages", LONG(INT64_MAX, 1)},
    [TOPIC_FLUSH_MS] = {"flush.ms", LONG(INT64_MAX, 0)},

    [TOPIC_COMPRESSION_TYPE] = {"compression.type", ONE_OF(SETTING_WORD, codecs)},
    [TOPIC_GZIP_LEVEL] = {"compression.gzip.level", SETTING_INT, -1, -1, 9, NULL},
    [TOPIC_LZ4_LEVEL] = {"compression.lz4.level", SETTING_INT, 9, 1, 17, NULL},
    [TOPIC_ZSTD_LEVEL] = {"compression.zstd.level", SETTING_INT, 3, -131072, 22, NULL},
    [TOPIC_SEGMENT_BYTES] = {"segment.bytes", INT(1 << 30, 14)},
    [TOPIC_SEGMENT_MS] = {"segment.ms", LONG(7 * DAY_MS, 1)},
    [TOPIC_SEGMENT_JITTER_MS] = {"segment.jitter.ms", LONG(0, 0)},
    [TOPIC_SEGMENT_INDEX_BYTES] = {"segment.index.bytes", INT(10 << 20, 4)},
    [TOPIC_INDEX_INTERVAL_BYTES] = {"index.interval.bytes", INT(4096, 0)},
    [TOPIC_FILE_DELETE_DELAY_MS] = {"file.delete.delay.ms", LONG(60000, 0)},
    [TOPIC_PREALLOCATE] = {"preallocate", BOOLEAN(false)},
    [TOPIC_UNCLEAN_ELECTION] = {"unclean.leader.election.enable", BOOLEAN(false)},
    [TOPIC_LEADER_THROTTLED] = {"leader.replication.throttled.replicas",
                                ONE_OF(SETTING_LIST, replica_lists)},
    [TOPIC_FOLLOWER_THROTTLED] = {"follower.replication.throttled.replicas",
                                  ONE_OF(SETTING_LIST, replica_lists)},
    [TOPIC_DOWNCONVERSION] = {"message.downconversion.enable", BOOLEAN(true)},
    [TOPIC_REMOTE_STORAGE] = {"remote.storage.enable", SETTING_BOOLEAN, false, false, false, NULL},
    [TOPIC_LOCAL_RETENTION_MS] = {"local.retention.ms", LONG(-2, -2)},
    [TOPIC_LOCAL_RETENTION_BYTES] = {"local.retention.bytes", LONG(-2, -2)},
    [TOPIC_REMOTE_COPY_DISABLE] = {"remote.log.copy.disable", BOOLEAN(false)},
    [TOPIC_REMOTE_COPY_LAG_MS] = {"remote.copy.lag.ms", LONG(0, -1)},
    [TOPIC_REMOTE_COPY_LAG_BYTES] = {"remote.copy.lag.bytes", LONG(-1, -1)},
    [TOPIC_REMOTE_DELETE_ON_DISABLE] = {"remote.log.delete.on.disable", BOOLEAN(false)},
    [TOPIC_DEAD_LETTER_QUEUE] = {"errors.deadletterqueue.group.enable", BOOLEAN(false)},
};

_Static_assert(TOPIC_SETTING_COUNT < 64, "each has a bit");

const struct setting_rule *topic_setting_rule(enum topic_setting setting)
{
    return &rules[setting];
}

int topic_setting_find(struct bytes name, enum topic_setting *setting, struct error *error)
{
    for (*setting = 0; *setting < TOPIC_SETTING_COUNT; ++*setting) {
        if (bytes_are(name, rules[*setting].name) && !(TOPIC_SETTINGS_OF_NODES >> *setting & 1))
            return 0;
    }
    return fail(error, -EINVAL, "a topic has no setting \"%.*s\"; the names are those of Kafka 4",
                BYTES_ARGS(bytes_slice(name, 0, min_u64(name.size, 100))));
}

int64_t topic_setting(const struct topic_settings *settings, enum topic_setting setting)
{
    if (setting <= TOPIC_RETENTION_BYTES && !(settings->given >> setting & 1))
        setting += TOPIC_DEFAULT_RETENTION_MS - TOPIC_RETENTION_MS;
    return settings->given >> setting & 1 ? settings->values[setting] : rules[setting].usual;
}

bool topic_compacts(const struct topic_settings *settings)
{
    const int64_t policy = topic_setting(settings, TOPIC_CLEANUP_POLICY);
    return policy != DELETE && policy != NO_POLICY;
}

bool topic_deletes(const struct topic_settings *settings)
{
    const int64_t policy = topic_setting(settings, TOPIC_CLEANUP_POLICY);
    return policy != COMPACT && policy != NO_POLICY;
}

int topic_settings_set(struct topic_settings *settings, enum topic_setting setting, int64_t value,
                       struct error *error)
{
    if (setting_check(&rules[setting], value, error) < 0)
        return -EINVAL;
    settings->given |= TOPIC_SETTING_BIT(setting);
    settings->values[setting] = value;
    return 0;
}

int topic_settings_parse(struct topic_settings *settings, struct bytes name, struct bytes value,
                         struct error *error)
{
    enum topic_setting setting;
    int64_t parsed;
    if (topic_setting_find(name, &setting, error) < 0 ||
        setting_parse(&rules[setting], value, &parsed, error) < 0)
        return -EINVAL;
    return topic_settings_set(settings, setting, parsed, error);
}

int topic_settings_check(const struct topic_settings *settings, struct error *error)
{
    if (topic_setting(settings, TOPIC_MIN_COMPACTION_LAG_MS) >
        topic_setting(settings, TOPIC_MAX_COMPACTION_LAG_MS))
        return fail(error, -EINVAL, "min.compaction.lag.ms is over max.compaction.lag.ms");
    return 0;
}

void topic_settings_change(struct topic_settings *settings, uint64_t reset,
                           const struct topic_settings *changes)
{
    settings->given = (settings->given & ~reset) | changes->given;
    for (enum topic_setting setting = 0; setting < TOPIC_SETTING_COUNT; setting++) {
        if (changes->given >> setting & 1)
            settings->values[setting] = changes->values[setting];
    }
}

bool topic_settings_need_version_2(const struct topic_settings *settings)
{
    const uint64_t given = settings->given & TOPIC_SETTINGS_OF_VERSION_2;
    for (enum topic_setting setting = 0; given >> setting; setting++) {
        if (given >> setting & 1 && settings->values[setting] != rules[setting].usual)
            return true;
    }
    return false;
}

/* Settings are: varint given, and for each of its bits the value plus one as a varint. */
void topic_settings_put(struct buffer *out, const struct topic_settings *settings)
{
    put_varint(out, settings->given);
    for (enum topic_setting setting = 0; setting < TOPIC_SETTING_COUNT; setting++) {
        if (settings->given >> setting & 1)
            put_varint(out, (uint64_t)settings->values[setting] + 1);
    }
}

struct topic_settings topic_settings_take(struct reader *reader)
{
    struct topic_settings settings = {0};
    uint64_t given = take_varint(reader);
    for (unsigned setting = 0; given; setting++, given >>= 1) {
        if (!(given & 1))
            continue;
        const int64_t value = (int64_t)(take_varint(reader) - 1);
        if (setting < TOPIC_SETTING_COUNT && topic_settings_set(&settings, setting, value, NULL))
            reader_fail(reader);
    }
    return settings;
}
