#include "log/security/guard.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "engine/base/quantity.h"
#include "engine/base/report.h"
#include "engine/base/text.h"
#include "engine/io/address.h"
#include "log/security/credentials.h"

enum { DAY_S = 86400, EXPIRY_WARNING_S = 30 * DAY_S };

struct guard {
    char *directory;
    uint32_t node;
    struct tls *tls;
    struct access access;
    struct loop *loop; /* Null until guard_watch_expiry(). */
    struct timer expiry_timer;
};

/* ---- Expiry, by the clock that OpenSSL reads ---- */

struct tls_expiry guard_expiry(const struct guard *guard)
{
    return guard ? tls_expiry(guard->tls) : (struct tls_expiry){0};
}

static bool authority_ends_first(struct tls_expiry expiry)
{
    return expiry.authority && expiry.authority < expiry.own;
}

static int64_t seconds_left(struct tls_expiry expiry)
{
    return (int64_t)(authority_ends_first(expiry) ? expiry.authority : expiry.own) - time(NULL);
}

const char *guard_why_expired(const struct guard *guard)
{
    if (!guard || seconds_left(guard_expiry(guard)) > 0)
        return NULL;
    return authority_ends_first(guard_expiry(guard))
               ? "the certificate authority has expired, so nobody can connect; make a new one "
                 "with `keel certs`, and replace every node's and client's credentials"
               : "this node's certificate has expired, so nobody can connect; renew it with `keel "
                 "certs --peers`, and reload the node";
}

static void check_expiry(struct timer *timer)
{
    struct guard *guard = CONTAINER_OF(timer, struct guard, expiry_timer);
    const struct tls_expiry expiry = guard_expiry(guard);
    const int64_t left = seconds_left(expiry);
    if (left <= 0)
        report(REPORT_ERROR, "%s", guard_why_expired(guard));
    else if (left <= EXPIRY_WARNING_S)
        report(REPORT_WARNING,
               "%s expires in %s, and then nobody can connect; renew it with `keel certs`",
               authority_ends_first(expiry) ? "the certificate authority"
                                            : "this node's certificate",
               duration_text((uint64_t)left * SECOND).text);
    const uint64_t wait_s = left > 0 && left < DAY_S ? (uint64_t)left : DAY_S;
    timer_start(guard->loop, timer, loop_now(guard->loop) + wait_s * SECOND);
}

void guard_watch_expiry(struct guard *guard, struct loop *loop)
{
    guard->loop = loop;
    guard->expiry_timer.fire = check_expiry;
    timer_start(loop, &guard->expiry_timer, 0);
}

/* ---- Credentials ---- */

/* 0 if it is not a node's. */
static uint32_t node_named_by(const struct tls_identity *identity)
{
    static const char prefix[] = "node-";
    uint64_t node;
    if (!identity->server || strncmp(identity->name, prefix, strlen(prefix)) != 0 ||
        !parse_number(identity->name + strlen(prefix), &node) || node > UINT32_MAX)
        return 0;
    return (uint32_t)node;
}

static int open_own_tls(const struct guard *guard, struct tls **tls, struct error *error)
{
    const int result = credentials_open_tls(guard->directory, tls, error);
    struct tls_identity own;
    if (result < 0 || (tls_own_identity(*tls, &own) && node_named_by(&own) == guard->node))
        return result;
    tls_close(*tls);
    return fail(error, -EINVAL,
                "%s/" CREDENTIALS_CERTIFICATE " is not this node's, which must be a server's "
                "certificate with the common name node-%" PRIu32 "; `keel certs` makes one",
                guard->directory, guard->node);
}

int guard_reload(struct guard *guard, struct error *error)
{
    struct tls *tls;
    int result = open_own_tls(guard, &tls, error);
    if (result < 0)
        return result;
    struct access access = {0};
    char *path = must_format("%s/" CREDENTIALS_ACCESS, guard->directory);
    result = access_read(&access, path, error);
    free(path);
    if (result < 0) {
        tls_close(tls);
        return result;
    }
    tls_close(guard->tls);
    access_free(&guard->access);
    guard->tls = tls;
    guard->access = access;
    if (guard->loop)
        timer_start(guard->loop, &guard->expiry_timer, 0);
    return 0;
}

int guard_open(const char *directory, uint32_t node, struct guard **opened, struct error *error)
{
    struct guard *guard = NEW(struct guard);
    *guard = (struct guard){.directory = must_strdup(directory), .node = node};
    const int result = guard_reload(guard, error);
    if (result < 0)
        guard_close(guard);
    else
        *opened = guard;
    return result;
}

void guard_close(struct guard *guard)
{
    if (!guard)
        return;
    if (guard->loop)
        timer_stop(guard->loop, &guard->expiry_timer);
    tls_close(guard->tls);
    access_free(&guard->access);
    free(guard->directory);
    free(guard);
}

struct stream *guard_accept(struct guard *guard, struct stream *accepted)
{
    return guard ? tls_accept(guard->tls, accepted) : accepted;
}

struct stream *guard_connect(struct guard *guard, struct loop *loop, const char *address)
{
    return guard ? tls_connect(guard->tls, loop, address) : stream_connect(loop, address);
}

int guard_identify(const struct guard *guard, const struct stream *stream, struct bytes token,
                   struct principal *principal, struct error *refusal)
{
    *principal = (struct principal){0};
    if (!guard)
        return 0;
    const struct access_client *client;
    struct tls_identity identity = {0};
    if (token.size) {
        client = access_find_token(&guard->access, token);
        if (!client)
            return fail(refusal, -EACCES, "the token is not in this node's access file");
    } else if (!stream || !tls_peer_identity(stream, &identity)) {
        return fail(
            refusal, -EACCES,
            "this cluster wants a token or a client certificate; `keel certs --client` makes both");
    } else if (node_named_by(&identity)) {
        principal->node = node_named_by(&identity);
        principal->certificate = identity.fingerprint;
        memcpy(principal->name, identity.name, sizeof principal->name);
        return 0;
    } else {
        client = access_find(&guard->access, identity.name);
        if (!client)
            return fail(refusal, -EACCES, "the client '%s' is not in this node's access file",
                        identity.name);
    }
    snprintf(principal->name, sizeof principal->name, "%s", client->name);
    principal->stamp = access_stamp(client);
    principal->narrow = client->patterns[RIGHT_CALL] || client->patterns[RIGHT_INSPECT];
    principal->certificate = identity.fingerprint;
    return 0;
}

static bool is_trusted(const struct guard *guard, const struct principal *principal)
{
    return !guard || principal->local ||
           (principal->node && !tls_revokes(guard->tls, &principal->certificate));
}

static const struct access_client *entry_of(const struct guard *guard,
                                            const struct principal *principal)
{
    const struct access_client *client = access_find(&guard->access, principal->name);
    const bool unchanged = client && access_stamp(client) == principal->stamp;
    return unchanged && !tls_revokes(guard->tls, &principal->certificate) ? client : NULL;
}

bool guard_recognises(const struct guard *guard, const struct principal *principal)
{
    return is_trusted(guard, principal) || entry_of(guard, principal);
}

bool guard_revokes(const struct guard *guard, const struct stream *stream)
{
    struct tls_identity identity;
    return guard && tls_peer_identity(stream, &identity) &&
           tls_revokes(guard->tls, &identity.fingerprint);
}

int guard_check(const struct guard *guard, const struct principal *principal, enum right right,
                struct bytes name, struct error *refusal)
{
    if (is_trusted(guard, principal))
        return 0;
    const struct access_client *client = entry_of(guard, principal);
    if (client && access_allows(&guard->access, client, right, name))
        return 0;
    if (right == RIGHT_ADMINISTER)
        return fail(refusal, -EACCES, "the client '%s' is not an administrator", principal->name);
    if (right == RIGHT_INSPECT && !name.size)
        return fail(refusal, -EACCES,
                    "the client '%s' is not an administrator, and may not inspect the whole "
                    "cluster; name an application or a topic",
                    principal->name);
    static const char *const deeds[] = {
        [RIGHT_APPLICATION] = "use the application",
        [RIGHT_CALL] = "call",
        [RIGHT_INSPECT] = "use the application",
        [RIGHT_TOPIC] = "use the topic",
        [RIGHT_GROUP] = "use the group",
    };
    return fail(refusal, -EACCES,
                "the client '%s' may not %s '%.*s'; the nodes' access file gives its rights",
                principal->name, deeds[right], BYTES_ARGS(name));
}

static bool has_slash(struct bytes name)
{
    return name.size && memchr(name.data, '/', name.size);
}

int guard_check_call(const struct guard *guard, const struct principal *principal,
                     struct bytes application, struct bytes type, struct bytes method,
                     struct error *refusal)
{
    const int whole = guard_check(guard, principal, RIGHT_APPLICATION, application, refusal);
    /* With a slash in it, one name could pass for two. */
    if (whole == 0 || has_slash(application) || has_slash(type) || has_slash(method))
        return whole;
    struct buffer name = {0};
    const struct bytes parts[] = {application, BYTES("/"), type, BYTES("/"), method};
    for (size_t i = 0; i < COUNT_OF(parts); i++)
        put_bytes(&name, parts[i]);
    const int result = guard_check(guard, principal, RIGHT_CALL, buffer_bytes(&name), refusal);
    buffer_free(&name);
    return result;
}

bool guard_is_guest(const struct guard *guard, const struct principal *principal,
                    struct bytes application)
{
    const struct access_client *client = principal->narrow ? entry_of(guard, principal) : NULL;
    return client && application.size &&
           !access_allows(&guard->access, client, RIGHT_APPLICATION, application) &&
           (access_calls_into(client, application) ||
            access_allows(&guard->access, client, RIGHT_INSPECT, application));
}

bool guard_owns_group(const struct guard *guard, const struct principal *principal,
                      struct bytes group)
{
    if (is_trusted(guard, principal))
        return true;
    const struct access_client *client = entry_of(guard, principal);
    return client && access_owns_group(&guard->access, client, group);
}

bool guard_lists_groups(const struct guard *guard, const struct principal *principal)
{
    const struct access_client *client = guard ? entry_of(guard, principal) : NULL;
    return client && client->patterns[RIGHT_GROUP];
}

int guard_require_loopback(const char *address, struct error *error)
{
    struct address parsed;
    const int result = address_parse(address, &parsed, error);
    if (result < 0 || address_is_loopback(&parsed))
        return result;
    return fail(error, -EPERM,
                "%s is beyond loopback, where anybody could read and change the data", address);
}
