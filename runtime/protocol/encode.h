/* The encoders of runtime/protocol/flow.h that the flow inlines. Each of its deliveries has a
 * constant type, so only that type's fields are ever built. */
#ifndef KEEL_RUNTIME_PROTOCOL_ENCODE_H
#define KEEL_RUNTIME_PROTOCOL_ENCODE_H

#include "runtime/protocol/flow.h"

/* Of all the numbers and sizes in a record, or in the head of a delivery. */
enum { NUMBERS_BYTES_MAX = 20 * VARINT_BYTES_MAX };

/* A target is: varint kind, blob type, and for an actor blob id. */
HOT uint8_t *store_target(uint8_t *at, const struct flow_target *target)
{
    at = store_blob(store_varint(at, target->kind), target->type);
    return target->kind == FLOW_ACTOR ? store_blob(at, target->id) : at;
}

HOT uint8_t *store_ticket(uint8_t *at, struct flow_ticket ticket)
{
    return store_varint(store_varint(at, ticket.request), ticket.dispatch);
}

/* A delivery's head is u8 type, varint size of the attributes that begin the payload, and then:
 *
 *   invoke   ticket, target, blob method, varints action, origin, flags, attempt, epoch, hold,
 *            blob note, and unless both are 0, varints version and step, and then unless both
 *            are 0, varints outer and first_request
 *   answer   varints sequence, outcome, added, removed, and unless they are 0, flags
 *   preempt  ticket
 *   hasten   ticket
 *   revoke   ticket
 *   adopt    target
 *   roster   varint epoch, blob members */
HOT void put_delivery(struct buffer *head, const struct flow_delivery *delivery)
{
    const size_t room = NUMBERS_BYTES_MAX + delivery->target.type.size + delivery->target.id.size +
                        delivery->method.size + delivery->note.size + delivery->members.size;
    uint8_t *at = buffer_reserve(head, room);
    *at = (uint8_t)delivery->type;
    at = store_varint(at + 1, delivery->message.attributes.size);
    switch (delivery->type) {
    case FLOW_INVOKE:
        at = store_ticket(at, delivery->ticket);
        at = store_target(at, &delivery->target);
        at = store_blob(at, delivery->method);
        at = store_varint(at, delivery->action);
        at = store_varint(at, delivery->origin);
        at = store_varint(at, delivery->flags);
        at = store_varint(at, delivery->attempt);
        at = store_varint(at, delivery->epoch);
        at = store_varint(at, delivery->hold);
        at = store_blob(at, delivery->note);
        if (!delivery->version && !delivery->step)
            break;
        at = store_varint(store_varint(at, delivery->version), delivery->step);
        if (delivery->outer || delivery->first_request)
            at = store_varint(store_varint(at, delivery->outer), delivery->first_request);
        break;
    case FLOW_ANSWER:
        at = store_varint(at, delivery->sequence);
        at = store_varint(at, delivery->outcome);
        at = store_varint(at, delivery->added);
        at = store_varint(at, delivery->removed);
        if (delivery->flags)
            at = store_varint(at, delivery->flags);
        break;
    case FLOW_PREEMPT:
    case FLOW_HASTEN:
    case FLOW_REVOKE:
        at = store_ticket(at, delivery->ticket);
        break;
    case FLOW_ROSTER:
        at = store_blob(store_varint(at, delivery->epoch), delivery->members);
        break;
    case FLOW_ADOPT:
        at = store_target(at, &delivery->target);
        break;
    default:
        break;
    }
    buffer_end_at(head, at);
}

#endif
