#include "engine/io/address.h"

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <strings.h>

#include "engine/base/text.h"

enum { QUOTED_BYTES_MAX = 300, LOOPBACK_NETWORK = 127 };

static bool parse_port(struct bytes text, uint16_t *port)
{
    uint64_t value;
    if (!bytes_to_decimal(text, &value) || value > UINT16_MAX)
        return false;
    *port = (uint16_t)value;
    return true;
}

static bool is_name(struct bytes text)
{
    for (size_t i = 0; i < text.size; i++) {
        const uint8_t c = text.data[i];
        const bool letter = (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
        if (!letter && !byte_is_one_of(c, "0123456789.-_"))
            return false;
    }
    return text.size > 0;
}

/* Allows a zone, as in fe80::1%eth0. */
static bool parse_ipv6(const char *host, struct in6_addr *value)
{
    char numeric[INET6_ADDRSTRLEN] = {0};
    const size_t size = strcspn(host, "%");
    if (size >= sizeof numeric || (host[size] && !is_name(bytes_of_text(host + size + 1))))
        return false;
    memcpy(numeric, host, size);
    return inet_pton(AF_INET6, numeric, value) == 1;
}

/* Returns what is wrong with the text, or null. */
static const char *parse(struct bytes text, struct address *address)
{
    if (text.size == 0)
        return "it is empty";
    if (memmem(text.data, text.size, "://", 3))
        return "it starts with a scheme";
    const uint8_t *colon = memrchr(text.data, ':', text.size);
    if (!colon || text.data[text.size - 1] == ']')
        return "it has no port";

    struct bytes host = bytes_of(text.data, (size_t)(colon - text.data));
    if (!parse_port(bytes_after(text, host.size + 1), &address->port))
        return "its port is not a number from 0 to 65535";
    const bool bracketed = host.size >= 2 && host.data[0] == '[' && host.data[host.size - 1] == ']';
    if (bracketed)
        host = bytes_slice(host, 1, host.size - 2);
    if (host.size == 0)
        return "it has no host";
    if (host.size >= ADDRESS_HOST_MAX)
        return "its host is longer than 255 bytes";
    bytes_copy(address->host, host);

    struct in6_addr unused;
    if (bracketed)
        return parse_ipv6(address->host, &unused) ? NULL : "its brackets hold no IPv6 address";
    if (strchr(address->host, ':'))
        return "it has several colons outside brackets";
    return is_name(host) ? NULL : "its host has a character that no host name has";
}

int address_parse(const char *text, struct address *address, struct error *error)
{
    *address = (struct address){0};
    const char *problem = parse(bytes_trim(bytes_of_text(text), " \t\r\n"), address);
    if (!problem)
        return 0;
    return fail(error, -EINVAL,
                "\"%.*s\" is not an address: %s; write HOST:PORT or [IPV6]:PORT, such as "
                "127.0.0.1:7400",
                QUOTED_BYTES_MAX, text ? text : "", problem);
}

const char *address_format(const struct address *address, char text[ADDRESS_TEXT_MAX])
{
    (void)snprintf(text, ADDRESS_TEXT_MAX, strchr(address->host, ':') ? "[%s]:%u" : "%s:%u",
                   address->host, address->port);
    return text;
}

bool address_is_loopback(const struct address *address)
{
    uint8_t four[4];
    struct in6_addr six;
    if (inet_pton(AF_INET, address->host, four) == 1)
        return four[0] == LOOPBACK_NETWORK;
    if (parse_ipv6(address->host, &six))
        return IN6_IS_ADDR_LOOPBACK(&six) ||
               (IN6_IS_ADDR_V4MAPPED(&six) && six.s6_addr[12] == LOOPBACK_NETWORK);
    return strcasecmp(address->host, "localhost") == 0;
}
