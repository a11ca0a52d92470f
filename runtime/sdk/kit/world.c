#include "runtime/sdk/kit/world.h"

#include <sys/random.h>
#include <time.h>

/* Small, since a test keeps them in memory. */
#define SEGMENT_BYTES (4 * MIB)

/* ---- The back end ---- */

static struct kit_world *world_of(struct backend *backend)
{
    return CONTAINER_OF(backend, struct kit_world, backend);
}

static void close_backend(struct backend *backend)
{
    memory_files_free(&world_of(backend)->files);
}

static uint64_t read_clock(struct backend *backend)
{
    return world_of(backend)->now;
}

static uint64_t read_wall(struct backend *backend)
{
    return world_of(backend)->epoch + world_of(backend)->now;
}

static uint64_t draw(struct backend *backend)
{
    return random_next(&world_of(backend)->random);
}

static uint64_t boot_id(struct backend *backend)
{
    return 1;
}

static void never_wait(struct backend *backend, uint64_t deadline)
{
}

static void report_files(struct backend *backend)
{
    for (struct list *link; (link = list_pop(&world_of(backend)->completed));) {
        struct file_op *op = CONTAINER_OF(link, struct file_op, link);
        file_completed(op, op->result);
    }
}

static int64_t execute_file(struct backend *backend, struct file_op *op)
{
    return memory_files_execute(&world_of(backend)->files, op);
}

static void submit_file(struct backend *backend, struct file_op *op)
{
    op->result = execute_file(backend, op);
    list_append(&world_of(backend)->completed, &op->link);
}

static void settle_file(struct backend *backend, struct file_op *op)
{
    list_remove(&op->link);
}

/* Nothing here listens, and every dial gives a stream in memory, so there are no sockets. */
static const struct backend_calls calls = {
    .name = "kit",
    .close = close_backend,
    .clock = read_clock,
    .wall = read_wall,
    .random = draw,
    .boot_id = boot_id,
    .wait = never_wait,
    .dispatch = report_files,
    .file_submit = submit_file,
    .file_execute = execute_file,
    .file_settle = settle_file,
};

/* ---- The node ---- */

void kit_world_run(struct kit_world *world)
{
    do
        loop_turn(world->loop, 0);
    while (!list_empty(&world->completed) || loop_next_work(world->loop) <= world->now);
}

static void node_stopped(void *context, const struct error *error)
{
    UNREACHABLE(); /* Its files never fail, and nobody else can reach it. */
}

static void open_node(struct kit_world *world)
{
    static const struct service_handler handler = {.stopped = node_stopped};
    static const struct replica_peer self = {1, KIT_ADDRESS};
    const struct node_options options = {
        .service.replica = {.directory = "kit",
                            .id = self.id,
                            .peers = &self,
                            .peer_count = 1,
                            .durability = DURABILITY_REPLICATED,
                            .segment_bytes = SEGMENT_BYTES},
    };
    struct error error;
    CHECK(node_open(world->loop, &options, &handler, world, &world->node, &error) == 0);

    const struct replica_view *view = replica_view(service_replica(node_service(world->node)));
    for (kit_world_run(world); !view->leading || view->version < FLOW_VERSION; kit_world_run(world))
        world->now = loop_next_work(world->loop);
}

void kit_world_open(struct kit_world *world)
{
    *world = (struct kit_world){
        .backend.calls = &calls, .now = SECOND, .epoch = (uint64_t)time(NULL) * SECOND - SECOND};
    CHECK(getrandom(&world->random, sizeof world->random, 0) == sizeof world->random);
    list_init(&world->completed);
    world->loop = loop_open_on(&world->backend);
    open_node(world);
}

void kit_world_close(struct kit_world *world)
{
    node_close(world->node);
    loop_close(world->loop);
}

struct stream *kit_world_dial(void *context, const char *address)
{
    const struct kit_world *world = context;
    return service_connect(node_service(world->node));
}

/* ---- What the flow waits for ---- */

struct kit_activity kit_world_activity(const struct kit_world *world)
{
    struct kit_activity activity = {0};
    struct buffer from = {0};
    bool backoff = false, call = false;
    do {
        const struct flow_query query = {FLOW_QUERY_REQUESTS, .from = buffer_bytes(&from)};
        struct flow_answer answer = {0};
        struct flow_page page;
        CHECK(node_inspect(world->node, &query, &answer, NULL) == 0 &&
              flow_take_page(buffer_bytes(&answer.page), &page));
        for (struct flow_request_row row; flow_take_request_row(&page.rows, &row);) {
            activity.running |= row.wait == FLOW_WAIT_METHOD && !row.waits_for;
            backoff |= row.wait == FLOW_WAIT_BACKOFF;
            call |= row.origin == FLOW_FROM_CALL &&
                    (row.wait == FLOW_WAIT_BACKOFF || row.wait == FLOW_WAIT_LOCK);
        }
        from.size = 0;
        put_bytes(&from, page.next);
        flow_answer_free(&answer);
    } while (from.size && !activity.running);
    buffer_free(&from);
    activity.backing_off = backoff && call;
    return activity;
}

static uint64_t time_until(uint64_t deadline, uint64_t now)
{
    return deadline == NEVER ? NEVER : deadline - min_u64(deadline, now);
}

uint64_t kit_world_next_due(const struct kit_world *world)
{
    const struct log_time now = replica_time(service_replica(node_service(world->node)));
    const struct log_time due = flow_deadline(node_flow(world->node));
    return min_u64(time_until(due.wall, now.wall), time_until(due.steady, now.steady));
}
