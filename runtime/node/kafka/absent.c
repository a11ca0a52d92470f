/* The features that Keel lacks. Each request gets what a Kafka without that feature answers, so
 * that tools report the cause, and those that only look find nothing. */
#include "runtime/node/kafka/internal.h"

#define HANDLER(name)                                                                              \
    void kafka_serve_##name(struct call *call, struct kafka_##name##_request *request,             \
                            struct kafka_##name##_response *response)

/* ---- ACLs ---- */

#define NO_ACLS BYTES("No Authorizer is configured. Keel's rights are in its access file.")

HANDLER(describe_acls)
{
    *response = (struct kafka_describe_acls_response){KAFKA_SECURITY_DISABLED, NO_ACLS};
}

HANDLER(create_acls)
{
    CALL_ARRAY(call, response->results, request->acls.count);
    for (size_t i = 0; i < request->acls.count; i++)
        response->results.at[i] = (struct kafka_created_acl){KAFKA_SECURITY_DISABLED, NO_ACLS};
}

HANDLER(delete_acls)
{
    CALL_ARRAY(call, response->results, request->filters.count);
    for (size_t i = 0; i < request->filters.count; i++)
        response->results.at[i] = (struct kafka_deleted_acls){KAFKA_SECURITY_DISABLED, NO_ACLS};
}

/* ---- Delegation tokens ---- */

HANDLER(create_delegation_token)
{
    response->error = KAFKA_DELEGATION_TOKEN_AUTH_DISABLED;
}

HANDLER(renew_delegation_token)
{
    response->error = KAFKA_DELEGATION_TOKEN_AUTH_DISABLED;
}

HANDLER(expire_delegation_token)
{
    response->error = KAFKA_DELEGATION_TOKEN_AUTH_DISABLED;
}

HANDLER(describe_delegation_token)
{
    response->error = KAFKA_DELEGATION_TOKEN_AUTH_DISABLED;
}

/* ---- Quotas ---- */

HANDLER(describe_client_quotas)
{
    response->error = KAFKA_OK;
}

HANDLER(alter_client_quotas)
{
    CALL_ARRAY(call, response->entries, request->entries.count);
    for (size_t i = 0; i < request->entries.count; i++) {
        const struct kafka_quota_changes *asked = &request->entries.at[i];
        struct kafka_altered_quota *altered = &response->entries.at[i];
        altered->entity = asked->entity;
        for (size_t c = 0; c < asked->changes.count; c++) {
            if (!asked->changes.at[c].removes) {
                altered->error = KAFKA_INVALID_REQUEST;
                altered->message = BYTES("Keel has no client quotas");
            }
        }
    }
}

/* ---- SCRAM ---- */

#define NO_SCRAM BYTES("Keel has no SCRAM; a client shows its certificate or its token")

HANDLER(describe_user_scram_credentials)
{
    CALL_ARRAY(call, response->users, request->users.count);
    for (size_t i = 0; i < request->users.count; i++)
        response->users.at[i] = (struct kafka_described_user){request->users.at[i].value,
                                                              KAFKA_RESOURCE_NOT_FOUND, NO_SCRAM};
}

HANDLER(alter_user_scram_credentials)
{
    const size_t deletions = request->deletions.count;
    struct names seen = {.call = call};
    CALL_ARRAY(call, response->users, deletions + request->credentials.count);
    response->users.count = 0;
    for (size_t i = 0; i < deletions + request->credentials.count; i++) {
        const struct bytes user = i < deletions ? request->deletions.at[i].user
                                                : request->credentials.at[i - deletions].user;
        if (names_add(&seen, user) == 1)
            response->users.at[response->users.count++] =
                (struct kafka_altered_user){user, KAFKA_UNSUPPORTED_SASL_MECHANISM, NO_SCRAM};
    }
    names_free(&seen);
}

/* ---- What a controller of Kafka's decides ---- */

HANDLER(update_features)
{
    response->error = KAFKA_INVALID_UPDATE_VERSION;
    response->message =
        BYTES("Keel has no feature levels; its version rises once all nodes have it");
}

HANDLER(unregister_broker)
{
    response->error = KAFKA_INVALID_REQUEST;
    response->message = BYTES("remove a node with `keel cluster remove`");
}
