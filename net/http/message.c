#include "net/http/message.h"

#include <stdlib.h>

#include "engine/io/address.h"

static bool is_alphanumeric(uint8_t c)
{
    return (c >= '0' && c <= '9') || ((c | 0x20) >= 'a' && (c | 0x20) <= 'z');
}

bool http_is_token(struct bytes text)
{
    for (size_t i = 0; i < text.size; i++)
        if (!is_alphanumeric(text.data[i]) && !byte_is_one_of(text.data[i], "-!#$%&'*+.^_`|~"))
            return false;
    return text.size > 0;
}

bool http_is_header_value(struct bytes text)
{
    for (size_t i = 0; i < text.size; i++)
        if ((text.data[i] < ' ' && text.data[i] != '\t') || text.data[i] == 0x7f)
            return false;
    return true;
}

bool http_header_next(struct bytes *headers, struct bytes *name, struct bytes *value)
{
    if (headers->size == 0)
        return false;
    struct bytes line = bytes_cut(headers, '\n');
    *name = bytes_cut(&line, ':');
    *value = bytes_trim(line, " \t\r");
    return true;
}

struct bytes http_header(struct bytes headers, const char *name)
{
    for (struct bytes found, value; http_header_next(&headers, &found, &value);)
        if (bytes_are_any_case(found, name))
            return value;
    return (struct bytes){0};
}

bool http_put_header(struct buffer *headers, struct bytes name, struct bytes value)
{
    if (!http_is_token(name) || !http_is_header_value(value))
        return false;
    put_bytes(headers, name);
    put_text(headers, ": ");
    put_bytes(headers, value);
    put_text(headers, "\r\n");
    return true;
}

bool http_header_is_hop_by_hop(struct bytes name)
{
    static const struct bytes names[] = {
        BYTES_INIT("connection"),       BYTES_INIT("content-length"),
        BYTES_INIT("expect"),           BYTES_INIT("host"),
        BYTES_INIT("http2-settings"),   BYTES_INIT("keep-alive"),
        BYTES_INIT("proxy-connection"), BYTES_INIT("te"),
        BYTES_INIT("trailer"),          BYTES_INIT("transfer-encoding"),
        BYTES_INIT("upgrade"),
    };
    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (name.size == names[i].size && bytes_are_any_case(name, (const char *)names[i].data))
            return true;
    return false;
}

bool http_status_has_body(unsigned status)
{
    return status >= 200 && status != 204 && status != 304;
}

bool http_request_states_length(const struct http_request *request)
{
    return request->body.size || bytes_are(request->method, "POST") ||
           bytes_are(request->method, "PUT") || bytes_are(request->method, "PATCH");
}

bool http_host_is_loopback(struct bytes host)
{
    const bool has_port =
        host.size && host.data[host.size - 1] != ']' && memchr(host.data, ':', host.size);
    char *text = must_format("%.*s%s", BYTES_ARGS(host), has_port ? "" : ":80");
    struct address address;
    const bool loopback = address_parse(text, &address, NULL) == 0 && address_is_loopback(&address);
    free(text);
    return loopback;
}

struct bytes http_target_path(struct bytes target)
{
    return bytes_cut(&target, '?');
}

struct bytes http_target_query(struct bytes target)
{
    bytes_cut(&target, '?');
    return target;
}

struct bytes http_query_value(struct bytes query, const char *name)
{
    while (query.size) {
        struct bytes parameter = bytes_cut(&query, '&');
        if (bytes_are(bytes_cut(&parameter, '='), name))
            return parameter;
    }
    return (struct bytes){0};
}

void http_put_unescaped(struct buffer *out, struct bytes text)
{
    uint8_t *to = buffer_reserve(out, text.size);
    for (size_t i = 0; i < text.size; i++) {
        const int high =
            text.data[i] == '%' && i + 2 < text.size ? hex_digit_value(text.data[i + 1]) : -1;
        const int low = high >= 0 ? hex_digit_value(text.data[i + 2]) : -1;
        if (low >= 0) {
            *to++ = (uint8_t)(high << 4 | low);
            i += 2;
        } else {
            *to++ = text.data[i];
        }
    }
    out->size = (size_t)(to - out->data);
}

void http_put_escaped(struct buffer *out, struct bytes text, const char *keep)
{
    static const char digits[] = "0123456789ABCDEF";
    for (size_t i = 0; i < text.size; i++) {
        const uint8_t c = text.data[i];
        if (is_alphanumeric(c) || byte_is_one_of(c, "-._~!$&'()*+,;=:@") ||
            byte_is_one_of(c, keep)) {
            put_u8(out, c);
        } else {
            const char escape[] = {'%', digits[c >> 4], digits[c & 15]};
            put_bytes(out, bytes_of(escape, sizeof escape));
        }
    }
}
