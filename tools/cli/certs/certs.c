/* keel certs */
#include <dirent.h>
#include <errno.h>
#include <inttypes.h>
#include <openssl/rand.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "engine/base/keyfile.h"
#include "engine/base/quantity.h"
#include "log/security/access.h"
#include "log/security/credentials.h"
#include "tools/cli/certs/authority.h"
#include "tools/cli/certs/registry.h"
#include "tools/cli/flags.h"
#include "tools/cli/peers.h"

enum { TOKEN_RANDOM_BYTES = 32 };

struct issuer {
    const char *directory;
    struct authority *authority;
    uint64_t lifetime;
    bool leaked;
    struct certificate_registry registry;
    struct access access;
    struct buffer access_text;
    struct error error;
};

struct rights {
    const char *applications, *calls, *inspects, *topics, *groups;
    bool administrator;
};

static bool has_any(const struct rights *rights)
{
    return rights->applications || rights->calls || rights->inspects || rights->topics ||
           rights->groups || rights->administrator;
}

static int make_directory(const char *path, struct error *error)
{
    if (mkdir(path, S_IRWXU) < 0 && errno != EEXIST)
        return fail(error, -errno, "cannot make %s: %s", path, strerror(errno));
    return 0;
}

/* Makes the directory DIR/NAME with a certificate, and with a token if one is given. A node's
 * earlier ones stay valid unless they leaked: it shows them to its peers until it has reloaded. */
static int issue(struct issuer *issuer, const char *name, const char *hosts, uint64_t lifetime,
                 struct bytes token)
{
    char *path = must_format("%s/%s", issuer->directory, name);
    const struct certificate_request request = {name, hosts, lifetime};
    registry_note(&issuer->registry, name, path); /* Release 1 kept no registry. */
    if ((issuer->leaked || !hosts) && registry_revoke(&issuer->registry, name))
        fprintf(stderr, "The earlier certificate of %s is refused once the nodes have reloaded.\n",
                name);
    const bool failed =
        make_directory(path, &issuer->error) < 0 ||
        authority_issue(issuer->authority, &request, path, &issuer->error) < 0 ||
        (token.size && write_private_file(path, CREDENTIALS_TOKEN, token, &issuer->error) < 0);
    registry_note(&issuer->registry, name, path);
    if (!failed)
        printf("%s\n", path);
    free(path);
    return failed ? issuer->error.code : 0;
}

/* Nodes whose certificates ended together would all fail at once. With the default lifetime these
 * end two weeks apart, so a forgotten renewal first costs one node. */
static uint64_t staggered_lifetime(uint64_t lifetime, uint32_t node)
{
    enum { STAGGER_PART = 50, STAGGER_STEPS = 7 };
    return lifetime - (node - 1) % STAGGER_STEPS * (lifetime / SECOND / STAGGER_PART) * SECOND;
}

static int issue_nodes(struct issuer *issuer, const struct peer_list *list, const char *other_hosts)
{
    int result = 0;
    for (size_t i = 0; i < list->count && result == 0; i++) {
        char *name = must_format("node-%" PRIu32, list->peers[i].id);
        char *hosts = must_format("%s,%s", list->addresses[i].host, other_hosts);
        result = issue(issuer, name, hosts, staggered_lifetime(issuer->lifetime, list->peers[i].id),
                       (struct bytes){0});
        free(name);
        free(hosts);
    }
    return result;
}

static void make_token(struct buffer *token, char digest[ACCESS_DIGEST_TEXT])
{
    uint8_t random[TOKEN_RANDOM_BYTES];
    CHECK(RAND_bytes(random, sizeof random) == 1);
    put_text(token, "keel_");
    for (size_t i = 0; i < sizeof random; i++)
        buffer_printf(token, "%02x", random[i]);
    access_digest(buffer_bytes(token), digest);
    put_u8(token, '\n');
}

static void add_section(struct buffer *text, const char *name, const char *digest,
                        const struct rights *rights)
{
    buffer_printf(text, "\n[%s]\ntoken-sha256 = %s\n", name, digest);
    if (rights->applications)
        buffer_printf(text, "applications = %s\n", rights->applications);
    if (rights->calls)
        buffer_printf(text, "calls = %s\n", rights->calls);
    if (rights->inspects)
        buffer_printf(text, "inspects = %s\n", rights->inspects);
    if (rights->topics)
        buffer_printf(text, "topics = %s\n", rights->topics);
    if (rights->groups)
        buffer_printf(text, "groups = %s\n", rights->groups);
    if (rights->administrator)
        put_text(text, "administrator = yes\n");
}

/* In place, which keeps the file as its owner wrote it. */
static void replace_digest(struct buffer *text, const char *old, const char *digest)
{
    const size_t size = strlen(old);
    for (uint8_t *at = text->data;
         (at = memmem(at, text->size - (size_t)(at - text->data), old, size)); at += size)
        bytes_copy(at, bytes_of(digest, size));
}

/* A client that the access file knows keeps its rights, and its token unless that leaked. */
static int issue_client(struct issuer *issuer, const char *name, const struct rights *rights)
{
    const struct access_client *known = access_find(&issuer->access, name);
    if (known && !(issuer->leaked && known->digest[0]))
        return issue(issuer, name, NULL, issuer->lifetime, (struct bytes){0});

    struct buffer token = {0};
    char digest[ACCESS_DIGEST_TEXT];
    make_token(&token, digest);
    if (known)
        replace_digest(&issuer->access_text, known->digest, digest);
    else
        add_section(&issuer->access_text, name, digest, rights);
    const int result = issue(issuer, name, NULL, issuer->lifetime, buffer_bytes(&token));
    buffer_free(&token);
    return result;
}

/* A new access file starts with "admin", who administers unless `client` gives it other rights. */
static int read_access(struct issuer *issuer, const char *client, struct rights *rights)
{
    char *path = must_format("%s/" CREDENTIALS_ACCESS, issuer->directory);
    int result = keyfile_read_text(path, &issuer->access_text, &issuer->error);
    if (result == 0)
        result = access_read(&issuer->access, path, &issuer->error);
    free(path);
    if (result != -ENOENT)
        return result;
    put_text(&issuer->access_text,
             "# The cluster's clients. Every node has a copy, and reads it again on SIGHUP.\n");
    if (!client || strcmp(client, "admin") != 0)
        return issue_client(issuer, "admin", &(struct rights){.administrator = true});
    rights->administrator |= !has_any(rights);
    return 0;
}

/* Clients get the revoked list too, so that a node's leaked key cannot deceive them. */
static int copy_lists(struct issuer *issuer, const char *name)
{
    uint64_t id;
    const bool node = strncmp(name, "node-", 5) == 0 && parse_number(name + 5, &id);
    char *path = must_format("%s/%s", issuer->directory, name);
    char *authority = must_format("%s/" CREDENTIALS_AUTHORITY, path);
    int result = 0;
    if (node)
        result = write_private_file(path, CREDENTIALS_ACCESS, buffer_bytes(&issuer->access_text),
                                    &issuer->error);
    if (result == 0 && issuer->registry.revoked.size && name[0] != '.' &&
        access(authority, F_OK) == 0)
        result = write_private_file(path, CREDENTIALS_REVOKED,
                                    buffer_bytes(&issuer->registry.revoked), &issuer->error);
    free(authority);
    free(path);
    return result;
}

/* Into DIR, and into the directories there. */
static int write_lists(struct issuer *issuer)
{
    int result = registry_write(&issuer->registry, issuer->directory, &issuer->error);
    if (result == 0)
        result = write_private_file(issuer->directory, CREDENTIALS_ACCESS,
                                    buffer_bytes(&issuer->access_text), &issuer->error);
    DIR *listing = opendir(issuer->directory);
    for (const struct dirent *entry; listing && result == 0 && (entry = readdir(listing));)
        result = copy_lists(issuer, entry->d_name);
    if (listing)
        closedir(listing);
    return result;
}

#define LETTERS_AND_DIGITS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"

/* These go into a path, a certificate and the access file, where they must stay what they are. */
static void check_words(const struct command *command, const char *client,
                        const struct rights *rights)
{
    if (!client && has_any(rights))
        exit(command_misused(command, "rights belong to a --client"));
    if (client && (!*client || client[strspn(client, LETTERS_AND_DIGITS "_-")] ||
                   strlen(client) > KEYFILE_SECTION_MAX || strncmp(client, "node-", 5) == 0))
        exit(command_misused(
            command,
            "a client's name has up to %d letters, digits, - and _, and does not start with node-",
            KEYFILE_SECTION_MAX));
    const char *const lists[] = {rights->applications, rights->calls, rights->inspects,
                                 rights->topics, rights->groups};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        if (lists[i] && lists[i][strspn(lists[i], LETTERS_AND_DIGITS "_-.,*/ ")])
            exit(command_misused(command, "a list of rights has letters, digits, spaces and _-.,*/ "
                                          "alone; write other names into " CREDENTIALS_ACCESS));
    struct error error;
    if (access_check_calls(rights->calls, &error) < 0)
        exit(command_misused(command, "--calls: %s", error.message));
}

static int make_all(struct issuer *issuer, const struct peer_list *nodes, const char *hosts,
                    const char *client, struct rights *rights)
{
    if (registry_read(&issuer->registry, issuer->directory, &issuer->error) < 0 ||
        read_access(issuer, client, rights) < 0)
        return issuer->error.code;
    if (client && issuer->leaked && !access_find(&issuer->access, client))
        return fail(&issuer->error, -ENOENT, "%s/" CREDENTIALS_ACCESS " has no client '%s'",
                    issuer->directory, client);
    if (client && has_any(rights) && access_find(&issuer->access, client))
        return fail(&issuer->error, -EEXIST,
                    "the client '%s' exists; change its rights in %s/" CREDENTIALS_ACCESS
                    ", then run this again without them",
                    client, issuer->directory);
    if (issue_nodes(issuer, nodes, hosts) < 0 ||
        (client && issue_client(issuer, client, rights) < 0))
        return issuer->error.code;
    return write_lists(issuer);
}

static int run(const struct command *command, char **arguments)
{
    struct issuer issuer = {.lifetime = UINT64_C(730) * 86400 * SECOND};
    struct rights rights = {0};
    const char *peers = NULL, *client = NULL, *hosts = "localhost,127.0.0.1,::1";
    struct flag flags[] = {
        {"peers", "ID=HOST:PORT,...", "Make or renew these nodes' certificates", .text = &peers},
        {"hosts", "HOST,...", "Other names and addresses of every node", .text = &hosts},
        {"client", "NAME", "Make a client's certificate and token, or renew the first",
         .text = &client},
        {"apps", "NAME,...", "The applications that it may use; `test-*` matches a prefix",
         .text = &rights.applications},
        {"calls", "APP/TYPE/METHOD,...", "The methods that it may call, with no other right there",
         .text = &rights.calls},
        {"inspects", "NAME,...", "The applications that it may look at; `*` is the whole cluster",
         .text = &rights.inspects},
        {"topics", "NAME,...", "The topics that it may use", .text = &rights.topics},
        {"groups", "NAME,...", "The only consumer groups that it may use", .text = &rights.groups},
        {"admin", NULL, "It may do everything", .on = &rights.administrator},
        {"leaked", NULL,
         "Also replace the client's token, and revoke the nodes' earlier certificates",
         .on = &issuer.leaked},
        {"lifetime", "DURATION", "Of the certificates; each further node's is 2% shorter",
         .duration = &issuer.lifetime, .least = SECOND, .most = UINT64_C(7300) * 86400 * SECOND},
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    issuer.directory = arguments[0];
    check_words(command, client, &rights);
    if (issuer.leaked && !client && !peers)
        return command_misused(command, "--leaked needs --client or --peers, to say whose");
    if (hosts[strspn(hosts, LETTERS_AND_DIGITS "_-.,*:")] || hosts[0] == ',' || strstr(hosts, ",,"))
        return command_misused(command, "--hosts: '%s' is not a list of names and addresses",
                               hosts);
    struct peer_list nodes = {0};
    if (peers && peer_list_parse(&nodes, peers, &issuer.error) < 0)
        return command_misused(command, "--peers: %s", issuer.error.message);

    if (make_directory(issuer.directory, &issuer.error) < 0 ||
        authority_open(issuer.directory, &issuer.authority, &issuer.error) < 0)
        return command_failed(command, "%s", issuer.error.message);
    const int result = make_all(&issuer, &nodes, hosts, client, &rights);
    authority_close(issuer.authority);
    registry_free(&issuer.registry);
    access_free(&issuer.access);
    buffer_free(&issuer.access_text);
    return result < 0 ? command_failed(command, "%s", issuer.error.message) : EXIT_SUCCESS;
}

const struct command certs_command = {
    .name = "certs",
    .operands = "DIR",
    .summary = "Make a certificate authority, and credentials for nodes and clients",
    .details =
        "The first run makes the authority in DIR, and an administrator in DIR/admin.\n"
        "Each node and client gets a directory there, to be named in --tls or KEEL_TLS.\n"
        "Renewing a client revokes its earlier certificate. Every run copies DIR/access.conf\n"
        "and DIR/revoked into the nodes' directories. Prints those that it issued. Keep DIR\n"
        "itself private: whoever has ca.key can act as a node.\n",
    .run = run,
};
