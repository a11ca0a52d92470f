#include "runtime/member/redis/link.h"

#include <errno.h>
#include <openssl/evp.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "engine/io/address.h"
#include "net/tls/tls.h"

enum { PORT_DEFAULT = 6379 };
#define SILENCE_MAX (5 * SECOND) /* Ends a connection that owes a reply and sends nothing. */
#define CA_BYTES_MAX (16 * MIB)

struct redis_server {
    char address[ADDRESS_TEXT_MAX];
    char *user, *password;
    struct tls *tls;
};

struct redis_link {
    struct loop *loop;
    const struct redis_server *server;
    const struct redis_link_handler *handler;
    void *context;
    struct stream *stream;
    redisReader *reader;

    size_t owed; /* Replies. */
    bool authenticating;
    uint64_t heard_at;
    size_t backlog_seen;
    struct timer timer;
    bool reading, closed;
};

/* ---- The server ---- */

/* KAR's settings give a certificate as base64 of its PEM. Null if it is neither. */
static char *pem_of(const char *text)
{
    if (strstr(text, "-----BEGIN "))
        return must_strdup(text);
    struct buffer packed = {0};
    for (const char *at = text; *at; at++)
        if (!strchr(" \t\r\n", *at))
            put_u8(&packed, (uint8_t)*at);
    char *pem = must_calloc(packed.size + 1, 1);
    const bool decoded = packed.size && packed.size <= CA_BYTES_MAX &&
                         EVP_DecodeBlock((uint8_t *)pem, packed.data, (int)packed.size) > 0;
    buffer_free(&packed);
    if (decoded && strstr(pem, "-----BEGIN "))
        return pem;
    free(pem);
    return NULL;
}

static int open_tls(const struct redis_options *options, struct tls **tls, struct error *error)
{
    char *authority = NULL;
    if (options->tls_ca && options->tls_ca[0] && !(authority = pem_of(options->tls_ca)))
        return fail(error, -EINVAL, "REDIS_CA is neither a PEM certificate nor base64 of one");
    const struct tls_options settings = {.authority_text = authority,
                                         .allow_tls12 = true,
                                         .skip_verification = options->tls_skip_verify};
    const int status = tls_open(&settings, tls, error);
    free(authority);
    return status;
}

static char *copy_unless_empty(const char *text)
{
    return text && text[0] ? must_strdup(text) : NULL;
}

int redis_server_open(const struct redis_options *options, struct redis_server **opened,
                      struct error *error)
{
    const char *host = options->host ? options->host : "";
    const bool bare_ipv6 = host[0] != '[' && strchr(host, ':') != strrchr(host, ':');
    char *text = must_format(bare_ipv6 ? "[%s]:%u" : "%s:%u", host,
                             options->port ? options->port : (unsigned)PORT_DEFAULT);
    struct address address;
    int status = address_parse(text, &address, error);
    free(text);
    if (status < 0)
        return fail(error, status, "\"%s\" is not a host for Redis; its port is a separate setting",
                    host);
    struct tls *tls = NULL;
    if (options->tls && (status = open_tls(options, &tls, error)) < 0)
        return status;

    struct redis_server *server = NEW(struct redis_server);
    address_format(&address, server->address);
    server->user = copy_unless_empty(options->user);
    server->password = copy_unless_empty(options->password);
    server->tls = tls;
    *opened = server;
    return 0;
}

const char *redis_server_address(const struct redis_server *server)
{
    return server->address;
}

void redis_server_close(struct redis_server *server)
{
    tls_close(server->tls);
    free(server->user);
    free(server->password);
    free(server);
}

/* ---- Commands ---- */

static void put_header(struct buffer *out, char kind, uint64_t count)
{
    put_u8(out, (uint8_t)kind);
    put_decimal(out, count);
    put_bytes(out, BYTES("\r\n"));
}

void redis_put_word(struct buffer *out, struct bytes word)
{
    put_header(out, '$', word.size);
    put_bytes(out, word);
    put_bytes(out, BYTES("\r\n"));
}

void redis_put_number(struct buffer *out, uint64_t number)
{
    uint64_t digits = 1;
    for (uint64_t rest = number; rest >= 10; rest /= 10)
        digits++;
    put_header(out, '$', digits);
    put_decimal(out, number);
    put_bytes(out, BYTES("\r\n"));
}

struct buffer *redis_link_begin(struct redis_link *link, size_t count)
{
    if (link->owed++ == 0)
        link->heard_at = loop_clock(link->loop);
    if (!timer_running(&link->timer))
        timer_start(link->loop, &link->timer, link->heard_at + SILENCE_MAX);
    struct buffer *out = stream_output(link->stream);
    put_header(out, '*', count);
    return out;
}

void redis_link_send(struct redis_link *link, const struct bytes *words, size_t count)
{
    struct buffer *out = redis_link_begin(link, count);
    for (size_t i = 0; i < count; i++)
        redis_put_word(out, words[i]);
}

struct bytes redis_text(const redisReply *reply)
{
    return bytes_of(reply->str, reply->str ? reply->len : 0);
}

/* ---- Replies ---- */

static void end(struct redis_link *link, const struct error *error)
{
    timer_stop(link->loop, &link->timer);
    stream_pause(link->stream);
    link->handler->ended(link->context, error);
}

static void timer_fired(struct timer *timer)
{
    struct redis_link *link = CONTAINER_OF(timer, struct redis_link, timer);
    const uint64_t now = loop_now(link->loop);
    const size_t backlog = stream_backlog(link->stream);
    if (backlog < link->backlog_seen) /* It is still taking a large command. */
        link->heard_at = now;
    link->backlog_seen = backlog;
    if (!link->owed)
        return;
    if (now < link->heard_at + SILENCE_MAX) {
        timer_start(link->loop, timer, link->heard_at + SILENCE_MAX);
        return;
    }
    struct error error;
    fail(&error, -ETIMEDOUT, "it did not answer within %.3g s", (double)SILENCE_MAX / SECOND);
    end(link, &error);
}

static int take_reply(struct redis_link *link, const redisReply *reply, struct error *error)
{
    if (!link->owed)
        return fail(error, -EPROTO, "it said something unasked: %.200s",
                    reply->str ? reply->str : "");
    link->owed--;
    const struct bytes text = redis_text(reply);
    const bool refused = reply->type == REDIS_REPLY_ERROR;
    if (refused && (link->authenticating || bytes_start_with(text, BYTES("NOAUTH"))))
        return fail(error, -EACCES, "it said \"%.*s\"; check REDIS_USER and REDIS_PASSWORD",
                    BYTES_ARGS(text));
    if (link->authenticating)
        link->authenticating = false;
    else
        link->handler->replied(link->context, reply);
    return 0;
}

static int take_replies(struct redis_link *link, struct bytes data, struct error *error)
{
    int status = redisReaderFeed(link->reader, (const char *)data.data, data.size);
    void *reply = NULL;
    while (status == REDIS_OK && !link->closed &&
           (status = redisReaderGetReply(link->reader, &reply)) == REDIS_OK && reply) {
        const int taken = take_reply(link, reply, error);
        freeReplyObject(reply);
        if (taken < 0)
            return taken;
    }
    if (status == REDIS_OK)
        return 0;
    return fail(error, -EPROTO, "it does not speak Redis's protocol (%s); check the port and TLS",
                link->reader->errstr);
}

static void free_link(struct redis_link *link)
{
    redisReaderFree(link->reader);
    free(link);
}

static void received(void *context, struct bytes data)
{
    struct redis_link *link = context;
    struct error error;
    link->heard_at = loop_now(link->loop);
    link->reading = true;
    const int status = take_replies(link, data, &error);
    link->reading = false;
    if (link->closed)
        free_link(link);
    else if (status < 0)
        end(link, &error);
}

static void stream_ended(void *context, int status)
{
    struct redis_link *link = context;
    struct error error;
    if (status == 0)
        fail(&error, -ECONNRESET, "it closed the connection");
    else
        fail(&error, status, "%s", stream_failure(link->stream));
    end(link, &error);
}

static void authenticate(struct redis_link *link)
{
    const struct redis_server *server = link->server;
    struct buffer *out = redis_link_begin(link, server->user ? 3 : 2);
    redis_put_word(out, BYTES("AUTH"));
    if (server->user)
        redis_put_word(out, bytes_of_text(server->user));
    redis_put_word(out, bytes_of_text(server->password));
    link->authenticating = true;
}

struct redis_link *redis_link_open(struct loop *loop, const struct redis_server *server,
                                   const struct redis_link_handler *handler, void *context)
{
    static const struct stream_handler stream_handler = {.received = received,
                                                         .ended = stream_ended};
    struct redis_link *link = NEW(struct redis_link);
    *link = (struct redis_link){
        .loop = loop,
        .server = server,
        .handler = handler,
        .context = context,
        .stream = server->tls ? tls_connect(server->tls, loop, server->address)
                              : stream_connect(loop, server->address),
        .reader = redisReaderCreate(),
        .timer.fire = timer_fired,
    };
    CHECK(link->reader);
    stream_attach(link->stream, &stream_handler, link);
    if (server->password)
        authenticate(link);
    return link;
}

void redis_link_close(struct redis_link *link)
{
    if (!link)
        return;
    timer_stop(link->loop, &link->timer);
    stream_close(link->stream);
    link->closed = true;
    if (!link->reading)
        free_link(link);
}
