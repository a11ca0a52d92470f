/* A command is a line, "TAG NAME ARGUMENT", with a number for its tag and JSON for its argument.
 * Its answer is the event {"event": "answer", "tag": TAG}, with `result` or `error`. */
#include <stdio.h>

#include "bench/shipping/simulators/simulators.h"

static const struct knob_range {
    const char *name;
    json_int_t initial, least, most;
} ranges[KNOB_COUNT] = {
    [DAY_MS] = {"day_ms", 0, 0, 3600000},
    [FILL_PERCENT] = {"fill_percent", 75, 0, 95},
    [WINDOW_DAYS] = {"window_days", 7, 1, 56},
    [UPDATES] = {"updates", 3, 1, 30},
    [FLOOD] = {"flood", 0, 0, 4096},
    [ANOMALY_RATE] = {"anomaly_rate", 4, 0, 500},
    [ANOMALY_BATCHES] = {"anomaly_batches", 10, 1, 30},
};

void set_default_knobs(struct world *world)
{
    for (int i = 0; i < KNOB_COUNT; i++)
        world->knobs[i] = ranges[i].initial;
}

static void answer(json_int_t tag, const char *kind, json_t *value)
{
    record(json_pack("{s:s, s:I, s:o?}", "event", "answer", "tag", tag, kind, value));
}

/* Releases the lock, and lets the simulators see what changed under it. */
static void announce(struct world *world)
{
    pthread_cond_broadcast(&world->changed);
    pthread_cond_broadcast(&world->order_ended);
    pthread_mutex_unlock(&world->lock);
}

/* Sets those that are given, all or none, and answers with all. */
static void turn_knobs(struct world *world, json_int_t tag, json_t *given)
{
    size_t known = 0;
    for (const struct knob_range *range = ranges; range < ranges + KNOB_COUNT; range++) {
        const json_t *value = field(given, range->name);
        known += value != NULL;
        if (value && (!json_is_integer(value) || json_integer_value(value) < range->least ||
                      json_integer_value(value) > range->most)) {
            answer(tag, "error",
                   json_sprintf("%s is a whole number from %lld to %lld", range->name, range->least,
                                range->most));
            return;
        }
    }
    if (known < json_object_size(given)) {
        answer(tag, "error", json_string("there is no such knob"));
        return;
    }
    json_t *all = json_object();
    pthread_mutex_lock(&world->lock);
    for (int i = 0; i < KNOB_COUNT; i++) {
        if (field(given, ranges[i].name))
            world->knobs[i] = number_of(given, ranges[i].name);
        set_number(all, ranges[i].name, world->knobs[i]);
    }
    announce(world);
    answer(tag, "result", all);
}

static void advance(struct world *world, json_int_t tag, json_t *argument)
{
    pthread_mutex_lock(&world->lock);
    world->days_asked++;
    announce(world);
    answer(tag, "result", NULL);
}

/* Answers once the ships have finished their day and the other simulators have stopped. */
static void rest(struct world *world, json_int_t tag, json_t *argument)
{
    pthread_mutex_lock(&world->lock);
    world->resting = true;
    announce(world);
    pthread_mutex_lock(&world->lock);
    while (world->busy || world->days_asked)
        pthread_cond_wait(&world->changed, &world->lock);
    pthread_mutex_unlock(&world->lock);
    answer(tag, "result", NULL);
}

static void resume(struct world *world, json_int_t tag, json_t *argument)
{
    pthread_mutex_lock(&world->lock);
    world->resting = false;
    announce(world);
    answer(tag, "result", NULL);
}

static void order(struct world *world, json_int_t tag, json_t *given)
{
    submit_order(world, json_is_object(given) ? json_deep_copy(given) : json_object());
    answer(tag, "result", NULL);
}

static void anomaly(struct world *world, json_int_t tag, json_t *container)
{
    pthread_mutex_lock(&world->lock);
    const json_int_t today = world->today;
    pthread_mutex_unlock(&world->lock);
    break_container(world, json_integer_value(container), today);
    answer(tag, "result", NULL);
}

static void relayed(void *context, int status, struct keel_bytes result)
{
    json_int_t *tag = context;
    if (status < 0)
        answer(*tag, "error", json_string(result.data));
    else
        answer(*tag, "result", decode(result));
    free(tag);
}

static struct keel_ref target_of(const json_t *message)
{
    return (struct keel_ref){text_of(message, "type"), json_string_value(field(message, "id"))};
}

/* Calls {type, id, method, argument}, and takes other commands meanwhile. */
static void relay(struct world *world, json_int_t tag, json_t *message)
{
    json_int_t *context = allocated(malloc(sizeof *context));
    *context = tag;
    char *text = encode(field(message, "argument"));
    keel_call_async(world->keel, target_of(message), text_of(message, "method"), keel_text(text),
                    NULL, relayed, context);
    free(text);
}

static int take_entry(void *object, const char *key, struct keel_bytes value)
{
    json_object_set_new(object, key, decode(value));
    return 0;
}

/* Reads each {type, id, map} of a list from the store, without waking its actor. */
static void read_state(struct world *world, json_int_t tag, json_t *places)
{
    json_t *maps = json_array();
    for (size_t i = 0; i < json_array_size(places); i++) {
        const json_t *place = json_array_get(places, i);
        json_t *map = json_object();
        json_array_append_new(maps, map);
        if (keel_state_scan(world->keel, target_of(place), json_string_value(field(place, "map")),
                            NULL, take_entry, map) < 0) {
            json_decref(maps);
            answer(tag, "error", json_string(keel_error()));
            return;
        }
    }
    answer(tag, "result", maps);
}

static const struct command {
    const char *name;
    void (*run)(struct world *world, json_int_t tag, json_t *argument);
} commands[] = {
    {"knobs", turn_knobs}, {"advance", advance}, {"rest", rest},
    {"resume", resume},    {"order", order},     {"anomaly", anomaly},
    {"call", relay},       {"read", read_state}, {0},
};

static void obey(struct world *world, char *line)
{
    char *rest;
    const json_int_t tag = strtoll(line, &rest, 10);
    rest += *rest == ' ';
    const char *name = strsep(&rest, " ");
    const struct command *command = commands;
    while (command->name && strcmp(command->name, name) != 0)
        command++;
    json_t *argument = rest ? decode(keel_text(rest)) : NULL;
    if (!command->name)
        answer(tag, "error", json_string("there is no such command"));
    else if (!argument)
        answer(tag, "error", json_string("send JSON, with text in Unicode and numbers of 63 bits"));
    else
        command->run(world, tag, argument);
    json_decref(argument);
}

void obey_commands(struct world *world)
{
    char *line = NULL;
    for (size_t capacity = 0; getline(&line, &capacity, stdin) > 0;)
        obey(world, line);
    free(line);
}
