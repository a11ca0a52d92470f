/* What a client may ask before it has authenticated: versions, and SASL PLAIN. */
#include <errno.h>

#include "net/kafka/integers.h"
#include "runtime/node/kafka/spread.h"

void kafka_serve_api_versions(struct call *call, struct kafka_api_versions_request *request,
                              struct kafka_api_versions_response *response)
{
    call->client->movable_from = request ? spread_first_version(request->software) : 0;
    CALL_ARRAY(call, response->apis, kafka_api_count);
    for (size_t i = 0; i < kafka_api_count; i++) {
        const struct kafka_api *api = &kafka_apis[i];
        response->apis.at[i] =
            (struct kafka_api_range){api->key, api->first_version, api->last_version};
    }
}

/* Version 0 is one that every client can read, and tells it which to try next. */
void kafka_refuse_version(struct call *call)
{
    struct kafka_api_versions_response *response = arena_alloc(&call->arena, 1, sizeof *response);
    kafka_serve_api_versions(call, NULL, response);
    response->error = KAFKA_UNSUPPORTED_VERSION;
    call->header.version = 0;
    call->response = response;
}

/* A cluster that is not secured offers no mechanism, rather than accept any password. */
void kafka_serve_sasl_handshake(struct call *call, struct kafka_sasl_handshake_request *request,
                                struct kafka_sasl_handshake_response *response)
{
    if (call->server->guard) {
        CALL_ARRAY(call, response->mechanisms, 1);
        response->mechanisms.at[0].value = BYTES("PLAIN");
    }
    if (call->server->guard && bytes_are(request->mechanism, "PLAIN"))
        call->client->sasl = call->header.version == 0 ? SASL_BARE : SASL_FRAMED;
    else
        response->error = KAFKA_UNSUPPORTED_SASL_MECHANISM;
}

/* The secret is a role, a user and a password, with zeros between. The password is a token, which
 * alone names the client. */
static int authenticate(struct client *client, struct bytes secret, struct error *refusal)
{
    client->sasl = SASL_NONE;
    bytes_cut(&secret, 0);
    bytes_cut(&secret, 0);
    if (!secret.size)
        return fail(refusal, -EACCES, "the password is empty; give the client's token as that");
    struct principal principal;
    const int status = guard_identify(client->server->guard, NULL, secret, &principal, refusal);
    if (status == 0)
        client_identified(client, &principal);
    return status;
}

void kafka_serve_secret(struct client *client, struct bytes secret)
{
    struct error refusal;
    if (authenticate(client, secret, &refusal) == 0)
        put_be32(stream_output(client->stream), 0);
    else
        client_disconnect(client, refusal.message);
}

void kafka_serve_sasl_authenticate(struct call *call,
                                   struct kafka_sasl_authenticate_request *request,
                                   struct kafka_sasl_authenticate_response *response)
{
    struct error refusal;
    if (call->client->sasl != SASL_FRAMED) {
        response->error = KAFKA_ILLEGAL_SASL_STATE;
        response->message = BYTES("no SASL handshake has succeeded");
    } else if (authenticate(call->client, request->secret, &refusal) < 0) {
        response->error = KAFKA_SASL_AUTHENTICATION_FAILED;
        response->message = call_format(call, "%s", refusal.message);
    }
    call->last = response->error != KAFKA_OK;
}
