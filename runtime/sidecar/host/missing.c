#include "runtime/sidecar/host/missing.h"

/* How a 404 begins. "T" after a % stands for the type, "M" for the method, and "$" for the end. */
static const struct {
    const char *pattern;
    enum missing missing;
} phrases[] = {
    /* JavaScript and Python */
    {"no actor type %T%$", MISSING_TYPE},
    {"no actor with type %T and id ", MISSING_INSTANCE},
    {"no actor type %T with id ", MISSING_INSTANCE},
    {"no %M in actor with type %T and id ", MISSING_METHOD},
    {"%M not found for actor (%T, ", MISSING_METHOD},
    /* Java */
    {"Not found: %T actor ", MISSING_TYPE},
    {"Actor instance not found: %T[", MISSING_INSTANCE},
    {"Method not found: %T.%M with ", MISSING_METHOD},
};

static bool matches(struct bytes text, const char *pattern, struct bytes type, struct bytes method)
{
    for (; *pattern; pattern++) {
        struct bytes expected = bytes_of(pattern, 1);
        if (*pattern == '%') {
            if (*++pattern == '$')
                return text.size == 0;
            expected = *pattern == 'T' ? type : method;
        }
        if (!bytes_start_with(text, expected))
            return false;
        text = bytes_after(text, expected.size);
    }
    return true;
}

static bool contains(struct bytes text, const char *part)
{
    return memmem(text.data, text.size, part, strlen(part)) != NULL;
}

/* Until it has activated an instance of a type, the Python SDK fails in its own lookup. A trace
 * that has come from a method goes through the SDK's call of that method. */
static bool is_python_lookup_error(const struct http_response *reply)
{
    enum { TRACE_BYTES_MAX = 64 * 1024 };
    const struct bytes body = reply->body;
    return reply->status == 200 && body.size < TRACE_BYTES_MAX &&
           bytes_start_with(body, BYTES("{\"error\":true,\"stack\":\"Traceback")) &&
           contains(body, "    actor_instance = _actor_instances[_type][_id]\\n") &&
           !contains(body, "actor_method(");
}

enum missing missing_in_reply(const struct http_response *reply, struct bytes type,
                              struct bytes method)
{
    if (reply->status != 404)
        return is_python_lookup_error(reply) ? MISSING_INSTANCE : MISSING_NOTHING;
    for (size_t i = 0; i < COUNT_OF(phrases); i++)
        if (matches(reply->body, phrases[i].pattern, type, method))
            return phrases[i].missing;
    return MISSING_UNCLEAR;
}

/* The text begins with the exception's class. */
bool reply_is_java_exception(const struct http_response *reply)
{
    struct bytes text = reply->body;
    const struct bytes name = bytes_cut(&text, ':');
    return reply->status == 400 && name.size && contains(name, ".") && !contains(name, " ");
}

bool reply_is_exception(const struct http_response *reply)
{
    return reply_is_java_exception(reply) ||
           (reply->status == 200 && bytes_start_with(reply->body, BYTES("{\"error\":true,")));
}
