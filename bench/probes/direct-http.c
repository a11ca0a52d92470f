/* The hardest baseline: Keel's own HTTP/1.1 client and server, in C, with no reliability.
 * Usage: direct-http server|client HOST:PORT */
#include <stdio.h>
#include <stdlib.h>

#include "bench/probes/probe.h"
#include "net/http/client.h"
#include "net/http/server.h"

static struct loop *loop;
static struct http_client *client;

static void echo(void *context, struct http_exchange *exchange, const struct http_request *request)
{
    http_respond(exchange,
                 &(struct http_response){200, BYTES("text/plain"), .body = request->body});
}

static void on_answer(void *context, const struct http_result *result)
{
    if (result->outcome != HTTP_ANSWERED || !bytes_are(result->response.body, PROBE_PAYLOAD))
        probe_fail("direct-http: %s", result->problem ? result->problem : "a wrong answer");
    *(bool *)context = true;
}

static void trip(void)
{
    const struct http_request request = {
        BYTES("POST"), BYTES("/echo"), BYTES("Content-Type: text/plain\r\n"), BYTES(PROBE_PAYLOAD)};
    bool answered = false;
    http_send(client, &request, on_answer, &answered);
    while (!answered)
        loop_turn(loop, NEVER);
}

int main(int argc, char **argv)
{
    struct error error;
    if (argc != 3)
        probe_fail("usage: direct-http server|client HOST:PORT");
    if (loop_open(&(struct loop_options){0}, &loop, &error) < 0)
        probe_fail("%s", error.message);

    if (strcmp(argv[1], "server") == 0) {
        struct http_server *server;
        const struct http_server_options options = {.address = argv[2], .handle = echo};
        if (http_server_open(loop, &options, &server, &error) < 0)
            probe_fail("%s", error.message);
        puts("listening");
        fflush(stdout);
        loop_run(loop);
    } else {
        client = http_client_open(loop, &(struct http_client_options){.address = argv[2]});
        probe_serve(trip, NULL);
    }
    return EXIT_SUCCESS;
}
