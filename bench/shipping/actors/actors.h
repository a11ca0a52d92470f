/* The seven actor types and the WebAPI. The numbers in their comments are the steps of the booking
 * chain, which docs/shipping.md walks through. An order travels along it as one object:
 *
 *     correlation, customer, product, quantity, voyage, reply    from the client
 *     origin, timeout_ms                                         from the WebAPI
 *     id                                                         from step 1
 *     containers                                                 from step 5
 *     reason                                                     from the step that refuses it */
#ifndef SHIPPING_ACTORS_H
#define SHIPPING_ACTORS_H

#include "bench/shipping/actors/containers.h"

extern const struct behaviour order_behaviour, voyage_behaviour, depot_behaviour;
extern const struct behaviour order_manager_behaviour, schedule_manager_behaviour,
    depot_manager_behaviour, anomaly_router_behaviour;
extern const struct behaviour web_api_behaviour;

static inline json_int_t containers_needed(const json_t *order)
{
    return (number_of(order, "quantity") + UNITS_PER_CONTAINER - 1) / UNITS_PER_CONTAINER;
}

/* What the client hears. */
static inline json_t *notice_of(struct step *step, const json_t *order, const char *outcome)
{
    return make(step, "{s:s, s:s, s:s, s:s, s:O*}", "correlation", text_of(order, "correlation"),
                "id", text_of(order, "id"), "reply", text_of(order, "reply"), "outcome", outcome,
                "reason", field(order, "reason"));
}

#endif
