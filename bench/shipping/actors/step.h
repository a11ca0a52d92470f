/* One run of a method, which is atomic: keel/actor.h with JSON for bytes.
 *
 * A step owns every value that these functions return, until it ends, and they only borrow what
 * they are given. Its first failure sticks: later functions do nothing, and the method fails. */
#ifndef SHIPPING_STEP_H
#define SHIPPING_STEP_H

#include "bench/shipping/common/names.h"
#include "bench/shipping/common/values.h"

struct step {
    struct keel *self;
    const char *id; /* The actor's. */
    json_t *argument;

    /* The actor's plain entries, loaded at activation and kept up by change(). What grows
     * with the business goes in named maps instead, which are read an entry at a time. */
    json_t *entries;
    json_t *memory; /* Lasts as long as the instance, and is not stored. */

    json_t *kept;
    int status;
    bool refused;
};

struct handler {
    const char *name;
    void (*run)(struct step *step);
};

/* An actor type, or a service. */
struct behaviour {
    const char *name;
    const struct handler *handlers; /* Ends with a null name. */
    void (*activate)(struct step *step);
    bool service, pipelined;
};

struct keel_type type_of(const struct behaviour *behaviour);

/* ---- Values ---- */

json_t *keep(struct step *step, json_t *value);           /* Takes the reference. */
json_t *make(struct step *step, const char *format, ...); /* As json_pack(). */
json_t *copy_of(struct step *step, const json_t *value);  /* To change without harm. */
const char *key_of(struct step *step, const char *kind, const char *id); /* "kind/id" */

/* A commit holds at most 1,024 tells and reminders. So a method that sends some for each element of
 * an array takes a batch off its front, and leaves the rest to a tail call. */
json_t *take_batch(struct step *step, json_t *array);

/* Both differ from one attempt to the next. */
uint64_t random_bits(void);
json_t *random_name(struct step *step);

/* ---- Messages ---- */

json_t *call(struct step *step, struct keel_ref target, const char *method, const json_t *argument);
void tell(struct step *step, struct keel_ref target, const char *method, const json_t *argument);

/* Each sets how the method ends. */
void tail_call(struct step *step, struct keel_ref target, const char *method,
               const json_t *argument);
void continue_with(struct step *step, const char *method,
                   const json_t *argument); /* Keeps the lock. */
void reply(struct step *step, const json_t *result);
__attribute__((format(printf, 2, 3))) void refuse(struct step *step, const char *format, ...);

/* Notes the result of a function of keel/actor.h. Returns whether the step is still sound. */
bool check(struct step *step, int status);

/* Sets a periodic reminder on the step's own actor. */
void remind(struct step *step, const char *name, const char *method, const json_t *argument,
            uint64_t period_ms);
void cancel_reminder(struct step *step, const char *name);

/* ---- State ---- */

json_t *entry(const struct step *step, const char *key); /* Not to be changed. Null: none. */
json_t *fetch(struct step *step, const char *map, const char *key);
json_t *fetch_map(struct step *step, const char *map);

/* A null `map` is the plain entries; a null `value` removes. */
void change(struct step *step, const char *map, const char *key, const json_t *value);

#endif
