#include "tools/cli/cluster/config.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/keyfile.h"

struct reading {
    struct config *config;
    struct flag *flags;
};

static const char *keep(struct config *config, const char *value)
{
    config->values =
        must_grow(config->values, &config->capacity, config->count + 1, sizeof(char *));
    return config->values[config->count++] = must_strdup(value);
}

static int set_key(void *context, const struct keyfile_entry *entry, struct error *error)
{
    const struct reading *reading = context;
    const char *key = entry->key + strspn(entry->key, "-");
    struct flag *flag = flags_find(reading->flags, key, strlen(key));
    if (!flag)
        return fail(error, -EINVAL, "there is no key '%s'; the nearest is '%s'", key,
                    flags_nearest(reading->flags, key, strlen(key))->name);
    if (flag->line)
        return fail(error, -EINVAL, "'%s' was set on line %u already", flag->name, flag->line);
    flag->line = entry->line;
    if (!flag->given && flag_set(flag, keep(reading->config, entry->value), error) < 0)
        return fail(error, error->code, "%s: %s", flag->name, error->message);
    return 0;
}

int config_read(struct config *config, const char *path, struct flag *flags, struct error *error)
{
    return keyfile_read(path, set_key, &(struct reading){config, flags}, error);
}

void config_free(struct config *config)
{
    for (size_t i = 0; i < config->count; i++)
        free(config->values[i]);
    free(config->values);
    *config = (struct config){0};
}
