/* The WebAPI: a service without state, through which clients reach the actors and hear back. */
#include "bench/shipping/actors/actors.h"

enum { TEXT_CHARACTERS_MAX = 200, QUANTITY_MAX = 1000000000 };

static size_t count_characters(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += ((unsigned char)*text & 0xc0) != 0x80; /* JSON's strings are valid UTF-8. */
    return count;
}

static void copy_text(struct step *step, json_t *order, const char *key)
{
    const char *text = text_of(step->argument, key);
    if (!*text || count_characters(text) > TEXT_CHARACTERS_MAX)
        refuse(step, "an order needs a %s of 1 to %d characters", key, TEXT_CHARACTERS_MAX);
    set_text(order, key, text);
}

static void submit(struct step *step)
{
    static const char *const texts[] = {"correlation", "customer", "product",
                                        "voyage",      "reply",    NULL};
    const json_int_t quantity = number_of(step->argument, "quantity");
    json_t *order = make(step, "{s:I}", "quantity", quantity);
    for (const char *const *key = texts; *key; key++)
        copy_text(step, order, *key);
    if (quantity < 1 || quantity > QUANTITY_MAX)
        refuse(step, "an order needs a whole quantity from 1 to %d", QUANTITY_MAX);

    const json_t *voyage = call(step, SCHEDULE_MANAGER, "describe", field(order, "voyage"));
    if (!voyage)
        refuse(step, "the schedule has no such voyage; search for one");
    json_object_set(order, "origin", field(voyage, "origin"));
    json_object_set(order, "timeout_ms", field(voyage, "timeout_ms"));
    tell(step, ORDER_MANAGER, "book", order);
}

/* 3a and 9a */
static void notify(struct step *step)
{
    tell(step, keel_service(text_of(step->argument, "reply")), "notice", step->argument);
}

static void ask_schedule(struct step *step)
{
    tail_call(step, SCHEDULE_MANAGER, keel_method_name(step->self), step->argument);
}

static void overview(struct step *step)
{
    json_t *schedule = call(step, SCHEDULE_MANAGER, "summary", NULL);
    json_t *orders = call(step, ORDER_MANAGER, "summary", NULL);
    json_t *containers = call(step, DEPOT_MANAGER, "summary", NULL);
    reply(step, make(step, "{s:O, s:O, s:O}", "schedule", schedule, "orders", orders, "containers",
                     containers));
}

const struct behaviour web_api_behaviour = {
    .name = "WebAPI",
    .service = true,
    .handlers =
        (const struct handler[]){
            {"submit", submit},
            {"notify", notify},
            {"overview", overview},
            {"found", ask_schedule},
            {"advance", ask_schedule},
            {"date", ask_schedule},
            {"describe", ask_schedule},
            {"routes", ask_schedule},
            {"voyages", ask_schedule},
            {"active", ask_schedule},
            {0},
        },
};
