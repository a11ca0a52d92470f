/* Deliveries whose payload a salvage gave up. encode.h has the layout of their heads. */
#include "runtime/protocol/flow.h"

/* A flag would not do for an invocation: a member of release 1 would ignore it, and run the method
 * without its arguments. */
void flow_put_lost_delivery(struct buffer *out, struct bytes head)
{
    struct reader reader = reader_of(head);
    const enum flow_delivery_type type = take_u8(&reader);
    take_varint(&reader); /* The size of the attributes. */
    if (type == FLOW_ANSWER) {
        const uint64_t sequence = take_varint(&reader);
        flow_put_delivery(out, &(struct flow_delivery){.type = FLOW_ANSWER,
                                                       .sequence = sequence,
                                                       .outcome = FLOW_LOST});
        return;
    }
    CHECK(type == FLOW_INVOKE);
    put_u8(out, FLOW_INVOKE_LOST);
    put_varint(out, 0);
    put_bytes(out, take_rest(&reader));
}
