#include "log/security/access.h"

#include <errno.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "engine/base/keyfile.h"
#include "engine/base/quantity.h"
#include "engine/base/spelling.h"
#include "engine/base/table.h"
#include "engine/base/text.h"

/* The first keys are in the order of enum right. */
enum { KEY_TOKEN = RIGHT_ADMINISTER + 1 };
static const char *const keys[] = {"applications", "calls",         "inspects",    "topics",
                                   "groups",       "administrator", "token-sha256"};

void access_digest(struct bytes token, char digest[ACCESS_DIGEST_TEXT])
{
    uint8_t hash[SHA256_DIGEST_LENGTH];
    SHA256(token.data, token.size, hash);
    for (size_t i = 0; i < sizeof hash; i++)
        snprintf(digest + 2 * i, 3, "%02x", hash[i]);
}

const struct access_client *access_find(const struct access *access, const char *name)
{
    for (size_t i = 0; i < access->count; i++)
        if (strcmp(access->clients[i].name, name) == 0)
            return &access->clients[i];
    return NULL;
}

/* Timing can give away the digest at most, and that is of no use without the token. */
static const struct access_client *find_digest(const struct access *access, const char *digest)
{
    for (size_t i = 0; i < access->count; i++)
        if (strcasecmp(access->clients[i].digest, digest) == 0)
            return &access->clients[i];
    return NULL;
}

const struct access_client *access_find_token(const struct access *access, struct bytes token)
{
    char digest[ACCESS_DIGEST_TEXT];
    access_digest(token, digest);
    return token.size ? find_digest(access, digest) : NULL;
}

/* With `named_only`, a lone `*` matches nothing: whoever may use everything lays claim to nothing.
 */
static bool matches(struct bytes pattern, struct bytes name, bool named_only)
{
    pattern = bytes_trim(pattern, " ");
    if (pattern.size && pattern.data[pattern.size - 1] == '*')
        return (pattern.size > 1 || !named_only) &&
               bytes_start_with(name, bytes_slice(pattern, 0, pattern.size - 1));
    return pattern.size && bytes_equal(pattern, name);
}

static bool lists(const char *patterns, struct bytes name, bool named_only)
{
    for (struct bytes rest = bytes_of_text(patterns); rest.size;)
        if (matches(bytes_cut(&rest, ','), name, named_only))
            return true;
    return false;
}

/* Such a client has no use for a group or a transactional id, and so may take none. */
static bool only_calls_or_looks(const struct access_client *client)
{
    char *const *given = client->patterns;
    return (given[RIGHT_CALL] || given[RIGHT_INSPECT]) && !given[RIGHT_APPLICATION] &&
           !given[RIGHT_TOPIC] && !given[RIGHT_GROUP] && !client->administrator;
}

static bool is_named_after(struct bytes group, const char *client)
{
    static const char separators[] = {'-', '_', '.', ':', '/'};
    const struct bytes name = bytes_of_text(client);
    return bytes_start_with(group, name) &&
           (group.size == name.size ||
            memchr(separators, group.data[name.size], sizeof separators));
}

/* Of the clients "shop" and "shop-test", the group "shop-test-1" is named after the second. */
static bool is_namesake(const struct access *access, const struct access_client *client,
                        struct bytes group)
{
    if (!is_named_after(group, client->name) || only_calls_or_looks(client))
        return false;
    for (size_t i = 0; i < access->count; i++) {
        const struct access_client *other = &access->clients[i];
        if (is_named_after(group, other->name) && strlen(other->name) > strlen(client->name) &&
            !only_calls_or_looks(other))
            return false;
    }
    return true;
}

static bool owns(const struct access *access, const struct access_client *client,
                 struct bytes group, bool named_only)
{
    if (client->patterns[RIGHT_GROUP])
        return lists(client->patterns[RIGHT_GROUP], group, named_only);
    struct bytes rest = group;
    const struct bytes application = bytes_cut(&rest, '/');
    return is_namesake(access, client, group) ||
           (rest.size && lists(client->patterns[RIGHT_APPLICATION], application, named_only));
}

bool access_owns_group(const struct access *access, const struct access_client *client,
                       struct bytes group)
{
    return client->administrator || owns(access, client, group, false);
}

static bool has_owner(const struct access *access, struct bytes group)
{
    for (size_t i = 0; i < access->count; i++)
        if (owns(access, &access->clients[i], group, true))
            return true;
    return false;
}

bool access_allows(const struct access *access, const struct access_client *client,
                   enum right right, struct bytes name)
{
    if (client->administrator || right == RIGHT_ADMINISTER)
        return client->administrator;
    if (right == RIGHT_INSPECT && name.size &&
        lists(client->patterns[RIGHT_APPLICATION], name, false))
        return true;
    if (right != RIGHT_GROUP || client->patterns[right])
        return lists(client->patterns[right], name, false);
    return !only_calls_or_looks(client) &&
           (owns(access, client, name, false) || !has_owner(access, name));
}

bool access_calls_into(const struct access_client *client, struct bytes application)
{
    for (struct bytes rest = bytes_of_text(client->patterns[RIGHT_CALL]); rest.size;) {
        struct bytes pattern = bytes_cut(&rest, ',');
        if (matches(bytes_cut(&pattern, '/'), application, false))
            return true;
    }
    return false;
}

int access_check_calls(const char *patterns, struct error *error)
{
    for (struct bytes rest = bytes_of_text(patterns); rest.size;) {
        const struct bytes pattern = bytes_trim(bytes_cut(&rest, ','), " ");
        size_t slashes = 0, stars = 0;
        for (size_t i = 0; i < pattern.size; i++) {
            slashes += pattern.data[i] == '/';
            stars += pattern.data[i] == '*';
        }
        const uint8_t last = pattern.size ? pattern.data[pattern.size - 1] : 0;
        const bool sound =
            last == '*' ? stars == 1 && slashes <= 2 : stars == 0 && slashes == 2 && last != '/';
        if (pattern.size && !sound)
            return fail(error, -EINVAL,
                        "'%.*s' is not APPLICATION/TYPE/METHOD, or the start of one and then a *",
                        BYTES_ARGS(pattern));
    }
    return 0;
}

uint64_t access_stamp(const struct access_client *client)
{
    uint64_t stamp = hash_bytes(bytes_of_text(client->digest), client->administrator);
    for (size_t right = 0; right < RIGHT_ADMINISTER; right++)
        stamp =
            hash_bytes(bytes_of_text(client->patterns[right]), stamp + !client->patterns[right]);
    return stamp;
}

/* ---- Reading ---- */

struct reading {
    struct access *access;
    unsigned keys_seen; /* In the current section. */
};

static int enter_section(struct reading *reading, const char *name, struct error *error)
{
    struct access *access = reading->access;
    if (access->count && strcmp(access->clients[access->count - 1].name, name) == 0)
        return 0;
    if (!*name)
        return fail(error, -EINVAL, "a line with the client's [name] must come first");
    if (access_find(access, name))
        return fail(error, -EINVAL, "the client '%s' is listed twice", name);
    if (access->count == ACCESS_CLIENTS_MAX)
        return fail(error, -E2BIG, "there are over %d clients", ACCESS_CLIENTS_MAX);
    access->clients =
        must_grow(access->clients, &access->capacity, access->count + 1, sizeof *access->clients);
    access->clients[access->count++] = (struct access_client){.name = must_strdup(name)};
    reading->keys_seen = 0;
    return 0;
}

/* The message leaves the value out: it may be a token, pasted by mistake. */
static int set_digest(const struct access *access, struct access_client *client, const char *value,
                      struct error *error)
{
    if (strlen(value) != ACCESS_DIGEST_TEXT - 1 || value[strspn(value, "0123456789abcdefABCDEF")])
        return fail(error, -EINVAL, "expected the token's SHA-256, as 64 hexadecimal digits");
    const struct access_client *other = find_digest(access, value);
    if (other)
        return fail(error, -EINVAL, "the client '%s' has the same token", other->name);
    memcpy(client->digest, value, ACCESS_DIGEST_TEXT);
    return 0;
}

static int take_entry(void *context, const struct keyfile_entry *entry, struct error *error)
{
    struct reading *reading = context;
    if (enter_section(reading, entry->section, error) < 0)
        return error->code;
    struct access_client *client = &reading->access->clients[reading->access->count - 1];

    const struct bytes written = bytes_of_text(entry->key);
    size_t key = 0;
    for (size_t i = 1; i < COUNT_OF(keys); i++)
        if (spelling_distance(keys[i], written) < spelling_distance(keys[key], written))
            key = i;
    if (spelling_distance(keys[key], written) > 0)
        return fail(error, -EINVAL, "there is no key '%s'; the nearest is '%s'", entry->key,
                    keys[key]);
    if (reading->keys_seen & 1U << key)
        return fail(error, -EINVAL, "'%s' is set twice for this client", keys[key]);
    reading->keys_seen |= 1U << key;

    if (key == KEY_TOKEN)
        return set_digest(reading->access, client, entry->value, error);
    if (key == RIGHT_CALL && access_check_calls(entry->value, error) < 0)
        return error->code;
    if (key != RIGHT_ADMINISTER)
        client->patterns[key] = must_strdup(entry->value);
    else if (!parse_truth(entry->value, &client->administrator))
        return fail(error, -EINVAL, "'%s' is neither yes nor no", entry->value);
    return 0;
}

int access_read(struct access *access, const char *path, struct error *error)
{
    const int result = keyfile_read(path, take_entry, &(struct reading){.access = access}, error);
    if (result < 0)
        access_free(access);
    return result;
}

void access_free(struct access *access)
{
    for (size_t i = 0; i < access->count; i++) {
        free(access->clients[i].name);
        for (size_t right = 0; right < RIGHT_ADMINISTER; right++)
            free(access->clients[i].patterns[right]);
    }
    free(access->clients);
    *access = (struct access){0};
}
