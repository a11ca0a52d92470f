/* When file operations happen, and what goes wrong with them. */
#include "tests/sim/world/internal.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "tests/sim/world/files.h"

struct disk {
    struct computer *computer;
    struct world *world;
    struct files files;
    struct list in_flight; /* In the order of submission. */
    uint64_t stalled_until;
    struct trap trap;
    bool armed;
    struct buffer path; /* What disk_path() last returned. */
};

/* A submitted operation takes effect when it completes. */
struct flight {
    struct event landing;
    struct list link;
    struct disk *disk;
    struct file_op *op;
    uint64_t submitted;
};

struct disk *disk_open(struct computer *computer)
{
    struct disk *disk = NEW(struct disk);
    disk->computer = computer;
    disk->world = computer->world;
    files_init(&disk->files);
    list_init(&disk->in_flight);
    return disk;
}

void disk_release(struct disk *disk)
{
    files_free(&disk->files);
    buffer_free(&disk->path);
    free(disk);
}

static const char *path_of(const struct disk *disk, const struct file_op *op)
{
    const struct open_file *file = files_lookup(&disk->files, op);
    if (file)
        return file->path;
    return op->path ? op->path : "";
}

static bool reaches_medium(const struct disk *disk, const struct file_op *op)
{
    const struct open_file *file = files_lookup(&disk->files, op);
    return op->kind == FILE_SYNC ||
           (op->kind == FILE_WRITE && file && (file->flags & FILE_DURABLE));
}

/* What an operation has done by the time that its process or its power goes. */
static void interrupt(struct disk *disk, const struct file_op *op, uint64_t submitted,
                      enum loss loss)
{
    struct world *world = disk->world;
    if (!(OPS(op->kind) & OPS_CHANGING) || loss == LOSE_ALL)
        return;
    if (loss == LOSE_NONE || world_chance(world, 1, 4)) {
        files_perform(&disk->files, op, submitted);
    } else if (op->kind == FILE_WRITE && world_chance(world, 2, 3)) {
        const uint64_t some = random_between(&world->chance, 0, op->size);
        files_write_cache(&disk->files, op,
                          world_chance(world, 2, 3) ? op->size
                                                    : some / FILE_BLOCK_BYTES * FILE_BLOCK_BYTES);
    }
}

static int64_t fail_operation(struct disk *disk, const struct file_op *op)
{
    struct world *world = disk->world;
    const struct open_file *file = files_lookup(&disk->files, op);
    const bool syncs = reaches_medium(disk, op);
    world->faults[syncs ? FAULT_SYNC_ERROR : FAULT_IO_ERROR]++;
    if (op->kind == FILE_WRITE && world_chance(world, 1, 2))
        files_write_cache(&disk->files, op, op->size);
    if (syncs && file)
        content_fail_sync(&file->inode->content, &world->chance);
    return disk->trap.error ? disk->trap.error : -EIO;
}

static bool springs(struct disk *disk, const struct file_op *op)
{
    struct trap *trap = &disk->trap;
    if (!disk->armed || !(OPS(op->kind) & (trap->kinds ? trap->kinds : OPS_CHANGING)))
        return false;
    if (trap->path && !strstr(path_of(disk, op), trap->path))
        return false;
    if (trap->skip) {
        trap->skip--;
        return false;
    }
    disk->armed = trap->lasting;
    return true;
}

static const char *kind_name(enum file_op_kind kind)
{
    static const char *const names[] = {
        [FILE_OPEN] = "open",
        [FILE_CLOSE] = "close",
        [FILE_READ] = "read",
        [FILE_WRITE] = "write",
        [FILE_SYNC] = "sync",
        [FILE_ALLOCATE] = "allocate",
        [FILE_TRUNCATE] = "truncate",
        [FILE_SIZE] = "size",
        [FILE_LOCK] = "lock",
        [FILE_UNCACHE] = "uncache",
        [FILE_RENAME] = "rename",
        [FILE_REMOVE] = "remove",
        [FILE_MAKE_DIRECTORY] = "mkdir",
        [FILE_LIST] = "list",
        [FILE_SPACE] = "space",
    };
    return names[kind];
}

static int64_t perform(struct disk *disk, const struct file_op *op, uint64_t submitted)
{
    struct world *world = disk->world;
    struct computer *computer = disk->computer;
    if (!computer->alive)
        return op->kind == FILE_CLOSE ? 0 : -EIO;
    TRACE_DETAIL(world, "%s %s %s %" PRIu64 "+%" PRIu64 " %s", computer->name, kind_name(op->kind),
                 path_of(disk, op), op->offset, op->size, op->new_path ? op->new_path : "");
    world_absorb(world, op->kind + (op->offset << 8) + (op->size << 36));
    if (!springs(disk, op)) {
        const int64_t result = files_perform(&disk->files, op, submitted);
        world->faults[FAULT_DISK_FULL] += result == -ENOSPC;
        return result;
    }

    world_trace(world, "%s's trap springs at %s %s", computer->name, kind_name(op->kind),
                path_of(disk, op));
    if (disk->trap.effect == TRAP_ERROR)
        return fail_operation(disk, op);
    if (disk->trap.effect == TRAP_KILL) {
        interrupt(disk, op, submitted, LOSE_SOME);
        computer_kill(computer);
    } else {
        interrupt(disk, op, submitted, disk->trap.loss);
        computer_cut_power(computer, disk->trap.loss);
    }
    return -EIO;
}

static struct flight flight_take(struct flight *flight)
{
    const struct flight copy = *flight;
    heap_remove(&flight->disk->world->events, &flight->landing.entry);
    list_remove(&flight->link);
    free(flight);
    return copy;
}

static void land(struct event *event)
{
    struct flight *flight = CONTAINER_OF(event, struct flight, landing);
    struct disk *disk = flight->disk;
    if (disk->world->now < disk->stalled_until) {
        world_schedule(disk->world, event, disk->stalled_until);
        return;
    }
    disk->world->faults[FAULT_COMPLETION_REORDERED] += disk->in_flight.next != &flight->link;
    const struct flight landed = flight_take(flight);
    landed.op->result = perform(disk, landed.op, landed.submitted);
    if (disk->computer->alive)
        list_append(&disk->computer->completed, &landed.op->link);
}

/* ---- The back end ---- */

void sim_disk_submit(struct backend *backend, struct file_op *op)
{
    struct disk *disk = computer_of(backend)->disk;
    struct world *world = disk->world;
    op->result = -EIO;
    if (!disk->computer->alive)
        return;
    struct flight *flight = NEW(struct flight);
    *flight = (struct flight){
        .landing.happen = land, .disk = disk, .op = op, .submitted = disk->files.stamp};
    list_append(&disk->in_flight, &flight->link);
    const uint64_t longest = world->options.disk_delay * (reaches_medium(disk, op) ? 4 : 1);
    world_schedule(world, &flight->landing, world->now + world_delay(world, longest));
}

int64_t sim_disk_execute(struct backend *backend, struct file_op *op)
{
    struct computer *computer = computer_of(backend);
    struct disk *disk = computer->disk;
    if (reaches_medium(disk, op))
        computer->free_at = max_u64(computer->free_at, disk->stalled_until);
    struct buffer gathered = {0};
    struct iovec piece;
    while (op->rope && rope_pieces(op->rope, gathered.size, &piece, 1)) {
        put_bytes(&gathered, bytes_of(piece.iov_base, piece.iov_len));
        op->from = gathered.data;
    }
    CHECK(!op->rope || gathered.size == op->size);
    const int64_t result = perform(disk, op, disk->files.stamp);
    buffer_free(&gathered);
    return result;
}

void sim_disk_settle(struct backend *backend, struct file_op *op)
{
    struct disk *disk = computer_of(backend)->disk;
    list_remove(&op->link);
    LIST_EACH(link, &disk->in_flight) {
        struct flight *flight = CONTAINER_OF(link, struct flight, link);
        if (flight->op == op) {
            op->result = perform(disk, op, flight_take(flight).submitted);
            return;
        }
    }
}

void disk_dispatch(struct computer *computer)
{
    for (struct list *link; (link = list_pop(&computer->completed));) {
        struct file_op *op = CONTAINER_OF(link, struct file_op, link);
        file_completed(op, op->result);
    }
}

/* ---- Faults ---- */

void disk_end_process(struct disk *disk, enum loss in_flight)
{
    LIST_EACH(link, &disk->in_flight) {
        const struct flight flight = flight_take(CONTAINER_OF(link, struct flight, link));
        interrupt(disk, flight.op, flight.submitted, in_flight);
    }
    while (list_pop(&disk->computer->completed)) {
    }
    files_close_all(&disk->files);
}

void disk_lose_power(struct disk *disk, enum loss loss)
{
    disk_end_process(disk, loss);
    volume_lose_power(&disk->files.volume, loss, &disk->world->chance, disk->world->faults);
}

void disk_set_trap(struct computer *computer, const struct trap *trap)
{
    computer->disk->armed = trap != NULL;
    if (trap)
        computer->disk->trap = *trap;
}

bool disk_trap_armed(const struct computer *computer)
{
    return computer->disk->armed;
}

void disk_set_capacity(struct computer *computer, uint64_t bytes)
{
    world_trace(computer->world, "%s's disk holds %" PRIu64 " bytes", computer->name, bytes);
    computer->disk->files.capacity_bytes = bytes;
}

uint64_t disk_used(const struct computer *computer)
{
    return volume_used(&computer->disk->files.volume);
}

bool disk_troubled(const struct computer *computer)
{
    return computer->disk->armed || computer->disk->files.capacity_bytes != DISK_CAPACITY_DEFAULT;
}

void disk_stall(struct computer *computer, uint64_t duration)
{
    struct world *world = computer->world;
    struct disk *disk = computer->disk;
    if (duration || disk->stalled_until > world->now)
        world_trace(world, "%s's disk stalls for %" PRIu64 " ms", computer->name,
                    duration / MILLISECOND);
    world->faults[FAULT_DISK_STALL] += duration != 0;
    disk->stalled_until = world->now + duration;
    if (duration)
        return;
    computer->free_at = world->now;
    LIST_EACH(link, &disk->in_flight)
        world_schedule(world, &CONTAINER_OF(link, struct flight, link)->landing,
                       world->now + world_delay(world, world->options.disk_delay));
}

static struct inode *find_inode(const struct computer *computer, const char *path)
{
    struct place place;
    return volume_find(&computer->disk->files.volume, path, &place) == 0 ? place.inode : NULL;
}

static struct content *content_at(const struct computer *computer, const char *path)
{
    struct inode *inode = find_inode(computer, path);
    CHECK(inode && !inode->is_directory);
    return &inode->content;
}

void disk_flip_bit(struct computer *computer, const char *path, uint64_t offset, unsigned bit)
{
    world_trace(computer->world, "a bit flips in %s's %s at %" PRIu64, computer->name, path,
                offset);
    computer->world->faults[FAULT_BIT_FLIP]++;
    content_flip(content_at(computer, path), offset, (uint8_t)(1u << bit % 8));
}

void disk_overwrite(struct computer *computer, const char *path, uint64_t offset, struct bytes data)
{
    struct content *content = content_at(computer, path);
    content_write(content, offset, data, ++computer->disk->files.stamp);
    content_sync(content, offset, offset + data.size, UINT64_MAX);
}

void disk_truncate(struct computer *computer, const char *path, uint64_t size)
{
    struct content *content = content_at(computer, path);
    content_resize(content, size);
    content_sync(content, size, size, UINT64_MAX);
}

void disk_lose_file(struct computer *computer, const char *path)
{
    struct files *files = &computer->disk->files;
    struct place place;
    CHECK(volume_find(&files->volume, path, &place) == 0 && place.inode);
    world_trace(computer->world, "%s loses %s", computer->name, path);
    computer->world->faults[FAULT_FILE_LOST]++;
    volume_remove(&files->volume, &place, ++files->stamp);
    volume_sync(&files->volume, place.directory, files->stamp);
}

void disk_wipe(struct computer *computer)
{
    CHECK(!computer->alive);
    world_trace(computer->world, "%s's disk is wiped", computer->name);
    computer->world->faults[FAULT_WIPE]++;
    volume_free(&computer->disk->files.volume);
    volume_init(&computer->disk->files.volume);
}

void disk_copy(struct computer *to, const struct computer *from)
{
    disk_wipe(to);
    volume_copy(&to->disk->files.volume, &from->disk->files.volume);
}

/* ---- Observers ---- */

static bool nth_path(const struct inode *directory, size_t *index, struct buffer *path)
{
    const size_t prefix = path->size;
    for (size_t i = 0; i < directory->live.count; i++) {
        const struct entry *entry = &directory->live.items[i];
        path->size = prefix;
        put_u8(path, '/');
        put_text(path, entry->name);
        if (entry->inode->is_directory ? nth_path(entry->inode, index, path) : (*index)-- == 0)
            return true;
    }
    return false;
}

const char *disk_path(const struct computer *computer, size_t index)
{
    struct disk *disk = computer->disk;
    disk->path.size = 0;
    return nth_path(disk->files.volume.root, &index, &disk->path) ? buffer_text(&disk->path) : NULL;
}

bool disk_exists(const struct computer *computer, const char *path)
{
    return find_inode(computer, path) != NULL;
}

uint64_t disk_uncached(const struct computer *computer, const char *path)
{
    const struct inode *inode = find_inode(computer, path);
    return inode ? inode->content.uncached_end : 0;
}

struct bytes disk_contents(const struct computer *computer, const char *path)
{
    struct inode *inode = find_inode(computer, path);
    if (!inode)
        return (struct bytes){0};
    const uint64_t size = inode->content.size;
    inode->flat.size = 0;
    content_read(&inode->content, 0, buffer_extend(&inode->flat, size), size, false);
    return buffer_bytes(&inode->flat);
}
