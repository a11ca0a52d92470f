/* The OrderManager: gives orders their ids, sees that each gets an outcome, and counts them.
 *
 *     counts         of live orders that are booked, in transit and spoilt
 *     map orders     by id: each live order, with status and spoilt
 *     map tickets    by correlation id, for good: the latest notice
 *
 * A pending order has a reminder too. Activation loads only the counts. */
#include "bench/shipping/actors/actors.h"

enum { LATEST_MAX = 10 };

static json_t *counts_of(struct step *step)
{
    const json_t *counts = entry(step, "counts");
    return counts ? copy_of(step, counts)
                  : make(step, "{s:i, s:i, s:i}", "booked", 0, "in transit", 0, "spoilt", 0);
}

static void note_latest(struct step *step, const char *kind, json_t *order)
{
    if (!field(step->memory, kind))
        json_object_set_new(step->memory, kind, json_array());
    json_t *latest = field(step->memory, kind);
    if (field_is(json_array_get(latest, 0), "id", text_of(order, "id")))
        return;
    json_array_insert(latest, 0, order);
    json_array_remove(latest, LATEST_MAX);
}

/* Stores the end of a booking, and returns the notice of it. */
static json_t *settle(struct step *step, json_t *order)
{
    const bool failed = field(order, "reason");
    json_t *notice = notice_of(step, order, failed ? "failed" : "booked");
    set_text(order, "status", "booked");
    change(step, "orders", text_of(order, "id"), failed ? NULL : order);
    change(step, "tickets", text_of(order, "correlation"), notice);
    return notice;
}

/* ---- Booking ---- */

/* 1. A resubmission only hears the latest notice again. */
static void book(struct step *step)
{
    json_t *order = step->argument;
    const char *correlation = text_of(order, "correlation");
    const json_t *ticket = fetch(step, "tickets", correlation);
    if (ticket) {
        tail_call(step, WEB_API, "notify", ticket);
        return;
    }
    json_object_set(order, "id", random_name(step));
    set_text(order, "status", "pending");
    change(step, "tickets", correlation, notice_of(step, order, "accepted"));
    change(step, "orders", text_of(order, "id"), order);
    remind(step, correlation, "time_out", field(order, "id"),
           (uint64_t)number_of(order, "timeout_ms"));
    tail_call(step, ORDER(text_of(order, "id")), "create", order);
}

/* The stored order, unless a timeout or its ship's departure has settled it. */
static json_t *take_pending(struct step *step, const char *id)
{
    json_t *order = fetch(step, "orders", id);
    if (!field_is(order, "status", "pending"))
        return NULL;
    cancel_reminder(step, text_of(order, "correlation"));
    return order;
}

/* 9 */
static void decided(struct step *step)
{
    json_t *order = take_pending(step, text_of(step->argument, "id")), *counts = counts_of(step);
    if (!order)
        return;
    if (field(step->argument, "reason")) {
        json_object_set(order, "reason", field(step->argument, "reason"));
    } else {
        add_number(counts, "booked", 1);
        change(step, NULL, "counts", counts);
        note_latest(step, "booked", order);
    }
    tail_call(step, WEB_API, "notify", settle(step, order));
}

static void time_out(struct step *step)
{
    json_t *order = take_pending(step, json_string_value(step->argument)),
           *counts = counts_of(step);
    if (!order)
        return;
    set_text(order, "reason", "timed out");
    add_number(counts, "spoilt", -json_is_true(field(order, "spoilt")));
    change(step, NULL, "counts", counts);
    tell(step, VOYAGE(text_of(order, "voyage")), "roll_back", order);
    tail_call(step, WEB_API, "notify", settle(step, order));
}

/* ---- Voyages ---- */

static void departed(struct step *step)
{
    json_t *counts = counts_of(step), *batch = take_batch(step, step->argument);
    for (size_t i = 0; i < json_array_size(batch); i++) {
        const char *id = json_string_value(json_array_get(batch, i));
        json_t *order = fetch(step, "orders", id);
        if (!order)
            continue;
        if (field_is(order, "status", "pending")) {
            /* The ship overtook step 9, which will find nothing to do. */
            cancel_reminder(step, text_of(order, "correlation"));
            tell(step, WEB_API, "notify", settle(step, order));
        } else {
            add_number(counts, "booked", -1);
        }
        add_number(counts, "in transit", 1);
        set_text(order, "status", "in transit");
        change(step, "orders", id, order);
        note_latest(step, "in transit", order);
    }
    change(step, NULL, "counts", counts);
    if (json_array_size(step->argument))
        continue_with(step, "departed", step->argument);
}

static void delivered(struct step *step)
{
    json_t *counts = counts_of(step);
    for (size_t i = 0; i < json_array_size(step->argument); i++) {
        const char *id = json_string_value(json_array_get(step->argument, i));
        const json_t *order = fetch(step, "orders", id);
        if (!order)
            continue;
        add_number(counts, "in transit", -1);
        add_number(counts, "spoilt", -json_is_true(field(order, "spoilt")));
        change(step, "orders", id, NULL);
    }
    change(step, NULL, "counts", counts);
}

static void spoilt(struct step *step)
{
    const char *id = json_string_value(step->argument);
    json_t *order = fetch(step, "orders", id), *counts = counts_of(step);
    if (!order || field(order, "spoilt"))
        return;
    json_object_set(order, "spoilt", json_true());
    add_number(counts, "spoilt", 1);
    note_latest(step, "spoilt", order);
    change(step, "orders", id, order);
    change(step, NULL, "counts", counts);
}

static void summary(struct step *step)
{
    reply(step, make(step, "{s:O, s:O}", "counts", counts_of(step), "latest", step->memory));
}

const struct behaviour order_manager_behaviour = {
    .name = "OrderManager",
    .pipelined = true,
    .handlers =
        (const struct handler[]){
            {"book", book},
            {"decided", decided},
            {"time_out", time_out},
            {"departed", departed},
            {"delivered", delivered},
            {"spoilt", spoilt},
            {"summary", summary},
            {0},
        },
};
