/* What the parts of the simulated world share. */
#ifndef KEEL_TESTS_SIM_WORLD_INTERNAL_H
#define KEEL_TESTS_SIM_WORLD_INTERNAL_H

#include "engine/io/backend.h"
#include "tests/sim/world.h"

enum { COMPUTERS_MAX = 64 };

/* Something that a kernel or a wire does at a set time. It never runs product code. */
struct event {
    struct heap_entry entry;
    void (*happen)(struct event *event);
};

struct port {
    struct list link;
    struct listener *listener;
};

struct computer {
    struct backend backend; /* Of its process. */
    struct world *world;
    char *name;
    unsigned index;

    struct loop *loop;
    bool powered, alive, paused;
    uint64_t free_at; /* Its next turn is no earlier. */
    uint64_t steps;
    uint64_t boot_id;
    uint64_t wall_offset;
    struct random chance; /* What loop_random() draws from. */

    struct list ports;
    struct list ends;  /* Of connections. */
    struct list ready; /* Ends with something to report. */
    struct list quiet; /* Ends whose report can wait for the next turn. */
    uint64_t blocked;  /* A bit for each computer that it cannot send to. */
    uint64_t slow_delay;
    uint16_t next_port;

    struct disk *disk;
    struct list completed; /* File operations to report. */
};

struct world {
    struct world_options options;
    size_t window_bytes;
    uint64_t now;
    uint64_t stamp; /* Counts events and changes, to order them. */
    struct heap events;
    struct random chance, users_chance;
    struct computer *computers[COMPUTERS_MAX];
    unsigned computer_count;
    struct computer *running; /* Whose turn it is. */
    struct buffer received;   /* Lent to socket_received(). */
    struct buffer reports;
    int trace_level;
    uint64_t digest;
    uint64_t faults[FAULT_KINDS];
};

static inline struct computer *computer_of(struct backend *backend)
{
    return CONTAINER_OF(backend, struct computer, backend);
}

static inline bool world_chance(struct world *world, unsigned in, unsigned of)
{
    return in && random_below(&world->chance, of) < in;
}

void world_schedule(struct world *world, struct event *event, uint64_t at);
uint64_t world_delay(struct world *world, uint64_t longest);
void world_absorb(struct world *world, uint64_t value);

#define TRACE_DETAIL(world, ...)                                                                   \
    ((world)->trace_level > 1 ? world_trace((world), __VA_ARGS__) : (void)0)

/* The network's share of the back end. */
struct socket *network_connect(struct backend *backend, const struct address *address);
void network_receive(struct backend *backend, struct socket *socket, bool wanted);
void network_send(struct backend *backend, struct socket *socket, struct rope *output, bool urgent);
void network_shutdown(struct backend *backend, struct socket *socket);
void network_disconnect(struct backend *backend, struct socket *socket);
int network_listen(struct backend *backend, struct listener *listener,
                   const struct address *address, struct error *error);
void network_unlisten(struct backend *backend, struct listener *listener);
void network_dispatch(struct computer *computer);

void network_end_process(struct computer *computer);
void network_lose_power(struct computer *computer);
void network_retransmit(struct world *world); /* Something that was held back may move. */
void network_free(struct computer *computer);

/* The disk's share. */
void sim_disk_submit(struct backend *backend, struct file_op *op);
int64_t sim_disk_execute(struct backend *backend, struct file_op *op);
void sim_disk_settle(struct backend *backend, struct file_op *op);
void disk_dispatch(struct computer *computer);

struct disk *disk_open(struct computer *computer);
void disk_end_process(struct disk *disk, enum loss in_flight);
void disk_lose_power(struct disk *disk, enum loss loss);
void disk_release(struct disk *disk);

#endif
