#include "runtime/node/ingress/request.h"

#include <openssl/rand.h>
#include <openssl/sha.h>

#include "runtime/sdk/binding/values.h"
#include "runtime/sidecar/format/envelope.h"
#include "runtime/sidecar/format/json.h"

#define PREFIX "/v1/"

enum { APPLICATION, TYPE, ID, METHOD, RECEIPT, SEGMENTS };

static void spell_digest(struct bytes subject, char digits[INGRESS_RECEIPT_DIGITS + 1])
{
    uint8_t hash[SHA256_DIGEST_LENGTH];
    SHA256(subject.data, subject.size, hash);
    for (size_t i = 0; i < INGRESS_RECEIPT_DIGITS; i++)
        digits[i] = "0123456789abcdef"[hash[i / 2] >> (i % 2 ? 0 : 4) & 15];
    digits[INGRESS_RECEIPT_DIGITS] = 0;
}

/* ---- The path ---- */

/* Returns how many there are, or 0 if the path is not one of ours. */
static size_t split_path(struct bytes path, struct bytes segments[SEGMENTS])
{
    if (!bytes_start_with(path, BYTES(PREFIX)) || path.data[path.size - 1] == '/')
        return 0;
    struct bytes rest = bytes_after(path, strlen(PREFIX));
    size_t count = 0;
    while (rest.size && count < SEGMENTS)
        if (!(segments[count++] = bytes_cut(&rest, '/')).size)
            return 0;
    return rest.size || count <= METHOD ? 0 : count;
}

static bool has_sound_escapes(struct bytes text)
{
    for (size_t i = 0; i < text.size; i++)
        if (text.data[i] == '%' && (text.size - i < 3 || hex_digit_value(text.data[i + 1]) < 0 ||
                                    hex_digit_value(text.data[i + 2]) < 0))
            return false;
    return true;
}

/* Null if there is none. A right names APP/TYPE/METHOD, so a slash in those could forge one. */
static const char *flaw_of(struct bytes written, struct bytes name, bool is_id)
{
    if (!has_sound_escapes(written))
        return "has a % that is not an escape; write it as %25";
    if (!is_utf8(name) || memchr(name.data, 0, name.size))
        return "must be UTF-8, with no zero byte";
    if (bytes_are(name, ".") || bytes_are(name, ".."))
        return "cannot be . or .., which a URL does not keep";
    return !is_id && memchr(name.data, '/', name.size) ? "cannot hold a slash" : NULL;
}

static bool read_names(const struct bytes *segments, struct ingress_request *request,
                       struct ingress_problem *problem)
{
    const struct {
        const char *what;
        struct bytes *name;
        size_t bytes_max;
    } parts[] = {
        [APPLICATION] = {"application", &request->application, FLOW_NAME_BYTES_MAX},
        [TYPE] = {"type", &request->target.type, FLOW_NAME_BYTES_MAX},
        [ID] = {"id", &request->target.id, FLOW_ID_BYTES_MAX},
        [METHOD] = {"method", &request->method, FLOW_METHOD_BYTES_MAX},
    };
    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        const size_t at = request->names.size;
        http_put_unescaped(&request->names, segments[i]);
        const struct bytes name = *parts[i].name = bytes_after(buffer_bytes(&request->names), at);
        const char *flaw = flaw_of(segments[i], name, i == ID);
        if (flaw)
            return ingress_refuse(problem, INGRESS_MALFORMED, "the %s %s", parts[i].what, flaw);
        if (name.size > parts[i].bytes_max)
            return ingress_refuse(problem, INGRESS_MALFORMED,
                                  "the %s has %zu bytes, which is over the limit of %zu",
                                  parts[i].what, name.size, parts[i].bytes_max);
    }
    return true;
}

static bool read_receipt(struct bytes text, struct ingress_request *request)
{
    if (text.size != INGRESS_RECEIPT_DIGITS)
        return false;
    bytes_copy(request->receipt, text);
    return strspn(request->receipt, "0123456789abcdef") == INGRESS_RECEIPT_DIGITS;
}

static bool read_target(const struct http_request *http, struct ingress_request *request,
                        struct ingress_problem *problem)
{
    struct bytes segments[SEGMENTS];
    const struct bytes path = http_target_path(http->target);
    const size_t count = split_path(path, segments);
    if (count == 0 || (count == SEGMENTS && !read_receipt(segments[RECEIPT], request)))
        return ingress_refuse(problem, INGRESS_NOT_FOUND,
                              "this port only calls actors, by POST " PREFIX
                              "APP/TYPE/ID/METHOD; write a slash in an id as %%2F");
    request->verb = count == SEGMENTS ? INGRESS_AWAIT : INGRESS_CALL;
    if (request->verb == INGRESS_CALL && !bytes_are(http->method, "POST"))
        return ingress_refuse(problem, INGRESS_ONLY_POST, "a method is called by POST");
    if (request->verb == INGRESS_AWAIT && !bytes_are(http->method, "GET"))
        return ingress_refuse(problem, INGRESS_ONLY_GET, "a result is awaited by GET");
    if (http_target_query(http->target).size)
        return ingress_refuse(problem, INGRESS_MALFORMED,
                              "the address takes no query; the arguments are the body, and a ? in "
                              "a name is written as %%3F");
    return read_names(segments, request, problem);
}

/* ---- The headers ---- */

static struct bytes unquoted(struct bytes value)
{
    value = bytes_trim(value, " \t");
    const bool quoted = value.size > 1 && value.data[0] == '"' && value.data[value.size - 1] == '"';
    return quoted ? bytes_slice(value, 1, value.size - 2) : value;
}

/* RFC 7240, by which a preference that is not known is ignored. */
static bool read_preferences(struct bytes list, struct ingress_request *request,
                             struct ingress_problem *problem)
{
    while (list.size) {
        struct bytes preference = bytes_cut(&list, ',');
        struct bytes value = bytes_cut(&preference, ';');
        const struct bytes name = bytes_trim(bytes_cut(&value, '='), " \t");
        if (bytes_are_any_case(name, "respond-async") && request->verb == INGRESS_CALL)
            request->verb = INGRESS_TELL;
        if (!bytes_are_any_case(name, "wait"))
            continue;
        uint64_t seconds;
        if (!bytes_to_decimal(unquoted(value), &seconds) || seconds > INGRESS_WAIT_MAX / SECOND)
            return ingress_refuse(problem, INGRESS_MALFORMED,
                                  "Prefer: wait takes a whole number of seconds, up to %ju",
                                  (uintmax_t)(INGRESS_WAIT_MAX / SECOND));
        request->wait = seconds * SECOND;
    }
    return true;
}

static bool read_key(struct bytes value, struct ingress_request *request,
                     struct ingress_problem *problem)
{
    const struct bytes key = unquoted(value);
    if (request->receipt[0] || !key.size || key.size > INGRESS_IDEMPOTENCY_KEY_BYTES_MAX)
        return ingress_refuse(problem, INGRESS_MALFORMED,
                              "give one Idempotency-Key, of 1 to %d bytes, or leave it out",
                              INGRESS_IDEMPOTENCY_KEY_BYTES_MAX);
    spell_digest(key, request->receipt);
    request->repeatable = true;
    return true;
}

static bool read_header(struct bytes name, struct bytes value, struct ingress_request *request,
                        struct ingress_problem *problem)
{
    if (bytes_are_any_case(name, "Prefer"))
        return read_preferences(value, request, problem);
    if (bytes_are_any_case(name, "Idempotency-Key") && request->verb != INGRESS_AWAIT)
        return read_key(value, request, problem);
    if (bytes_are_any_case(name, "Content-Encoding") && !bytes_are_any_case(value, "identity"))
        return ingress_refuse(problem, INGRESS_ENCODED, "send the body without compression");
    return true;
}

static struct bytes keep(struct buffer *names, struct bytes text)
{
    const size_t at = names->size;
    put_bytes(names, text);
    return bytes_after(buffer_bytes(names), at);
}

bool ingress_read_head(const struct http_request *http, struct ingress_request *request,
                       struct ingress_problem *problem)
{
    const struct trace_context trace = envelope_trace_of(http->headers);
    /* So that what is put there stays in place. */
    buffer_reserve(&request->names, trace_bytes(&trace) + http->target.size);
    request->trace.parent = keep(&request->names, trace.parent);
    request->trace.state = keep(&request->names, trace.state);
    if (!read_target(http, request, problem))
        return false;
    request->wait = NEVER;
    struct bytes rest = http->headers;
    for (struct bytes name, value; http_header_next(&rest, &name, &value);)
        if (!read_header(name, value, request, problem))
            return false;

    if (request->wait == NEVER)
        request->wait = request->verb == INGRESS_TELL ? 0 : INGRESS_WAIT_DEFAULT;
    if (request->verb == INGRESS_CALL && request->wait == 0)
        return ingress_refuse(problem, INGRESS_MALFORMED,
                              "to call without waiting, send Prefer: respond-async");
    if (request->verb == INGRESS_TELL && !request->receipt[0]) {
        uint8_t random[INGRESS_RECEIPT_DIGITS / 2];
        CHECK(RAND_bytes(random, sizeof random) == 1);
        spell_digest(bytes_of(random, sizeof random), request->receipt);
    }
    return true;
}

/* ---- The body ---- */

bool ingress_read_arguments(struct bytes body, struct bytes *arguments,
                            struct ingress_problem *problem)
{
    const struct bytes byte_order_mark = BYTES("\xef\xbb\xbf");
    if (bytes_start_with(body, byte_order_mark))
        body = bytes_after(body, byte_order_mark.size);
    if (!bytes_trim(body, " \t\r\n").size)
        body = BYTES("[]");

    struct error error;
    if (!is_utf8(body))
        return ingress_refuse(problem, INGRESS_MALFORMED, "the body is not UTF-8");
    if (json_parse(body, arguments, &error) < 0)
        return ingress_refuse(problem, INGRESS_MALFORMED,
                              "the body must be a JSON array of arguments: %s", error.message);
    if (json_kind(*arguments) != KIND_ARRAY)
        return ingress_refuse(problem, INGRESS_MALFORMED,
                              "the body must be a JSON array of arguments; put a single one in "
                              "brackets too");
    return true;
}

/* ---- Naming a result ---- */

void ingress_make_key(const struct ingress_request *request, const char *client,
                      char key[INGRESS_KEY_BYTES + 1])
{
    struct buffer subject = {0};
    put_blob(&subject, bytes_of_text(client));
    flow_put_target(&subject, &request->target);
    put_blob(&subject, request->method);
    put_text(&subject, request->receipt);
    bytes_copy(key, BYTES(INGRESS_KEY_PREFIX));
    spell_digest(buffer_bytes(&subject), key + strlen(INGRESS_KEY_PREFIX));
    buffer_free(&subject);
}

void ingress_put_location(struct buffer *out, const struct ingress_request *request)
{
    const struct bytes names[] = {request->application, request->target.type, request->target.id,
                                  request->method};
    put_text(out, PREFIX);
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        http_put_escaped(out, names[i], "");
        put_u8(out, '/');
    }
    put_text(out, request->receipt);
}
