/* The probe that fills actors' state with random values of 4 KiB, and reads them back. It obeys
 *
 *   write COUNT ROUND   sets that many keys, one in each update, in an order that depends on the
 *                       round; prints the nanoseconds that it took
 *   read COUNT ROUND    gets random ones of that many keys, one at a time, and checks that they are
 *                       that round's; prints the nanoseconds of each
 */
#include <inttypes.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench/probes/echo.h"
#include "bench/probes/probe.h"
#include "engine/base/random.h"

enum { VALUE_WORDS = 512, KEYS_PER_ACTOR = 1000, WRITERS = 128, READS = 500 };

struct value {
    uint64_t words[VALUE_WORDS];
};

static struct keel *keel;
static uint64_t key_count, round_number;
static _Atomic uint64_t written;
static sem_t finished;

static void make_value(struct value *value, uint64_t key)
{
    struct random random = {key << 8 | round_number};
    for (size_t i = 0; i < VALUE_WORDS; i++)
        value->words[i] = random_next(&random);
}

/* A prime above any count, so each round's stride reaches every key. */
static uint64_t key_at(uint64_t index)
{
    uint64_t stride = 1;
    for (uint64_t i = 0; i < round_number; i++)
        stride = stride * 2147483647 % key_count;
    return index * stride % key_count;
}

static void write_some(struct keel *self, void *unused)
{
    for (uint64_t index; (index = written++) < key_count;) {
        const uint64_t key = key_at(index);
        const struct echo_id actor = echo_id(key / KEYS_PER_ACTOR), name = echo_id(key);
        struct value value;
        make_value(&value, key);
        const struct keel_change change = {.key = name.text,
                                           .value = keel_data(&value, sizeof value)};
        if (keel_state_update(self, keel_actor("Values", actor.text), &change, 1, 0) < 0)
            probe_fail("%s", keel_error());
    }
    sem_post(&finished);
}

static void write_all(uint64_t count, uint64_t round)
{
    key_count = count;
    round_number = round;
    written = 0;
    const uint64_t start = probe_now();
    for (size_t i = 0; i < WRITERS; i++)
        keel_spawn(keel, write_some, NULL);
    for (size_t i = 0; i < WRITERS; i++)
        while (sem_wait(&finished) < 0)
            continue;
    printf("%" PRIu64, probe_now() - start);
}

static void read_some(uint64_t count, uint64_t round)
{
    struct random random = {probe_now()};
    round_number = round;
    for (size_t i = 0; i < READS; i++) {
        const uint64_t key = random_below(&random, count);
        const struct echo_id actor = echo_id(key / KEYS_PER_ACTOR), name = echo_id(key);
        struct keel_bytes got;
        const uint64_t start = probe_now();
        if (keel_state_get(keel, keel_actor("Values", actor.text), NULL, name.text, &got) < 0)
            probe_fail("%s", keel_error());
        printf("%" PRIu64 " ", probe_now() - start);
        struct value value;
        make_value(&value, key);
        if (got.size != sizeof value || memcmp(got.data, &value, sizeof value) != 0)
            probe_fail("key %s has another value than was written", name.text);
        keel_free(&got);
    }
}

int main(void)
{
    static const struct probe_command commands[] = {{"write", write_all}, {"read", read_some}, {0}};
    sem_init(&finished, 0, 0);
    keel = echo_join(false, (char *[]){NULL});
    probe_serve(NULL, commands);
    keel_close(keel);
    return EXIT_SUCCESS;
}
