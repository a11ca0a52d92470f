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
#include "tools/cli/certs/register.h"
#include "tools/cli/flags.h"
#include "tools/cli/peers.h"

enum { TOKEN_RANDOM_BYTES = 32 };

struct job {
    const char *directory;
    struct authority *authority;
    uint64_t lifetime;
    bool leaked;
    struct certificate_register book;
    struct access access;
    struct buffer access_text;
    struct error error;
};

struct rights {
    const char *applications, *topics, *groups;
    bool administrator;
};

static bool has_any(const struct rights *rights)
{
    return rights->applications || rights->topics || rights->groups || rights->administrator;
}

static int make_directory(const char *path, struct error *error)
{
    if (mkdir(path, S_IRWXU) < 0 && errno != EEXIST)
        return fail(error, -errno, "cannot make %s: %s", path, strerror(errno));
    return 0;
}

/* Makes the directory DIR/NAME with a certificate, and with a token if one is given. A node's
 * earlier ones stay valid unless they leaked: it shows them to its peers until it has reloaded. */
static int issue(struct job *job, const char *name, const char *hosts, struct bytes token)
{
    char *path = must_format("%s/%s", job->directory, name);
    const struct certificate_request request = {name, hosts, job->lifetime};
    register_note(&job->book, name, path); /* Release 1 kept no register. */
    if ((job->leaked || !hosts) && register_revoke(&job->book, name))
        fprintf(stderr, "The earlier certificate of %s is refused once the nodes have reloaded.\n",
                name);
    const bool failed =
        make_directory(path, &job->error) < 0 ||
        authority_issue(job->authority, &request, path, &job->error) < 0 ||
        (token.size && write_private_file(path, CREDENTIALS_TOKEN, token, &job->error) < 0);
    register_note(&job->book, name, path);
    if (!failed)
        printf("%s\n", path);
    free(path);
    return failed ? job->error.code : 0;
}

static int issue_nodes(struct job *job, const struct peer_list *list, const char *other_hosts)
{
    int result = 0;
    for (size_t i = 0; i < list->count && result == 0; i++) {
        char *name = must_format("node-%" PRIu32, list->peers[i].id);
        char *hosts = must_format("%s,%s", list->addresses[i].host, other_hosts);
        result = issue(job, name, hosts, (struct bytes){0});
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
static int issue_client(struct job *job, const char *name, const struct rights *rights)
{
    const struct access_client *known = access_find(&job->access, name);
    if (known && !(job->leaked && known->digest[0]))
        return issue(job, name, NULL, (struct bytes){0});

    struct buffer token = {0};
    char digest[ACCESS_DIGEST_TEXT];
    make_token(&token, digest);
    if (known)
        replace_digest(&job->access_text, known->digest, digest);
    else
        add_section(&job->access_text, name, digest, rights);
    const int result = issue(job, name, NULL, buffer_bytes(&token));
    buffer_free(&token);
    return result;
}

/* A new access file starts with "admin", who administers unless `client` gives it other rights. */
static int read_access(struct job *job, const char *client, struct rights *rights)
{
    char *path = must_format("%s/" CREDENTIALS_ACCESS, job->directory);
    int result = keyfile_read_text(path, &job->access_text, &job->error);
    if (result == 0)
        result = access_read(&job->access, path, &job->error);
    free(path);
    if (result != -ENOENT)
        return result;
    put_text(&job->access_text,
             "# The cluster's clients. Every node has a copy, and reads it again on SIGHUP.\n");
    if (!client || strcmp(client, "admin") != 0)
        return issue_client(job, "admin", &(struct rights){.administrator = true});
    rights->administrator |= !has_any(rights);
    return 0;
}

/* Clients get the revoked list too, so that a node's leaked key cannot deceive them. */
static int copy_lists(struct job *job, const char *name)
{
    uint64_t id;
    const bool node = strncmp(name, "node-", 5) == 0 && parse_number(name + 5, &id);
    char *path = must_format("%s/%s", job->directory, name);
    char *authority = must_format("%s/" CREDENTIALS_AUTHORITY, path);
    int result = 0;
    if (node)
        result = write_private_file(path, CREDENTIALS_ACCESS, buffer_bytes(&job->access_text),
                                    &job->error);
    if (result == 0 && job->book.revoked.size && name[0] != '.' && access(authority, F_OK) == 0)
        result = write_private_file(path, CREDENTIALS_REVOKED, buffer_bytes(&job->book.revoked),
                                    &job->error);
    free(authority);
    free(path);
    return result;
}

/* Into DIR, and into the directories there. */
static int write_lists(struct job *job)
{
    int result = register_write(&job->book, job->directory, &job->error);
    if (result == 0)
        result = write_private_file(job->directory, CREDENTIALS_ACCESS,
                                    buffer_bytes(&job->access_text), &job->error);
    DIR *listing = opendir(job->directory);
    for (const struct dirent *entry; listing && result == 0 && (entry = readdir(listing));)
        result = copy_lists(job, entry->d_name);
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
    const char *const lists[] = {rights->applications, rights->topics, rights->groups};
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        if (lists[i] && lists[i][strspn(lists[i], LETTERS_AND_DIGITS "_-.,* ")])
            exit(command_misused(command, "a list of rights has letters, digits, spaces and _-.,* "
                                          "alone; write other names into " CREDENTIALS_ACCESS));
}

static int make_all(struct job *job, const struct peer_list *nodes, const char *hosts,
                    const char *client, struct rights *rights)
{
    if (register_read(&job->book, job->directory, &job->error) < 0 ||
        read_access(job, client, rights) < 0)
        return job->error.code;
    if (client && job->leaked && !access_find(&job->access, client))
        return fail(&job->error, -ENOENT, "%s/" CREDENTIALS_ACCESS " has no client '%s'",
                    job->directory, client);
    if (client && has_any(rights) && access_find(&job->access, client))
        return fail(&job->error, -EEXIST,
                    "the client '%s' exists; change its rights in %s/" CREDENTIALS_ACCESS
                    ", then run this again without them",
                    client, job->directory);
    if (issue_nodes(job, nodes, hosts) < 0 || (client && issue_client(job, client, rights) < 0))
        return job->error.code;
    return write_lists(job);
}

static int run(const struct command *command, char **arguments)
{
    struct job job = {.lifetime = UINT64_C(730) * 86400 * SECOND};
    struct rights rights = {0};
    const char *peers = NULL, *client = NULL, *hosts = "localhost,127.0.0.1,::1";
    struct flag flags[] = {
        {"peers", "ID=HOST:PORT,...", "Make or renew these nodes' certificates", .text = &peers},
        {"hosts", "HOST,...", "Other names and addresses of every node", .text = &hosts},
        {"client", "NAME", "Make a client's certificate and token, or renew the first",
         .text = &client},
        {"apps", "NAME,...", "The applications that it may use; `test-*` matches a prefix",
         .text = &rights.applications},
        {"topics", "NAME,...", "The topics that it may use", .text = &rights.topics},
        {"groups", "NAME,...", "The only consumer groups that it may use", .text = &rights.groups},
        {"admin", NULL, "It may do everything", .on = &rights.administrator},
        {"leaked", NULL,
         "Also replace the client's token, and revoke the nodes' earlier certificates",
         .on = &job.leaked},
        {"lifetime", "DURATION", "Of the certificates", .duration = &job.lifetime, .least = SECOND,
         .most = UINT64_C(7300) * 86400 * SECOND},
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    job.directory = arguments[0];
    check_words(command, client, &rights);
    if (job.leaked && !client && !peers)
        return command_misused(command, "--leaked needs --client or --peers, to say whose");
    if (hosts[strspn(hosts, LETTERS_AND_DIGITS "_-.,*:")] || hosts[0] == ',' || strstr(hosts, ",,"))
        return command_misused(command, "--hosts: '%s' is not a list of names and addresses",
                               hosts);
    struct peer_list nodes = {0};
    if (peers && peer_list_parse(&nodes, peers, &job.error) < 0)
        return command_misused(command, "--peers: %s", job.error.message);

    if (make_directory(job.directory, &job.error) < 0 ||
        authority_open(job.directory, &job.authority, &job.error) < 0)
        return command_failed(command, "%s", job.error.message);
    const int result = make_all(&job, &nodes, hosts, client, &rights);
    authority_close(job.authority);
    register_free(&job.book);
    access_free(&job.access);
    buffer_free(&job.access_text);
    return result < 0 ? command_failed(command, "%s", job.error.message) : EXIT_SUCCESS;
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
