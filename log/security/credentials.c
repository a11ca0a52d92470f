#include "log/security/credentials.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "engine/base/keyfile.h"

#define REREAD_INTERVAL (10 * SECOND)

int credentials_open_tls(const char *directory, struct tls **tls, struct error *error)
{
    char *authority = must_format("%s/" CREDENTIALS_AUTHORITY, directory);
    char *certificate = must_format("%s/" CREDENTIALS_CERTIFICATE, directory);
    char *key = must_format("%s/" CREDENTIALS_KEY, directory);
    char *revoked = must_format("%s/" CREDENTIALS_REVOKED, directory);
    struct tls_options options = {.authority = authority, .revoked = revoked};
    if (access(certificate, F_OK) == 0 || access(key, F_OK) == 0) {
        options.certificate = certificate;
        options.key = key;
    }
    const int result = tls_open(&options, tls, error);
    free(authority);
    free(certificate);
    free(key);
    free(revoked);
    return result;
}

static const char *from_environment(const char *name)
{
    const char *value = getenv(name);
    return value && *value ? value : NULL;
}

static int read_token(const char *directory, struct buffer *token, struct error *error)
{
    char *path = must_format("%s/" CREDENTIALS_TOKEN, directory);
    const int result = keyfile_read_optional(path, token, error);
    free(path);
    return result;
}

static void trim(struct buffer *text)
{
    while (text->size && isspace(text->data[text->size - 1]))
        text->size--;
    size_t indent = 0;
    while (indent < text->size && isspace(text->data[indent]))
        indent++;
    if (indent)
        buffer_consume(text, indent);
}

int credentials_open(struct credentials *credentials, const char *directory, struct bytes token,
                     struct error *error)
{
    *credentials = (struct credentials){0};
    directory = directory ? directory : from_environment("KEEL_TLS");
    token = token.size ? token : bytes_of_text(from_environment("KEEL_TOKEN"));
    if (!directory && token.size)
        return fail(error, -EINVAL,
                    "a token is only sent over TLS; set KEEL_TLS to a directory with the "
                    "cluster's " CREDENTIALS_AUTHORITY);
    if (!directory)
        return 0;

    int result = credentials_open_tls(directory, &credentials->tls, error);
    if (result == 0 && token.size)
        put_bytes(&credentials->token, token);
    else if (result == 0)
        result = read_token(directory, &credentials->token, error);
    trim(&credentials->token);
    if (credentials->token.size > TOKEN_BYTES_MAX)
        result = fail(error, -EINVAL, "the token is over the limit of %d bytes", TOKEN_BYTES_MAX);
    if (result < 0)
        credentials_close(credentials);
    return result;
}

void credentials_close(struct credentials *credentials)
{
    tls_close(credentials->tls);
    buffer_free(&credentials->token);
    *credentials = (struct credentials){0};
}

struct stream *credentials_connect(struct credentials *credentials, struct loop *loop,
                                   const char *address)
{
    if (!credentials->tls)
        return stream_connect(loop, address);
    const bool stale =
        credentials->read_at && loop_now(loop) >= credentials->read_at + REREAD_INTERVAL;
    if (stale)
        tls_reload(credentials->tls, NULL); /* If they are half replaced, the old ones will do. */
    if (stale || !credentials->read_at)
        credentials->read_at = loop_now(loop);
    return tls_connect(credentials->tls, loop, address);
}
