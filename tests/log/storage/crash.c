/* Crashes at every step of every change that a store makes (L1, L3, L6, L8, L9), and at random. */
#include <stdlib.h>

#include "tests/log/storage/subject.h"

static const enum durability modes[] = {DURABILITY_SYNC, DURABILITY_REPLICATED};

static const struct keeping some_records = {.lone_every = 13, .ranged_every = 17};

static void start_up(struct subject *subject)
{
    if (subject_open(subject) == 0)
        subject_fill(subject, 2);
}

static void open_and_fill(struct subject *subject)
{
    assert_int_equal(subject_open(subject), 0);
    subject_fill(subject, 24);
}

static void fill_and_checkpoint(struct subject *subject)
{
    open_and_fill(subject);
    subject_checkpoint(subject);
    subject_fill(subject, 24);
}

static void leave_torn(struct subject *subject)
{
    open_and_fill(subject);
    subject_append(subject, 8);
    store_flush(subject->store);
    subject_cut_power(subject, LOSE_SOME);
}

static void leave_unsynced(struct subject *subject)
{
    open_and_fill(subject);
    subject_kill(subject);
}

static void recover_and_vouch(struct subject *subject)
{
    if (subject_open(subject) < 0 || !subject_well(subject))
        return;
    subject->last = subject->stored = subject->synced = store_stored(subject->store);
    subject_begin_term(subject);
    subject_fill(subject, 2);
}

static void roll(struct subject *subject)
{
    subject_fill(subject, 14);
    subject_await_synced(subject);
}

static void vote(struct subject *subject)
{
    subject_begin_term(subject);
    SUBJECT_AWAIT(subject, subject->saved_term == subject->term);
}

static void overwrite_suffix(struct subject *subject)
{
    subject_append(subject, 4);
    store_flush(subject->store);
    subject_append(subject, 2);
    subject_truncate(subject, 10);
    subject_fill(subject, 3);
    subject_await_synced(subject);
}

static void checkpoint_and_recycle(struct subject *subject)
{
    subject_append(subject, 2);
    subject_checkpoint(subject);
    subject_fill(subject, 8);
}

static void catch_up(struct subject *subject)
{
    struct subject *leader = subject_new(0, subject->options.durability, subject);
    leader->keeping = subject->keeping;
    open_and_fill(leader);
    subject_fill(leader, 40);
    subject_checkpoint(leader);
    subject_import(subject, leader);
    subject_fill(subject, 2);
    subject_free(leader);
}

static const struct story {
    const char *name;
    void (*prepare)(struct subject *subject); /* Optional. */
    void (*act)(struct subject *subject);
} stories[] = {
    {"founding", NULL, start_up},
    {"appending and rolling", open_and_fill, roll},
    {"voting", open_and_fill, vote},
    {"overwriting a suffix", open_and_fill, overwrite_suffix},
    {"checkpoint and trimming", fill_and_checkpoint, checkpoint_and_recycle},
    {"installing a snapshot", fill_and_checkpoint, catch_up},
    {"stopping", open_and_fill, subject_stop},
    {"recovering from a power cut", leave_torn, recover_and_vouch},
    {"recovering from a kill", leave_unsynced, recover_and_vouch},
};

static void reopen(struct subject *subject)
{
    subject_open(subject);
    assert_string_equal(subject->error.message, "");
    subject_verify(subject);
}

/* False once the story ends before the step that the trap waits for. */
static bool interrupt(const struct story *story, enum durability mode, const struct trap *trap)
{
    struct subject *subject = subject_new(trap->skip + 1, mode, NULL);
    subject->keeping = some_records;
    world_trace(subject->world, "%s, mode %d, step %u", story->name, mode, trap->skip);
    if (story->prepare)
        story->prepare(subject);
    disk_set_trap(subject->computer, trap);
    story->act(subject);
    const bool sprung = !disk_trap_armed(subject->computer);
    disk_set_trap(subject->computer, NULL);
    subject_kill(subject);

    /* Whatever recovery vouches for must then outlast a power cut (L8). */
    reopen(subject);
    subject_fill(subject, trap->skip % 2);
    subject_cut_power(subject, LOSE_ALL);
    reopen(subject);
    subject_free(subject);
    return sprung;
}

static void interrupt_every_step(enum trap_effect effect, enum loss loss)
{
    for (size_t i = 0; i < COUNT_OF(stories) * COUNT_OF(modes); i++) {
        struct trap trap = {.effect = effect, .loss = loss};
        while (interrupt(&stories[i / COUNT_OF(modes)], modes[i % COUNT_OF(modes)], &trap))
            trap.skip++;
        assert_true(trap.skip >= 2);
    }
}

static void l6_power_loss_at_every_step(void **state)
{
    interrupt_every_step(TRAP_POWER, LOSE_SOME);
}

static void l8_kill_at_every_step_and_then_power_loss(void **state)
{
    interrupt_every_step(TRAP_KILL, LOSE_NONE);
}

static void l4_io_error_at_every_step(void **state)
{
    interrupt_every_step(TRAP_ERROR, LOSE_NONE);
}

/* The end of the batch that holds a random position from the committed one on. */
static uint64_t some_batch_end(struct subject *subject)
{
    const uint64_t position =
        random_between(world_random(subject->world), subject->committed, subject->last);
    struct batch batch;
    if (position > subject->committed && store_cached(subject->store, position, &batch))
        return batch.last;
    return subject->last - subject->committed < 40 ? subject->committed : subject->last;
}

static void act_at_random(struct subject *subject)
{
    struct random *random = world_random(subject->world);
    const uint64_t choice = random_below(random, 100);
    if (choice < 55) {
        subject_append(subject, (unsigned)random_between(random, 1, choice == 0 ? 60 : 4));
        if (choice % 3 == 0)
            store_flush(subject->store);
    } else if (choice < 80) {
        world_run(subject->world, random_below(random, choice < 77 ? MILLISECOND : SECOND / 4));
    } else if (choice < 85) {
        subject_truncate(subject, some_batch_end(subject));
    } else if (choice < 95) {
        const uint64_t position = random_between(random, 1, subject->last + 1);
        const int status = subject_read(subject, position, false, NULL);
        if (status == -ENODATA)
            assert_true(position < store_first(subject->store) &&
                        position % some_records.lone_every);
        else if (status != 1)
            assert_int_equal(status, position > subject->last ? -ERANGE : 0);
    } else if (subject->last > 0 && !store_checkpoint_busy(subject->store)) {
        subject_begin_checkpoint(subject, choice % 2 ? NEVER : subject->last * 3 / 4);
    }
}

static void live_and_die(struct subject *subject)
{
    struct random *random = world_random(subject->world);
    const struct trap trap = {
        .effect = (enum trap_effect)random_below(random, 3),
        .skip = (unsigned)random_below(random, 200),
        .error = random_below(random, 2) ? -ENOSPC : -EIO,
    };
    reopen(subject);
    disk_set_trap(subject->computer, &trap);
    for (unsigned i = 0; i < 150 && subject_well(subject); i++)
        act_at_random(subject);
    if (subject_well(subject) && random_below(random, 2))
        subject_stop(subject);
    disk_set_trap(subject->computer, NULL);
    if (random_below(random, 2))
        subject_cut_power(subject, LOSE_SOME);
    else
        subject_kill(subject);
}

/* KEEL_SEEDS=N runs more of them. */
static void random_histories(void **state)
{
    const char *wanted = getenv("KEEL_SEEDS");
    const uint64_t seeds = wanted ? strtoull(wanted, NULL, 10) : 40;
    for (uint64_t seed = 1; seed <= seeds; seed++) {
        struct subject *subject = subject_new(seed, modes[seed % 2], NULL);
        world_trace(subject->world, "seed %llu", (unsigned long long)seed);
        subject->keeping = some_records;
        subject->options.segment_bytes <<= seed / 2 % 3;
        for (unsigned life = 0; life < 6; life++)
            live_and_die(subject);
        reopen(subject);
        subject_free(subject);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(l6_power_loss_at_every_step),
        cmocka_unit_test(l8_kill_at_every_step_and_then_power_loss),
        cmocka_unit_test(l4_io_error_at_every_step),
        cmocka_unit_test(random_histories),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
