/* A simulated world: computers, each with a process and a disk, on one network and one clock.
 * Product code runs on a computer's loop unchanged. The seed decides every delay, order and loss,
 * so it replays a run exactly. Running code takes no simulated time, unless a test says so.
 *
 *   struct world *world = world_open(&(struct world_options){.seed = 1});
 *   struct computer *n1 = world_add(world, "n1");
 *   open_things(computer_start(n1), "n1:7400", "/data");
 *   CHECK(WORLD_UNTIL(world, things_ready(), 10 * SECOND));
 *   computer_cut_power(n1, LOSE_SOME);
 *   close_things();
 *   open_things(computer_start(n1), "n1:7400", "/data");
 *   ...
 *   close_things();
 *   world_close(world);
 *
 * KEEL_TRACE=1 prints the faults, world_trace() and report(); 2 adds every file operation and
 * packet. Call nothing but world_trace(), computer_occupy() and the observers from inside a loop's
 * callback. */
#ifndef KEEL_TESTS_SIM_WORLD_H
#define KEEL_TESTS_SIM_WORLD_H

#include "engine/base/random.h"
#include "engine/io/file.h"
#include "engine/io/stream.h"

struct world;
struct computer;

/* Zeros mean the defaults. Each delay is drawn between a tenth of its value and the whole. */
struct world_options {
    uint64_t seed;
    uint64_t network_delay; /* One way. 200 us. */
    uint64_t disk_delay;    /* Of a submitted operation; a sync takes four times that. 200 us. */
    size_t window_bytes;    /* In flight or unread, per direction of a connection. 256 KiB. */
    unsigned split_percent; /* Of sends that are cut short, and of those that arrive in pieces. */
    unsigned lag_per_mille; /* Of packets and file operations that take 100 times as long. */
};

/* Takes over report() until the world closes. */
struct world *world_open(const struct world_options *options);

/* Close everything that runs on the loops first. */
void world_close(struct world *world);

/* `name` is the host part of the computer's addresses. Its disk is empty but for "/". */
struct computer *world_add(struct world *world, const char *name);

/* ---- Time ---- */

uint64_t world_now(const struct world *world); /* The same as loop_clock() on every computer. */

/* Gives one computer one turn of its loop and returns true, or, if nothing happens by `deadline`,
 * moves the clock there and returns false. */
bool world_step(struct world *world, uint64_t deadline);

void world_run(struct world *world, uint64_t duration);

/* Steps until the condition holds, for at most `duration`. Evaluates to whether it does. */
#define WORLD_UNTIL(world, condition, duration)                                                    \
    __extension__({                                                                                \
        const uint64_t until_ = world_now(world) + (duration);                                     \
        bool holds_;                                                                               \
        while (!(holds_ = (condition)) && world_step((world), until_)) {                           \
        }                                                                                          \
        holds_;                                                                                    \
    })

/* Ends the long delays of `lag_per_mille`. */
void world_calm(struct world *world);

/* ---- Processes ---- */

/* Starts the computer's one process, booting if need be, and returns its loop. The process before
 * it must be dead and all its objects closed. The world closes the loops. */
struct loop *computer_start(struct computer *computer);

struct loop *computer_loop(const struct computer *computer); /* Of the latest process. */
uint64_t computer_steps(const struct computer *computer);    /* Its calls of loop_step(). */
const char *computer_name(const struct computer *computer);
bool computer_alive(const struct computer *computer);

/* SIGKILL. Peers see their connections end, and the page cache lives on. Each file operation in
 * flight happens or does not. From here on the loop runs no callback, its sends go nowhere and its
 * file operations fail without effect, so the owner closes its objects in the ordinary way.
 * For a clean stop, close first and kill afterwards. Does nothing to a dead process. */
void computer_kill(struct computer *computer);

/* What becomes of sectors (512 bytes), sizes and directory entries that were not synced. */
enum loss {
    LOSE_SOME, /* The seed chooses for each file: all, none, a tail, or any mix of sectors. */
    LOSE_ALL,
    LOSE_NONE,
};

/* Kills the process if it lives, and the page cache. Peers hear nothing until the computer is back
 * and answers what they send with a reset. The next boot has another file_boot_id(). */
void computer_cut_power(struct computer *computer, enum loss loss);

/* SIGSTOP and SIGCONT: no turns, while the kernel goes on accepting connections and bytes. */
void computer_pause(struct computer *computer);
void computer_resume(struct computer *computer);

/* From inside its turn: the work of this turn takes so long, and the next comes no sooner. */
void computer_occupy(struct computer *computer, uint64_t duration);

uint64_t computer_wall(const struct computer *computer);
void computer_jump_wall(struct computer *computer, int64_t nanoseconds);

/* ---- The network ---- */

/* Silently holds back what `from` sends to `to`, until healed: as with TCP, a connection that is
 * still open then loses nothing. No connection between the two completes meanwhile. */
void network_block(struct computer *from, struct computer *to);
void network_unblock(struct computer *from, struct computer *to);

void network_partition(struct computer *a, struct computer *b); /* Blocks both ways. */
void network_isolate(struct computer *computer);                /* From all that exist so far. */
void network_heal(struct world *world);

/* Resets the connections between `a` and `b` (null: anybody). Bytes in flight are lost. */
void network_reset(struct computer *a, struct computer *b);

/* Adds to the delay of all that the computer sends. 0 ends it. */
void network_slow(struct computer *computer, uint64_t delay);

/* Narrows the window of every connection, so that a message arrives long before the next one that
 * was sent with it. 0 ends it. */
void network_narrow(struct world *world, size_t window_bytes);

/* ---- Disks ----
 *
 * A write is durable after a sync of its file, or with FILE_DURABLE. A creation, rename or removal
 * is durable after a sync of its directory. FILE_DIRECT checks alignment, and reads the medium. */

#define OPS(kind) (1u << (kind))
#define OPS_CHANGING                                                                               \
    (OPS(FILE_OPEN) | OPS(FILE_WRITE) | OPS(FILE_SYNC) | OPS(FILE_ALLOCATE) | OPS(FILE_TRUNCATE) | \
     OPS(FILE_RENAME) | OPS(FILE_REMOVE) | OPS(FILE_MAKE_DIRECTORY))

enum trap_effect {
    TRAP_POWER, /* computer_cut_power() in the middle of the operation. */
    TRAP_KILL,  /* computer_kill() just before or just after it. */
    TRAP_ERROR, /* It fails. A failed sync leaves its pages cached and clean, yet unwritten. */
};

struct trap {
    enum trap_effect effect;
    unsigned skip;    /* Matching operations to let by first. */
    unsigned kinds;   /* OPS() of those that match. 0: OPS_CHANGING. */
    const char *path; /* Optional, borrowed. Only operations whose path contains this match. */
    enum loss loss;   /* For TRAP_POWER. */
    int error;        /* For TRAP_ERROR. 0: -EIO. */
    bool lasting;     /* For TRAP_ERROR. It springs at every match, as a bad sector does. */
};

/* Sets the disk's one trap, which springs once. Null removes it. A process that it kills finishes
 * the call that it is in, to no effect; look at computer_alive() afterwards. */
void disk_set_trap(struct computer *computer, const struct trap *trap);
bool disk_trap_armed(const struct computer *computer);

/* Growing a file past this total fails with -ENOSPC, a write perhaps halfway. */
#define DISK_CAPACITY_DEFAULT (1024 * (uint64_t)GIB)
void disk_set_capacity(struct computer *computer, uint64_t bytes);
uint64_t disk_used(const struct computer *computer);

/* Whether a trap is armed or the capacity is not the default. */
bool disk_troubled(const struct computer *computer);

/* No submitted operation completes for so long, and file_execute() then freezes the process after
 * its turn, if the operation has to reach the medium. 0 ends it. */
void disk_stall(struct computer *computer, uint64_t duration);

/* These act at once on both the medium and the cache, and the paths must exist. */
void disk_flip_bit(struct computer *computer, const char *path, uint64_t offset, unsigned bit);
void disk_overwrite(struct computer *computer, const char *path, uint64_t offset,
                    struct bytes data);
void disk_truncate(struct computer *computer, const char *path, uint64_t size);
void disk_lose_file(struct computer *computer, const char *path);
void disk_wipe(struct computer *computer);                        /* The process must be dead. */
void disk_copy(struct computer *to, const struct computer *from); /* So must that of `to`. */

/* Observers. Paths come in sorted order, directories left out, and null after the last; each is
 * valid until the next. Contents are a copy of the cache, empty if there is no such file, and valid
 * until the next copy of that file or its removal. */
const char *disk_path(const struct computer *computer, size_t index);
bool disk_exists(const struct computer *computer, const char *path);
struct bytes disk_contents(const struct computer *computer, const char *path);

/* How many of a file's first bytes FILE_UNCACHE has been asked to drop. */
uint64_t disk_uncached(const struct computer *computer, const char *path);

/* ---- Observing ---- */

/* For the test's own choices. Drawing from it does not disturb the world's. */
struct random *world_random(struct world *world);

void world_trace(struct world *world, const char *format, ...) PRINTF_LIKE(2);
bool world_tracing(const struct world *world);

/* Whether any report() so far, of any level, contained this text. */
bool world_reported(const struct world *world, const char *text);

/* A hash of every turn, packet and file operation so far: equal runs have equal digests. */
uint64_t world_digest(const struct world *world);

enum fault {
    FAULT_KILL,
    FAULT_POWER_LOSS,
    FAULT_SECTOR_DROPPED,
    FAULT_WRITE_TORN,
    FAULT_WRITE_REORDERED,
    FAULT_NAME_DROPPED,
    FAULT_COMPLETION_REORDERED,
    FAULT_BIT_FLIP,
    FAULT_FILE_LOST,
    FAULT_WIPE,
    FAULT_IO_ERROR,
    FAULT_SYNC_ERROR,
    FAULT_DISK_FULL,
    FAULT_DISK_STALL,
    FAULT_ONE_WAY_PARTITION,
    FAULT_TWO_WAY_PARTITION,
    FAULT_RESET,
    FAULT_DELAY,
    FAULT_SHORT_SEND,
    FAULT_SPLIT_DELIVERY,
    FAULT_PAUSE,
    FAULT_CLOCK_JUMP,
    FAULT_KINDS,
};

uint64_t world_faults(const struct world *world, enum fault fault);
const char *fault_name(enum fault fault);

#endif
