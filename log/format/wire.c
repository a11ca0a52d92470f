#include "log/format/wire.h"

#include <errno.h>

#include "engine/base/reader.h"

enum { WIRE_MAGIC = 0x4c45454b, ERRNO_MAX = 4095 };

void wire_put_hello(struct buffer *body, enum wire_role role, struct bytes credentials)
{
    put_u32(body, WIRE_MAGIC);
    put_u16(body, WIRE_VERSION);
    put_u8(body, (uint8_t)role);
    put_blob(body, credentials);
}

int wire_take_hello(uint16_t type, struct bytes body, struct wire_hello *hello, struct error *error)
{
    struct reader reader = reader_of(body);
    const uint32_t magic = take_u32(&reader);
    const unsigned version = take_u16(&reader);
    if (type != WIRE_HELLO || magic != WIRE_MAGIC || reader.failed)
        return fail(error, -EPROTO, "the connection does not begin with Keel's greeting");
    if (version != WIRE_VERSION)
        return fail(error, -EPROTONOSUPPORT,
                    "the caller speaks protocol version %u and this node speaks version %d; "
                    "upgrade the older of the two",
                    version, WIRE_VERSION);

    const unsigned role = take_u8(&reader);
    hello->credentials = take_blob(&reader);
    hello->rest = take_rest(&reader);
    if (reader.failed || (role != WIRE_ROLE_PEER && role != WIRE_ROLE_CLIENT))
        return fail(error, -EPROTO, "the greeting is cut short or names an unknown role");
    hello->role = (enum wire_role)role;
    return 0;
}

void wire_put_refusal(struct buffer *body, const struct error *reason)
{
    CHECK(reason->code < 0);
    put_u32(body, (uint32_t)-reason->code);
    put_blob(body, bytes_of_text(reason->message));
}

int wire_take_refusal(struct bytes body, struct error *reason)
{
    struct reader reader = reader_of(body);
    const uint32_t code = take_u32(&reader);
    const struct bytes message = take_blob(&reader);
    if (reader.failed || code == 0 || code > ERRNO_MAX)
        return fail(reason, -EPROTO, "the node refused, in a way that cannot be read");
    return fail(reason, -(int)code, "%.*s", BYTES_ARGS(message));
}
