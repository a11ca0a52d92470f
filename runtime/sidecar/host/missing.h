/* Tells "there is no such type, instance or method" from a method's own failure. KAR's protocol has
 * one status for all four, so this goes by the words that each of its SDKs uses. */
#ifndef KEEL_RUNTIME_SIDECAR_HOST_MISSING_H
#define KEEL_RUNTIME_SIDECAR_HOST_MISSING_H

#include "net/http/message.h"

enum missing {
    MISSING_NOTHING,
    MISSING_TYPE,
    MISSING_INSTANCE,
    MISSING_METHOD,
    MISSING_UNCLEAR, /* A 404 in other words. */
};

/* For the reply to an activation or a method of an actor. */
enum missing missing_in_reply(const struct http_response *reply, struct bytes type,
                              struct bytes method);

/* For a failed activation: whether it is the Java SDK's, which then keeps the instance. */
bool reply_is_java_exception(const struct http_response *reply);

/* For a failed deactivation: whether it is that of any of the SDKs. */
bool reply_is_exception(const struct http_response *reply);

#endif
