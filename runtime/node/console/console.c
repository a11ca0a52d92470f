#include "runtime/node/console/console.h"

#include <openssl/evp.h>
#include <stdlib.h>

#include "engine/io/address.h"
#include "log/security/credentials.h"
#include "net/http/server.h"
#include "runtime/node/console/api.h"
#include "runtime/node/console/files.h"
#include "runtime/node/console/metrics.h"

struct console {
    struct node *node;
    struct guard *guard;
    struct listener *listener;
    struct http_server *server;
    struct console_api *api;
    bool loopback;
};

/* Null if the node is ready. When all disks are full the nodes stay so, or no removal would reach
 * them. */
static const char *why_unready(const struct replica_view *view, const struct replica_status *status)
{
    const bool left_behind = status_own_disk_full(status) && !view->disk_full;
    if (view->leader && view->current && !status->in_doubt && !left_behind)
        return NULL;
    if (*status->trouble)
        return status->trouble;
    return view->leader ? "this node is catching up" : "this node knows of no leader";
}

static void answer_readiness(struct node *node, struct http_exchange *exchange)
{
    const struct replica *replica = service_replica(node_service(node));
    struct replica_status status;
    replica_status(replica, &status);
    const char *expired = guard_why_expired(service_guard(node_service(node)));
    const char *reason = expired ? expired : why_unready(replica_view(replica), &status);
    const char *ready = replica_view(replica)->disk_full
                            ? "ready, but the disks are full and new work is refused"
                            : "ready";
    http_respond_line(exchange, reason ? 503 : 200, "%s", reason ? reason : ready);
}

/* `decoded` holds the result if need be. */
static struct bytes token_of(const struct http_request *request, uint8_t decoded[TOKEN_BYTES_MAX])
{
    struct bytes value = http_header(request->headers, "Authorization");
    const struct bytes scheme = bytes_cut(&value, ' ');
    if (bytes_are_any_case(scheme, "Bearer"))
        return value;
    if (!bytes_are_any_case(scheme, "Basic") || value.size == 0 || value.size > TOKEN_BYTES_MAX)
        return (struct bytes){0};
    /* OpenSSL counts the padding, as zeros. */
    const int size = EVP_DecodeBlock(decoded, value.data, (int)value.size);
    struct bytes pair = bytes_of(decoded, strnlen((char *)decoded, size < 0 ? 0 : (size_t)size));
    bytes_cut(&pair, ':');
    return pair;
}

static void answer_metrics(struct node *node, struct http_exchange *exchange,
                           const struct principal *principal)
{
    struct buffer body = {0};
    metrics_write(&body, node);
    metrics_write_topics(&body, node, principal);
    console_respond(exchange, "text/plain; version=0.0.4", buffer_bytes(&body));
    buffer_free(&body);
}

static void answer_client(const struct console *console, struct http_exchange *exchange,
                          const struct http_request *request)
{
    const struct bytes path = http_target_path(request->target);
    const struct console_file *file = console_files;
    while (file->path && !bytes_are(path, file->path))
        file++;

    struct principal principal;
    uint8_t decoded[TOKEN_BYTES_MAX];
    if (guard_identify(console->guard, NULL, token_of(request, decoded), &principal, NULL) < 0)
        http_respond(exchange,
                     &(struct http_response){401, BYTES("text/plain"),
                                             BYTES("WWW-Authenticate: Basic realm=\"Keel\"\r\n"),
                                             BYTES("Give a client's token as the password.\n")});
    else if (file->path)
        console_respond(exchange, file->content_type, file->content);
    else if (bytes_are(path, "/metrics"))
        answer_metrics(console->node, exchange, &principal);
    else if (bytes_start_with(path, BYTES("/api/")))
        console_api_answer(console->api, exchange, request->target, &principal);
    else
        http_respond_line(exchange, 404, "There are /, /healthz, /readyz and /metrics.");
}

static void handle(void *context, struct http_exchange *exchange,
                   const struct http_request *request)
{
    struct console *console = context;
    const struct bytes path = http_target_path(request->target);
    const struct bytes host = http_header(request->headers, "Host");
    if (!bytes_are(request->method, "GET") && !bytes_are(request->method, "HEAD"))
        http_respond(exchange, &(struct http_response){405, BYTES("text/plain"),
                                                       BYTES("Allow: GET, HEAD\r\n"),
                                                       BYTES("This port only reads.\n")});
    else if (bytes_are(path, "/healthz"))
        http_respond_line(exchange, 200, "alive");
    else if (bytes_are(path, "/readyz"))
        answer_readiness(console->node, exchange);
    else if (console->loopback && host.size && !http_host_is_loopback(host))
        http_respond_line(exchange, 421, "On loopback, ask for localhost or for the address.");
    else
        answer_client(console, exchange, request);
}

static void on_accepted(void *context, struct stream *stream)
{
    struct console *console = context;
    http_server_adopt(console->server, guard_accept(console->guard, stream));
}

int console_open(struct loop *loop, const char *address, struct node *node, struct console **opened,
                 struct error *error)
{
    struct address parsed;
    int result = address_parse(address, &parsed, error);
    if (result < 0)
        return result;
    struct console *console = NEW(struct console);
    *console = (struct console){.node = node, .guard = service_guard(node_service(node))};
    console->api = console_api_open(loop, node);
    console->loopback = !console->guard && address_is_loopback(&parsed);
    const struct http_server_options options = {
        .handle = handle,
        .context = console,
        .body_max = KIB,
        .memory_max = 8 * MIB,
        .connections_max = 128,
        .evicts_oldest = true,
        .streams_max = 16,
        .idle_timeout = 20 * SECOND,
    };
    CHECK(http_server_open(loop, &options, &console->server, NULL) == 0); /* It has no port. */
    result = listener_open(loop, address, on_accepted, console, &console->listener, error);
    if (result < 0)
        console_close(console);
    else
        *opened = console;
    return result;
}

void console_close(struct console *console)
{
    listener_close(console->listener);
    console_api_close(console->api);
    http_server_close(console->server);
    free(console);
}
