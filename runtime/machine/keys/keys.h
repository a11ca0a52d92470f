/* Idempotency keys that have their results, for the flow and the topics alike. They are pure.
 *
 * A key belongs to an application and to a scope within it, which is its calls or one topic. It is
 * kept for the application's whole lifetime of keys: when memory is short a new one is refused, and
 * none is forgotten early. There can be very many, so they are packed. */
#ifndef KEEL_RUNTIME_MACHINE_KEYS_KEYS_H
#define KEEL_RUNTIME_MACHINE_KEYS_KEYS_H

#include "log/service/machine.h"

#define KEYS_LIFETIME_DEFAULT (24 * 3600 * SECOND)

enum { KEYS_SECTION = SNAPSHOT_MACHINE + 32 }; /* Of a snapshot. It is stored. */
enum { KEYS_OF_CALLS = 0 };                    /* A scope. The others are topics' incarnations. */

struct keys;

struct key_name {
    struct bytes application;
    uint64_t scope;
    struct bytes text;
};

struct key_result {
    struct excerpt excerpt; /* Its record is kept for as long as the key is. */
    uint64_t numbers[2];
};

struct keys_usage {
    uint64_t count;
    uint64_t memory; /* Towards the budget. */
};

/* Borrows the machine, whose count of memory it adds to. No behaviour depends on the seed. */
struct keys *keys_open(struct machine *machine, uint64_t hash_seed);
void keys_close(struct keys *keys);

bool keys_find(const struct keys *keys, const struct key_name *name, struct key_result *result);

/* The key must be new. Its lifetime begins at the steady time `now`. */
void keys_add(struct keys *keys, const struct key_name *name, const struct key_result *result,
              uint64_t now);

/* The most that keys_add() would add to the count of memory. */
uint64_t keys_cost(const struct key_name *name);

/* A lifetime holds for the keys that the application has already, too. */
uint64_t keys_lifetime(const struct keys *keys, struct bytes application);
void keys_set_lifetime(struct keys *keys, struct bytes application, uint64_t lifetime);

/* The first also restores the default lifetime. */
void keys_forget_application(struct keys *keys, struct bytes application);
void keys_forget_scope(struct keys *keys, uint64_t number);

struct keys_usage keys_usage(const struct keys *keys);
struct keys_usage keys_usage_of(const struct keys *keys, struct bytes application);

/* Names each application that has keys or a lifetime of its own. */
void keys_list_applications(const struct keys *keys,
                            void (*found)(void *context, struct bytes application), void *context);

/* ---- Their share of struct machine_ops. Times are steady. ---- */

uint64_t keys_deadline(const struct keys *keys);
void keys_expire(struct keys *keys, uint64_t now);
void keys_save_begin(struct keys *keys, struct snapshot *snapshot);
bool keys_save_step(struct keys *keys, size_t budget_bytes);
void keys_reset(struct keys *keys);
int keys_load(struct keys *keys, struct bytes item, struct error *error);

#endif
