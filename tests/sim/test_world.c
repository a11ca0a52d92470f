/* The simulated world loses what it says it loses, and keeps what it says it keeps. */
#include "tests/unit.h"
#include <errno.h>

#include "tests/sim/world.h"

enum { SECTOR = 512, FILE_BYTES = 4 * FILE_BLOCK_BYTES };

struct rig {
    struct world *world;
    struct computer *a, *b;
};

static struct rig rig_open(struct world_options options)
{
    struct rig rig = {.world = world_open(&options)};
    rig.a = world_add(rig.world, "a");
    rig.b = world_add(rig.world, "b");
    computer_start(rig.a);
    computer_start(rig.b);
    return rig;
}

#define EXECUTE(rig, ...)                                                                          \
    file_execute(computer_loop((rig).a), (struct file_op){.kind = __VA_ARGS__})

static int create(struct rig rig, const char *path)
{
    return (int)EXECUTE(rig, FILE_OPEN, .path = path, .flags = FILE_CREATE | FILE_WRITABLE);
}

static void sync_root(struct rig rig)
{
    const int root = (int)EXECUTE(rig, FILE_OPEN, .path = "/", .flags = FILE_DIRECTORY);
    assert_int_equal(EXECUTE(rig, FILE_SYNC, .file = root), 0);
}

static int64_t fill(struct rig rig, int file, char letter)
{
    char data[FILE_BYTES];
    memset(data, letter, sizeof data);
    return EXECUTE(rig, FILE_WRITE, .file = file, .from = data, .size = sizeof data);
}

/* A durable file of 'o', overwritten in the cache with 'n'. */
static int half_written(struct rig rig)
{
    const int file = create(rig, "/f");
    fill(rig, file, 'o');
    assert_int_equal(EXECUTE(rig, FILE_SYNC, .file = file), 0);
    sync_root(rig);
    fill(rig, file, 'n');
    return file;
}

static size_t sectors_of(struct rig rig, uint8_t letter)
{
    const struct bytes contents = disk_contents(rig.a, "/f");
    size_t count = 0;
    for (size_t at = 0; at < contents.size; at += SECTOR) {
        assert_memory_equal(contents.data + at, contents.data + at + 1, SECTOR - 1);
        count += contents.data[at] == letter;
    }
    return count * SECTOR;
}

static void a_kill_spares_the_cache_and_power_loss_does_not(void **state)
{
    const struct rig rig = rig_open((struct world_options){0});
    half_written(rig);
    const uint64_t boot = file_boot_id(computer_loop(rig.a));
    computer_kill(rig.a);
    assert_int_equal(file_boot_id(computer_start(rig.a)), boot);
    assert_int_equal(sectors_of(rig, 'n'), FILE_BYTES);
    computer_cut_power(rig.a, LOSE_ALL);
    assert_int_not_equal(file_boot_id(computer_start(rig.a)), boot);
    assert_int_equal(sectors_of(rig, 'o'), FILE_BYTES);
    world_close(rig.world);
}

static void power_loss_tears_and_reorders_whole_sectors(void **state)
{
    uint64_t torn = 0, reordered = 0;
    for (uint64_t seed = 0; seed < 40; seed++) {
        const struct rig rig = rig_open((struct world_options){.seed = seed});
        half_written(rig);
        computer_cut_power(rig.a, LOSE_SOME);
        assert_int_equal(sectors_of(rig, 'o') + sectors_of(rig, 'n'), FILE_BYTES);
        assert_int_equal(sectors_of(rig, 'o'),
                         SECTOR * world_faults(rig.world, FAULT_SECTOR_DROPPED));
        torn += world_faults(rig.world, FAULT_WRITE_TORN);
        reordered += world_faults(rig.world, FAULT_WRITE_REORDERED);
        world_close(rig.world);
    }
    assert_true(torn > reordered && reordered > 0);
}

static void a_name_needs_its_directory_synced(void **state)
{
    const struct rig rig = rig_open((struct world_options){0});
    half_written(rig);
    assert_int_equal(EXECUTE(rig, FILE_SYNC, .file = create(rig, "/unsynced")), 0);
    assert_int_equal(EXECUTE(rig, FILE_RENAME, .path = "/f", .new_path = "/g"), 0);
    computer_cut_power(rig.a, LOSE_ALL);
    assert_string_equal(disk_path(rig.a, 0), "/f");
    assert_null(disk_path(rig.a, 1));
    world_close(rig.world);
}

static void a_failed_sync_leaves_clean_pages_unwritten(void **state)
{
    const struct rig rig = rig_open((struct world_options){.seed = 1});
    const int file = half_written(rig);
    disk_set_trap(rig.a, &(struct trap){.effect = TRAP_ERROR, .kinds = OPS(FILE_SYNC)});
    assert_int_equal(EXECUTE(rig, FILE_SYNC, .file = file), -EIO);
    assert_int_equal(EXECUTE(rig, FILE_SYNC, .file = file), 0);
    assert_int_equal(sectors_of(rig, 'n'), FILE_BYTES);
    assert_int_equal(EXECUTE(rig, FILE_UNCACHE, .file = file), 0);
    assert_true(sectors_of(rig, 'o') > 0);
    world_close(rig.world);
}

static void ignore_result(struct file_op *op, int64_t result)
{
}

static void a_sync_does_not_vouch_for_a_later_write(void **state)
{
    const struct rig rig = rig_open((struct world_options){0});
    const int file = half_written(rig);
    assert_int_equal(EXECUTE(rig, FILE_SYNC, .file = file), 0);
    struct file_op sync = {.kind = FILE_SYNC, .file = file, .done = ignore_result};
    file_submit(computer_loop(rig.a), &sync);
    fill(rig, file, 'x');
    assert_true(WORLD_UNTIL(rig.world, !sync.pending, SECOND));
    computer_cut_power(rig.a, LOSE_ALL);
    assert_int_equal(sectors_of(rig, 'n'), FILE_BYTES);
    world_close(rig.world);
}

static void a_full_disk_takes_overwrites_only(void **state)
{
    const struct rig rig = rig_open((struct world_options){0});
    const int file = half_written(rig);
    disk_set_capacity(rig.a, disk_used(rig.a));
    assert_int_equal(fill(rig, file, 'x'), FILE_BYTES);
    assert_int_equal(fill(rig, create(rig, "/more"), 'x'), -ENOSPC);
    world_close(rig.world);
}

/* ---- The network ---- */

struct talker {
    struct stream *stream;
    struct buffer heard;
    bool ended;
    int status;
};

static void received(void *context, struct bytes data)
{
    put_bytes(&((struct talker *)context)->heard, data);
}

static void ended(void *context, int status)
{
    struct talker *talker = context;
    talker->ended = true;
    talker->status = status;
}

static void attach(void *context, struct stream *stream)
{
    static const struct stream_handler handler = {.received = received, .ended = ended};
    ((struct talker *)context)->stream = stream;
    stream_attach(stream, &handler, context);
}

struct talk {
    struct rig rig;
    struct talker client, server;
    struct listener *listener;
};

static void talk_open(struct talk *talk, struct world_options options)
{
    *talk = (struct talk){.rig = rig_open(options)};
    assert_int_equal(listener_open(computer_loop(talk->rig.b), "b:1", attach, &talk->server,
                                   &talk->listener, NULL),
                     0);
    attach(&talk->client, stream_connect(computer_loop(talk->rig.a), "b:1"));
    assert_true(WORLD_UNTIL(talk->rig.world, talk->server.stream, SECOND));
    world_run(talk->rig.world, SECOND);
}

static void talk_close_server(struct talk *talk)
{
    stream_close(talk->server.stream);
    listener_close(talk->listener);
    talk->server.stream = NULL;
    talk->listener = NULL;
}

static void talk_close(struct talk *talk)
{
    talk_close_server(talk);
    stream_close(talk->client.stream);
    buffer_free(&talk->client.heard);
    buffer_free(&talk->server.heard);
    world_close(talk->rig.world);
}

static void split_bytes_arrive_whole_and_in_order(void **state)
{
    enum { NUMBERS = 20000 };
    struct talk talk;
    talk_open(&talk, (struct world_options){.split_percent = 50, .window_bytes = 1000});
    for (uint32_t i = 0; i < NUMBERS; i++)
        put_u32(stream_output(talk.client.stream), i);
    assert_true(WORLD_UNTIL(talk.rig.world, talk.server.heard.size == 4 * NUMBERS, SECOND));
    for (size_t i = 0; i < NUMBERS; i++)
        assert_int_equal(load_u32(talk.server.heard.data + 4 * i), i);
    assert_true(world_faults(talk.rig.world, FAULT_SHORT_SEND) > 0);
    assert_true(world_faults(talk.rig.world, FAULT_SPLIT_DELIVERY) > 0);
    talk_close(&talk);
}

static void a_one_way_partition_holds_bytes_back(void **state)
{
    struct talk talk;
    talk_open(&talk, (struct world_options){0});
    network_block(talk.rig.a, talk.rig.b);
    put_text(stream_output(talk.client.stream), "held");
    put_text(stream_output(talk.server.stream), "free");
    world_run(talk.rig.world, 10 * SECOND);
    assert_string_equal(buffer_text(&talk.client.heard), "free");
    assert_int_equal(talk.server.heard.size, 0);
    network_heal(talk.rig.world);
    assert_true(WORLD_UNTIL(talk.rig.world, talk.server.heard.size == 4, SECOND));
    talk_close(&talk);
}

static void a_kill_closes_connections(void **state)
{
    struct talk talk;
    talk_open(&talk, (struct world_options){0});
    computer_kill(talk.rig.b);
    assert_true(WORLD_UNTIL(talk.rig.world, talk.client.ended, SECOND));
    assert_int_equal(talk.client.status, 0);
    assert_false(talk.server.ended);
    talk_close(&talk);
}

static void power_loss_is_silent_until_the_next_boot(void **state)
{
    struct talk talk;
    talk_open(&talk, (struct world_options){0});
    computer_cut_power(talk.rig.b, LOSE_ALL);
    talk_close_server(&talk);
    put_text(stream_output(talk.client.stream), "anybody?");
    assert_false(WORLD_UNTIL(talk.rig.world, talk.client.ended, 10 * SECOND));
    computer_start(talk.rig.b);
    assert_true(WORLD_UNTIL(talk.rig.world, talk.client.ended, SECOND));
    assert_int_equal(talk.client.status, -ECONNRESET);
    talk_close(&talk);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_kill_spares_the_cache_and_power_loss_does_not),
        cmocka_unit_test(power_loss_tears_and_reorders_whole_sectors),
        cmocka_unit_test(a_name_needs_its_directory_synced),
        cmocka_unit_test(a_failed_sync_leaves_clean_pages_unwritten),
        cmocka_unit_test(a_sync_does_not_vouch_for_a_later_write),
        cmocka_unit_test(a_full_disk_takes_overwrites_only),
        cmocka_unit_test(split_bytes_arrive_whole_and_in_order),
        cmocka_unit_test(a_one_way_partition_holds_bytes_back),
        cmocka_unit_test(a_kill_closes_connections),
        cmocka_unit_test(power_loss_is_silent_until_the_next_boot),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
