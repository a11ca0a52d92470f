/* Finds what a request to the sidecar asks for. docs/openapi.yaml describes each route. */
#ifndef KEEL_RUNTIME_SIDECAR_API_ROUTE_H
#define KEEL_RUNTIME_SIDECAR_API_ROUTE_H

#include "net/http/message.h"

enum route_kind {
    ROUTE_NOT_FOUND,
    ROUTE_WRONG_METHOD, /* The path is known: see route_put_allowed(). */
    ROUTE_ADD_SLASH,    /* It would be known with a slash at its end, */
    ROUTE_REMOVE_SLASH, /* or without. */

    ROUTE_CALL_ACTOR,
    ROUTE_CALL_SERVICE,
    ROUTE_AWAIT,
    ROUTE_DELETE_ACTOR,
    ROUTE_GET_ENTRY,
    ROUTE_PUT_ENTRY,
    ROUTE_DELETE_ENTRY,
    ROUTE_USE_SUBMAP,
    ROUTE_GET_STATE,
    ROUTE_UPDATE_STATE,
    ROUTE_DELETE_STATE,
    ROUTE_GET_REMINDERS,
    ROUTE_PUT_REMINDER,
    ROUTE_DELETE_REMINDERS,
    ROUTE_GET_SUBSCRIPTIONS,
    ROUTE_PUT_SUBSCRIPTION,
    ROUTE_DELETE_SUBSCRIPTIONS,
    ROUTE_PUT_TOPIC,
    ROUTE_DELETE_TOPIC,
    ROUTE_PUBLISH,
    ROUTE_HEALTH,
    ROUTE_SHUTDOWN,
    ROUTE_INFORMATION,
    ROUTE_METRICS,
    ROUTE_KINDS,
};

enum { ROUTE_NAMES_MAX = 4 };

struct route {
    enum route_kind kind;
    struct bytes names[ROUTE_NAMES_MAX]; /* The variable parts of the path, in order. */
    size_t name_count;
};

/* `path` has its escapes decoded already, and the names point into it. */
struct route route_find(struct bytes method, struct bytes path);

/* Appends the methods that the path takes, as the value of an Allow header. */
void route_put_allowed(struct buffer *out, struct bytes path);

#endif
