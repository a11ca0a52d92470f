/* The clock, the order of turns and events, and the life of a process. */
#include "tests/sim/world/internal.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "engine/base/table.h"

#define CLOCK_AT_START (1000 * SECOND)
#define WALL_AT_START (1800000000 * SECOND)
#define TURN_GAP_MAX (20 * MICROSECOND)

enum { REPORTS_BYTES_MAX = 16 << 20 };

static void keep_report(void *context, enum report_level level, const char *message)
{
    struct world *world = context;
    if (world->reports.size < REPORTS_BYTES_MAX) {
        put_text(&world->reports, message);
        put_u8(&world->reports, '\n');
    }
    world_trace(world, "%s", message);
}

struct world *world_open(const struct world_options *options)
{
    struct world *world = NEW(struct world);
    world->options = *options;
    if (!options->network_delay)
        world->options.network_delay = 200 * MICROSECOND;
    if (!options->disk_delay)
        world->options.disk_delay = 200 * MICROSECOND;
    if (!options->window_bytes)
        world->options.window_bytes = 256 * KIB;
    world->window_bytes = world->options.window_bytes;
    world->now = CLOCK_AT_START;

    struct random seeds = {options->seed};
    world->chance.state = random_next(&seeds);
    world->users_chance.state = random_next(&seeds);

    const char *trace = getenv("KEEL_TRACE");
    world->trace_level = trace ? (int)strtol(trace, NULL, 10) : 0;
    report_configure(
        &(struct report_settings){.level = REPORT_DEBUG, .sink = keep_report, .context = world});
    return world;
}

void world_close(struct world *world)
{
    world->trace_level = 0;
    for (unsigned i = 0; i < world->computer_count; i++) {
        computer_kill(world->computers[i]);
        if (world->computers[i]->loop)
            loop_close(world->computers[i]->loop);
    }
    for (unsigned i = 0; i < world->computer_count; i++)
        network_free(world->computers[i]);
    for (unsigned i = 0; i < world->computer_count; i++) {
        disk_release(world->computers[i]->disk);
        free(world->computers[i]->name);
        free(world->computers[i]);
    }
    report_configure(&(struct report_settings){.level = REPORT_WARNING});
    heap_free(&world->events);
    buffer_free(&world->received);
    buffer_free(&world->reports);
    free(world);
}

/* ---- The back end ---- */

static void backend_close(struct backend *backend)
{
    computer_kill(computer_of(backend));
    computer_of(backend)->loop = NULL;
}

static uint64_t backend_clock(struct backend *backend)
{
    return computer_of(backend)->world->now;
}

static uint64_t backend_wall(struct backend *backend)
{
    return computer_wall(computer_of(backend));
}

static uint64_t backend_random(struct backend *backend)
{
    return random_next(&computer_of(backend)->chance);
}

static uint64_t backend_boot_id(struct backend *backend)
{
    return computer_of(backend)->boot_id;
}

static void backend_wait(struct backend *backend, uint64_t deadline)
{
}

static void backend_dispatch(struct backend *backend)
{
    struct computer *computer = computer_of(backend);
    const bool disk_first = world_chance(computer->world, 1, 2);
    if (disk_first)
        disk_dispatch(computer);
    network_dispatch(computer);
    if (!disk_first)
        disk_dispatch(computer);
}

static bool has_reports(const struct computer *computer)
{
    return !list_empty(&computer->ready) || !list_empty(&computer->completed);
}

static void backend_step(struct backend *backend, uint64_t now)
{
    computer_of(backend)->steps++;
}

static const struct backend_calls simulated = {
    .name = "simulated",
    .close = backend_close,
    .clock = backend_clock,
    .wall = backend_wall,
    .random = backend_random,
    .boot_id = backend_boot_id,
    .wait = backend_wait,
    .dispatch = backend_dispatch,
    .step = backend_step,
    .connect = network_connect,
    .receive = network_receive,
    .send = network_send,
    .shutdown = network_shutdown,
    .disconnect = network_disconnect,
    .listen = network_listen,
    .unlisten = network_unlisten,
    .file_submit = sim_disk_submit,
    .file_execute = sim_disk_execute,
    .file_settle = sim_disk_settle,
};

/* ---- Time ---- */

uint64_t world_now(const struct world *world)
{
    return world->now;
}

void world_schedule(struct world *world, struct event *event, uint64_t at)
{
    heap_set(&world->events, &event->entry, max_u64(at, world->now), ++world->stamp);
}

uint64_t world_delay(struct world *world, uint64_t longest)
{
    const uint64_t delay = random_between(&world->chance, longest / 10, longest);
    if (!world_chance(world, world->options.lag_per_mille, 1000))
        return delay;
    world->faults[FAULT_DELAY]++;
    return 100 * delay;
}

/* The computer whose turn comes first, and when. */
static uint64_t next_turn(const struct world *world, struct computer **first)
{
    uint64_t earliest = NEVER;
    for (unsigned i = 0; i < world->computer_count; i++) {
        struct computer *computer = world->computers[i];
        if (!computer->alive || computer->paused)
            continue;
        const uint64_t work_at = has_reports(computer) ? 0 : loop_next_work(computer->loop);
        const uint64_t at = max_u64(work_at, computer->free_at);
        if (at < earliest) {
            earliest = at;
            *first = computer;
        }
    }
    return max_u64(earliest, world->now);
}

static void take_turn(struct world *world, struct computer *computer)
{
    world_absorb(world, world->now + computer->index);
    /* The gap lets arrivals pile up into batches, and keeps a busy loop from stopping the clock. */
    computer->free_at = world->now + random_between(&world->chance, MICROSECOND, TURN_GAP_MAX);
    world->running = computer;
    loop_turn(computer->loop, 0);
    world->running = NULL;
}

bool world_step(struct world *world, uint64_t deadline)
{
    CHECK(!world->running);
    for (;;) {
        struct computer *computer = NULL;
        const uint64_t turn_at = next_turn(world, &computer);
        struct heap_entry *entry = heap_first(&world->events);
        if (entry && entry->key <= min_u64(turn_at, deadline)) {
            struct event *event = CONTAINER_OF(entry, struct event, entry);
            const uint64_t deaths = world->faults[FAULT_KILL] + world->faults[FAULT_POWER_LOSS];
            world->now = max_u64(world->now, entry->key);
            heap_remove(&world->events, entry);
            event->happen(event);
            /* A trap has sprung, which the caller may be waiting for. */
            if (deaths != world->faults[FAULT_KILL] + world->faults[FAULT_POWER_LOSS])
                return true;
        } else if (computer && turn_at <= deadline) {
            world->now = turn_at;
            take_turn(world, computer);
            return true;
        } else {
            if (deadline != NEVER)
                world->now = max_u64(world->now, deadline);
            return false;
        }
    }
}

void world_run(struct world *world, uint64_t duration)
{
    const uint64_t deadline = world->now + duration;
    while (world_step(world, deadline)) {
    }
}

void world_calm(struct world *world)
{
    world->options.lag_per_mille = 0;
}

/* ---- Processes ---- */

struct computer *world_add(struct world *world, const char *name)
{
    CHECK(world->computer_count < COMPUTERS_MAX);
    struct computer *computer = NEW(struct computer);
    computer->backend.calls = &simulated;
    computer->world = world;
    computer->name = must_strdup(name);
    computer->index = world->computer_count;
    computer->wall_offset = WALL_AT_START - CLOCK_AT_START;
    computer->chance.state = random_next(&world->chance);
    computer->powered = true;
    computer->boot_id = random_next(&world->chance) | 1;
    list_init(&computer->ports);
    list_init(&computer->ends);
    list_init(&computer->ready);
    list_init(&computer->quiet);
    list_init(&computer->completed);
    computer->disk = disk_open(computer);
    world->computers[world->computer_count++] = computer;
    return computer;
}

struct loop *computer_start(struct computer *computer)
{
    struct world *world = computer->world;
    CHECK(!computer->alive);
    if (computer->loop)
        loop_close(computer->loop);
    world_trace(world, "%s %s", computer->name, computer->powered ? "starts" : "boots");
    if (!computer->powered) {
        computer->powered = true;
        computer->boot_id = random_next(&world->chance) | 1;
        network_retransmit(world);
    }
    computer->alive = true;
    computer->paused = false;
    computer->free_at = world->now;
    computer->loop = loop_open_on(&computer->backend);
    return computer->loop;
}

struct loop *computer_loop(const struct computer *computer)
{
    return computer->loop;
}

uint64_t computer_steps(const struct computer *computer)
{
    return computer->steps;
}

const char *computer_name(const struct computer *computer)
{
    return computer->name;
}

bool computer_alive(const struct computer *computer)
{
    return computer->alive;
}

void computer_kill(struct computer *computer)
{
    if (!computer->alive)
        return;
    world_trace(computer->world, "%s is killed", computer->name);
    computer->world->faults[FAULT_KILL]++;
    computer->alive = false;
    network_end_process(computer);
    disk_end_process(computer->disk, LOSE_SOME);
}

void computer_cut_power(struct computer *computer, enum loss loss)
{
    if (!computer->powered)
        return;
    world_trace(computer->world, "%s loses power", computer->name);
    computer->world->faults[FAULT_POWER_LOSS]++;
    computer->alive = computer->powered = false;
    network_lose_power(computer);
    disk_lose_power(computer->disk, loss);
}

void computer_pause(struct computer *computer)
{
    world_trace(computer->world, "%s pauses", computer->name);
    computer->world->faults[FAULT_PAUSE]++;
    computer->paused = true;
}

void computer_resume(struct computer *computer)
{
    if (computer->paused)
        world_trace(computer->world, "%s resumes", computer->name);
    computer->paused = false;
}

void computer_occupy(struct computer *computer, uint64_t duration)
{
    computer->free_at = max_u64(computer->free_at, computer->world->now + duration);
}

uint64_t computer_wall(const struct computer *computer)
{
    return computer->world->now + computer->wall_offset;
}

void computer_jump_wall(struct computer *computer, int64_t nanoseconds)
{
    world_trace(computer->world, "%s's wall clock jumps by %" PRId64 " ms", computer->name,
                nanoseconds / (int64_t)MILLISECOND);
    computer->world->faults[FAULT_CLOCK_JUMP]++;
    computer->wall_offset += (uint64_t)nanoseconds;
}

/* ---- Observing ---- */

struct random *world_random(struct world *world)
{
    return &world->users_chance;
}

void world_trace(struct world *world, const char *format, ...)
{
    if (!world->trace_level)
        return;
    const uint64_t elapsed = (world->now - CLOCK_AT_START) / MICROSECOND;
    fprintf(stderr, "%3" PRIu64 ".%06" PRIu64 " %-4s ", elapsed / 1000000, elapsed % 1000000,
            world->running ? world->running->name : "*");
    va_list arguments;
    va_start(arguments, format);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
}

bool world_tracing(const struct world *world)
{
    return world->trace_level > 0;
}

bool world_reported(const struct world *world, const char *text)
{
    return world->reports.size &&
           memmem(world->reports.data, world->reports.size, text, strlen(text));
}

void world_absorb(struct world *world, uint64_t value)
{
    world->digest = hash_number(world->digest ^ value) + 1;
}

uint64_t world_digest(const struct world *world)
{
    return world->digest;
}

uint64_t world_faults(const struct world *world, enum fault fault)
{
    return world->faults[fault];
}

const char *fault_name(enum fault fault)
{
    static const char *const names[FAULT_KINDS] = {
        [FAULT_KILL] = "process killed",
        [FAULT_POWER_LOSS] = "power loss",
        [FAULT_SECTOR_DROPPED] = "unsynced sector dropped",
        [FAULT_WRITE_TORN] = "unsynced writes torn",
        [FAULT_WRITE_REORDERED] = "unsynced writes reordered",
        [FAULT_NAME_DROPPED] = "unsynced name dropped",
        [FAULT_COMPLETION_REORDERED] = "completion out of order",
        [FAULT_BIT_FLIP] = "bit flip",
        [FAULT_FILE_LOST] = "file lost",
        [FAULT_WIPE] = "disk wiped",
        [FAULT_IO_ERROR] = "I/O error",
        [FAULT_SYNC_ERROR] = "failed sync",
        [FAULT_DISK_FULL] = "write to a full disk",
        [FAULT_DISK_STALL] = "disk stall",
        [FAULT_ONE_WAY_PARTITION] = "one-way partition",
        [FAULT_TWO_WAY_PARTITION] = "two-way partition",
        [FAULT_RESET] = "connection reset",
        [FAULT_DELAY] = "long delay",
        [FAULT_SHORT_SEND] = "short send",
        [FAULT_SPLIT_DELIVERY] = "split delivery",
        [FAULT_PAUSE] = "pause",
        [FAULT_CLOCK_JUMP] = "clock jump",
    };
    return names[fault];
}
