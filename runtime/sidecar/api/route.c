#include "runtime/sidecar/api/route.h"

#define PREFIX "/kar/v1/"

/* In alphabetical order, as an Allow header lists them. */
static const char *const method_names[] = {"DELETE", "GET",  "HEAD", "OPTIONS",
                                           "PATCH",  "POST", "PUT"};
enum { DELETE = 1, GET = 2, HEAD = 4, OPTIONS = 8, PATCH = 16, POST = 32, PUT = 64, ANY = 127 };

/* In a pattern, "?" is one segment and "%" is all the rest. Calls come first, being the most
 * frequent. */
static const struct rule {
    const char *pattern;
    unsigned methods;
    enum route_kind kind;
} rules[] = {
    {PREFIX "actor/?/?/call/%", POST, ROUTE_CALL_ACTOR},
    {PREFIX "service/?/call/%", ANY, ROUTE_CALL_SERVICE},
    {PREFIX "await", POST, ROUTE_AWAIT},
    {PREFIX "actor/?/?/state/?", GET | HEAD, ROUTE_GET_ENTRY},
    {PREFIX "actor/?/?/state/?", PUT, ROUTE_PUT_ENTRY},
    {PREFIX "actor/?/?/state/?", DELETE, ROUTE_DELETE_ENTRY},
    {PREFIX "actor/?/?/state/?", POST, ROUTE_USE_SUBMAP},
    {PREFIX "actor/?/?/state/?/?", GET | HEAD, ROUTE_GET_ENTRY},
    {PREFIX "actor/?/?/state/?/?", PUT, ROUTE_PUT_ENTRY},
    {PREFIX "actor/?/?/state/?/?", DELETE, ROUTE_DELETE_ENTRY},
    {PREFIX "actor/?/?/state", GET, ROUTE_GET_STATE},
    {PREFIX "actor/?/?/state", POST, ROUTE_UPDATE_STATE},
    {PREFIX "actor/?/?/state", DELETE, ROUTE_DELETE_STATE},
    {PREFIX "actor/?/?/reminders", GET, ROUTE_GET_REMINDERS},
    {PREFIX "actor/?/?/reminders", DELETE, ROUTE_DELETE_REMINDERS},
    {PREFIX "actor/?/?/reminders/?", GET, ROUTE_GET_REMINDERS},
    {PREFIX "actor/?/?/reminders/?", PUT, ROUTE_PUT_REMINDER},
    {PREFIX "actor/?/?/reminders/?", DELETE, ROUTE_DELETE_REMINDERS},
    {PREFIX "actor/?/?/events", GET, ROUTE_GET_SUBSCRIPTIONS},
    {PREFIX "actor/?/?/events", DELETE, ROUTE_DELETE_SUBSCRIPTIONS},
    {PREFIX "actor/?/?/events/?", GET, ROUTE_GET_SUBSCRIPTIONS},
    {PREFIX "actor/?/?/events/?", PUT, ROUTE_PUT_SUBSCRIPTION},
    {PREFIX "actor/?/?/events/?", DELETE, ROUTE_DELETE_SUBSCRIPTIONS},
    {PREFIX "actor/?/?", DELETE, ROUTE_DELETE_ACTOR},
    {PREFIX "event/?/publish", POST, ROUTE_PUBLISH},
    {PREFIX "event/?", PUT, ROUTE_PUT_TOPIC},
    {PREFIX "event/?", DELETE, ROUTE_DELETE_TOPIC},
    {PREFIX "system/health", GET, ROUTE_HEALTH},
    /* KAR's hook for stopping a Kubernetes pod sends a GET. */
    {PREFIX "system/shutdown", GET | POST, ROUTE_SHUTDOWN},
    {PREFIX "system/information/?", GET, ROUTE_INFORMATION},
    {"/metrics", GET, ROUTE_METRICS},
};

/* Returns what is left of the pattern where the path ends, or null if the two differ before. */
static const char *follow(const char *pattern, struct bytes path, struct route *route)
{
    for (; *pattern == '%' || path.size; pattern++) {
        size_t size = 1;
        if (*pattern == '?' || *pattern == '%') {
            struct bytes rest = path;
            const struct bytes name = *pattern == '%' ? path : bytes_cut(&rest, '/');
            if (*pattern == '?' && name.size == 0)
                return NULL;
            route->names[route->name_count++] = name;
            size = name.size;
        } else if (*pattern == '\0' || (uint8_t)*pattern != path.data[0]) {
            return NULL;
        }
        path = bytes_after(path, size);
    }
    return pattern;
}

/* The methods of the rules that the path follows until `remainder` is left of their pattern. */
static unsigned methods_for(struct bytes path, const char *remainder)
{
    unsigned methods = 0;
    for (size_t i = 0; i < COUNT_OF(rules); i++) {
        struct route ignored = {0};
        const char *left = follow(rules[i].pattern, path, &ignored);
        if (left && strcmp(left, remainder) == 0)
            methods |= rules[i].methods;
    }
    return methods;
}

static unsigned method_bit(struct bytes method)
{
    for (size_t i = 0; i < COUNT_OF(method_names); i++)
        if (bytes_are(method, method_names[i]))
            return 1U << i;
    return 0;
}

struct route route_find(struct bytes method, struct bytes path)
{
    const unsigned bit = method_bit(method);
    for (size_t i = 0; i < COUNT_OF(rules); i++) {
        struct route route = {.kind = rules[i].kind};
        const char *left = rules[i].methods & bit ? follow(rules[i].pattern, path, &route) : NULL;
        if (left && *left == '\0')
            return route;
    }
    if (methods_for(path, ""))
        return (struct route){.kind = ROUTE_WRONG_METHOD};
    if (methods_for(path, "/%") & bit)
        return (struct route){.kind = ROUTE_ADD_SLASH};
    if (path.size && path.data[path.size - 1] == '/' &&
        methods_for(bytes_slice(path, 0, path.size - 1), "") & bit)
        return (struct route){.kind = ROUTE_REMOVE_SLASH};
    return (struct route){.kind = ROUTE_NOT_FOUND};
}

void route_put_allowed(struct buffer *out, struct bytes path)
{
    const unsigned methods = methods_for(path, "") | OPTIONS;
    const char *separator = "";
    for (size_t i = 0; i < COUNT_OF(method_names); i++) {
        if (methods & 1U << i) {
            buffer_printf(out, "%s%s", separator, method_names[i]);
            separator = ", ";
        }
    }
}
