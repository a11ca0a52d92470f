/* The simulators: a thread each for ships, orders and anomalies, in a process that is never killed.
 * What they do and hear goes to standard output, as one JSON object a line, with `event` and `at`
 * (nanoseconds since 1970). Those are the records that the checker works from. */
#ifndef SHIPPING_SIMULATORS_H
#define SHIPPING_SIMULATORS_H

#include <pthread.h>

#include "bench/shipping/common/names.h"
#include "bench/shipping/common/values.h"

enum knob {
    DAY_MS,          /* 0: a day passes only on command. */
    FILL_PERCENT,    /* How full to book the ships. */
    WINDOW_DAYS,     /* How many days' departures take orders. */
    UPDATES,         /* A voyage's daily quota comes in twice as many orders. */
    FLOOD,           /* Keeps so many one-container orders in flight, and places no others. */
    ANOMALY_RATE,    /* Per 10,000 containers and day. */
    ANOMALY_BATCHES, /* Per day. */
    KNOB_COUNT,
};

struct world {
    struct keel *keel;
    uint32_t seed;
    json_int_t inventory;

    pthread_mutex_t lock; /* Over all that follows. Never held while talking to the cluster. */
    pthread_cond_t changed, order_ended;
    json_int_t knobs[KNOB_COUNT];
    json_int_t today;
    json_int_t days_asked; /* By command, and not yet begun. */
    bool resting;          /* Nothing new starts. */
    int busy;              /* Simulators that are in the middle of a day. */
    json_t *in_flight;     /* The correlation ids of orders without an outcome. */
    json_int_t orders;     /* Submitted so far. */
};

/* ---- world.c ---- */

int64_t now_ns(void); /* Monotonic. */

/* Prints an event, and releases it. */
void record(json_t *event);

/* These take the argument's reference, and end the process if they fail. */
json_t *ask(struct world *world, struct keel_ref target, const char *method, json_t *argument);
void post(struct world *world, struct keel_ref target, const char *method, json_t *argument);

/* With the lock held. Waits once, until `condition` is signalled or the deadline has passed. */
void wait_until(struct world *world, pthread_cond_t *condition, int64_t deadline_ns);

/* A day's work, for a simulator that follows the ships'. */
struct day {
    json_int_t number;
    json_int_t knobs[KNOB_COUNT];
    int64_t start_ns, length_ns;
    unsigned short
        random[3]; /* For erand48(): depends on the seed, the day and the stream alone. */
};

/* With the lock held. The simulator counts as busy until day_end(). */
void day_begin(struct world *world, struct day *day, unsigned short stream);
void day_end(struct world *world);

/* With the lock held. When that share of the day is over, at the length that days have now. */
int64_t day_moment(const struct world *world, const struct day *day, double share);

/* Without the lock. Waits for that moment. Returns false if the world rests first, or if the next
 * day begins or is asked for. */
bool pause_until(struct world *world, const struct day *day, double share);

/* ---- The simulators ---- */

/* Threads, whose context is the world. */
void *simulate_ships(void *context);
void *simulate_orders(void *context);
void *simulate_anomalies(void *context);

/* Takes the reference. Makes up a correlation id if the order has none. */
void submit_order(struct world *world, json_t *order);
void end_order(struct world *world, const char *correlation);

void break_container(struct world *world, json_int_t container, json_int_t day);

/* Obeys the commands on standard input, until it ends. */
void obey_commands(struct world *world);
void set_default_knobs(struct world *world);

#endif
