/* An Order: one per order, from its booking to its delivery or cancellation.
 *
 *     order    the order, with `status`: pending, booked or in transit
 *
 * Step 2 is the first message that it gets. So whatever finds no entry is late, and stores none. */
#include "bench/shipping/actors/actors.h"

static void store(struct step *step, const json_t *order, const char *status)
{
    json_t *stored = copy_of(step, order);
    set_text(stored, "status", status);
    json_object_del(stored, "containers"); /* The voyage's to know: it may replace some. */
    change(step, NULL, "order", stored);
}

static void forget(struct step *step)
{
    change(step, NULL, "order", NULL);
    if (step->status == 0)
        check(step, keel_delete(step->self, keel_self(step->self)));
}

/* 2 */
static void create(struct step *step)
{
    store(step, step->argument, "pending");
    call(step, ORDER(step->id), "accept", step->argument);
    tail_call(step, VOYAGE(text_of(step->argument, "voyage")), "reserve", step->argument);
}

/* 3. It re-enters step 2, whose changes a crash would take away, so it relies on its argument. */
static void accept_order(struct step *step)
{
    tail_call(step, WEB_API, "notify", notice_of(step, step->argument, "accepted"));
}

/* 8 */
static void decided(struct step *step)
{
    if (!field_is(entry(step, "order"), "status", "pending"))
        return;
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
            {"accept", accept_order},
            {"decided", decided},
            {"departed", departed},
            {"delivered", forget},
            {"cancelled", forget},
            {"anomaly", anomaly},
            {0},
        },
};
