#include "runtime/protocol/topic_settings.h"

#include <errno.h>
#include <inttypes.h>

#include "engine/base/text.h"

/* A default decides what applying does, so it can never change. */
static const struct {
    const char *name;
    int64_t usual, least, most;
} known[TOPIC_SETTING_COUNT] = {
    [TOPIC_RETENTION_MS] = {"retention.ms", INT64_C(7) * 24 * 3600 * 1000, -1, INT64_MAX},
    [TOPIC_RETENTION_BYTES] = {"retention.bytes", TOPIC_UNLIMITED, -1, INT64_MAX},
    [TOPIC_MAX_MESSAGE_BYTES] = {"max.message.bytes", 1048588, 0, INT32_MAX},
};

#define NO_LIMIT "9223372036854775807"

/* Kafka's other settings. Each is harmless with any value, or only with the one that is given. */
static const struct {
    const char *name, *only;
} ignored[] = {
    {"cleanup.policy", "delete"},
    {"compression.gzip.level", NULL},
    {"compression.lz4.level", NULL},
    {"compression.type", NULL},
    {"compression.zstd.level", NULL},
    {"delete.retention.ms", NULL},
    {"file.delete.delay.ms", NULL},
    {"flush.messages", NULL},
    {"flush.ms", NULL},
    {"follower.replication.throttled.replicas", NULL},
    {"index.interval.bytes", NULL},
    {"leader.replication.throttled.replicas", NULL},
    {"local.retention.bytes", NULL},
    {"local.retention.ms", NULL},
    {"max.compaction.lag.ms", NULL},
    {"message.downconversion.enable", NULL},
    {"message.format.version", NULL},
    {"message.timestamp.after.max.ms", NO_LIMIT},
    {"message.timestamp.before.max.ms", NO_LIMIT},
    {"message.timestamp.difference.max.ms", NO_LIMIT},
    {"message.timestamp.type", "CreateTime"},
    {"min.cleanable.dirty.ratio", NULL},
    {"min.compaction.lag.ms", NULL},
    {"min.insync.replicas", NULL},
    {"preallocate", NULL},
    {"remote.storage.enable", "false"},
    {"segment.bytes", NULL},
    {"segment.index.bytes", NULL},
    {"segment.jitter.ms", NULL},
    {"segment.ms", NULL},
    {"unclean.leader.election.enable", NULL},
};

const char *topic_setting_name(enum topic_setting setting)
{
    return known[setting].name;
}

bool topic_setting_find(struct bytes name, enum topic_setting *setting)
{
    for (*setting = 0; *setting < TOPIC_SETTING_COUNT; ++*setting) {
        if (bytes_are(name, known[*setting].name))
            return true;
    }
    return false;
}

int64_t topic_setting(const struct topic_settings *settings, enum topic_setting setting)
{
    return settings->given >> setting & 1 ? settings->values[setting] : known[setting].usual;
}

static int out_of_range(enum topic_setting setting, struct error *error)
{
    return fail(error, -EINVAL, "%s must be a whole number from %" PRId64 " to %" PRId64,
                known[setting].name, known[setting].least, known[setting].most);
}

int topic_settings_set(struct topic_settings *settings, enum topic_setting setting, int64_t value,
                       struct error *error)
{
    if (value < known[setting].least || value > known[setting].most)
        return out_of_range(setting, error);
    settings->given |= 1U << setting;
    settings->values[setting] = value;
    return 0;
}

static int check_ignored(struct bytes name, struct bytes value, struct error *error)
{
    for (size_t i = 0; i < COUNT_OF(ignored); i++) {
        if (!bytes_are(name, ignored[i].name))
            continue;
        if (ignored[i].only && !bytes_are(value, ignored[i].only))
            return fail(error, -EINVAL, "Keel supports only %s=%s", ignored[i].name,
                        ignored[i].only);
        return 0;
    }
    return fail(error, -EINVAL,
                "a topic has no setting \"%.*s\"; it has retention.ms, retention.bytes and "
                "max.message.bytes",
                BYTES_ARGS(bytes_slice(name, 0, min_u64(name.size, 100))));
}

int topic_settings_parse(struct topic_settings *settings, struct bytes name, struct bytes value,
                         struct error *error)
{
    enum topic_setting setting;
    if (!topic_setting_find(name, &setting))
        return check_ignored(name, value, error);
    if (bytes_are(value, "-1"))
        return topic_settings_set(settings, setting, TOPIC_UNLIMITED, error);
    uint64_t number;
    if (!bytes_to_decimal(value, &number) || number > INT64_MAX)
        return out_of_range(setting, error);
    return topic_settings_set(settings, setting, (int64_t)number, error);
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
