/* An Order: one per order, from its booking to its delivery or cancellation.
 *
 *     order    the order, with `status`: pending, booked or in transit
 *
 * Step 4 is the first message that it gets. So whatever finds no entry is late, and stores none. */
#include "bench/shipping/actors/actors.h"

static void store(struct step *step, const json_t *order, const char *status)
{
    json_t *stored = copy_of(step, order);
    set_text(stored, "status", status);
    json_object_del(stored, "containers"); /* The voyage's to know: it may replace some. */
    change(step, NULL, "order", stored);
    write_changes(step);
}

static void forget(struct step *step)
{
    change(step, NULL, "order", NULL);
    write_changes(step);
    if (step->status == 0)
        check(step, keel_delete(step->self, keel_self(step->self)));
}

/* 4 */
static void create(struct step *step)
{
    store(step, step->argument, "pending");
    tail_call(step, VOYAGE(text_of(step->argument, "voyage")), "reserve", step->argument);
}

/* 13. The test is apart from the write, which would make a retry fail it and end the chain. */
static void decided(struct step *step)
{
    if (field_is(entry(step, "order"), "status", "pending"))
        continue_with(step, "store_decision", step->argument);
}

/* 14 */
static void store_decision(struct step *step)
{
    if (field(step->argument, "reason"))
        forget(step);
    else
        store(step, step->argument, "booked");
    tail_call(step, ORDER_MANAGER, "decided", step->argument);
}

static void departed(struct step *step)
{
    if (entry(step, "order"))
        store(step, entry(step, "order"), "in transit");
}

static void anomaly(struct step *step)
{
    const json_t *order = entry(step, "order");
    if (!order)
        return;
    set_text(step->argument, "order", step->id);
    tail_call(step, VOYAGE(text_of(order, "voyage")), "replace", step->argument);
}

const struct behaviour order_behaviour = {
    .name = "Order",
    .handlers =
        (const struct handler[]){
            {"create", create},
            {"decided", decided},
            {"store_decision", store_decision},
            {"departed", departed},
            {"delivered", forget},
            {"cancelled", forget},
            {"anomaly", anomaly},
            {0},
        },
};
