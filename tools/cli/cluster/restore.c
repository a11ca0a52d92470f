/* keel restore, keel salvage. Both leave a directory marked to found a cluster of its own. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "log/storage/store.h"
#include "tools/cli/cluster/archive.h"
#include "tools/cli/confirm.h"
#include "tools/cli/meter.h"

struct work {
    struct loop *loop;
    struct store *store;
    struct error error;
    bool piece_taken;
    int piece_status;
};

static void on_changed(void *context)
{
}

static void on_failed(void *context, const struct error *error)
{
    struct work *work = context;
    work->error = *error;
    loop_hurry(work->loop);
}

static int open_store(struct work *work, const struct store_options *options)
{
    static const struct store_handler handler = {.changed = on_changed, .failed = on_failed};
    return store_open(work->loop, options, &handler, work, &work->store, NULL, &work->error);
}

static void close_store(struct work *work)
{
    store_close(work->store);
    work->store = NULL;
}

static void mark_for_salvage(struct work *work)
{
    struct store_meta meta = *store_meta(work->store);
    meta.salvage = true;
    store_set_meta(work->store, &meta);
}

static void print_next_steps(const struct work *work, const char *directory)
{
    printf("Start node %" PRIu64 " on %s as usual: it founds a cluster of one.\n"
           "Start each other node on an empty directory with --join, and `keel cluster add` it.\n"
           "Restart every host and client: they belong to the old cluster.\n",
           store_node(work->store), directory);
}

static int conclude(const struct command *command, struct work *work)
{
    close_store(work);
    if (work->loop)
        loop_close(work->loop);
    return work->error.code ? command_failed(command, "%s", work->error.message) : EXIT_SUCCESS;
}

/* Restoring. */

/* Looks before opening for writing, which would already change the directory. What an interrupted
 * restore leaves behind counts as unused. */
static int open_unused(struct work *work, const struct store_options *options)
{
    const struct store_options look = {.directory = options->directory, .read_only = true};
    const int status = open_store(work, &look);
    const bool used = status == 0 && (store_meta(work->store)->cluster || store_last(work->store));
    close_store(work);
    if (used || status == -EBADMSG || status == -EPROTONOSUPPORT)
        return fail(&work->error, -EEXIST,
                    "%s holds a node's data already; restore into an empty directory",
                    options->directory);
    work->error.code = 0;
    return open_store(work, options);
}

static void on_piece_taken(void *context, int status)
{
    struct work *work = context;
    work->piece_taken = true;
    work->piece_status = status;
    loop_hurry(work->loop);
}

/* Returns 1 after the last piece. */
static int import_piece(struct work *work, struct archive *archive, struct buffer *piece)
{
    const uint64_t offset = archive->offset;
    if (archive_take(archive, piece, &work->error) < 0)
        return work->error.code;
    work->piece_taken = false;
    store_import(work->store, buffer_bytes(piece), on_piece_taken, work);
    while (!work->piece_taken && work->error.code == 0)
        loop_turn(work->loop, NEVER);

    const int status = work->piece_status;
    if (work->error.code)
        return work->error.code;
    if (status == -ENOSPC)
        return fail(&work->error, status, "the disk is full; free some space and restore again");
    if (status == -EPROTONOSUPPORT)
        return fail(&work->error, status, "a later version of Keel wrote %s; use that one",
                    archive->path);
    if (status < 0)
        return fail(&work->error, status, "%s is damaged at offset %" PRIu64 "; use another backup",
                    archive->path, offset);
    return status;
}

static int import_archive(struct work *work, struct archive *archive)
{
    struct meter meter = meter_begin(work->loop, "Restored");
    struct buffer piece = {0};
    int status;
    while ((status = import_piece(work, archive, &piece)) == 0)
        meter_show(&meter, archive->offset, archive->size);
    meter_end(&meter);
    buffer_free(&piece);
    if (status < 0)
        return status;

    mark_for_salvage(work); /* Saved by the same write that installs the log. */
    status = store_import_install(work->store, &work->error);
    return status < 0 ? status : store_stop(work->store, &work->error);
}

static int restore(const struct command *command, char **arguments)
{
    struct store_options options = {.directory = "keel-data", .node = 1};
    unsigned durability = 0;
    struct flag flags[] = {
        {"data", "DIR", "The empty data directory to fill", "KEEL_DATA",
         .text = &options.directory},
        {"id", "N", "The node that will use it", "KEEL_ID", .number = &options.node, .least = 1,
         .most = UINT32_MAX},
        {"durability", "sync|replicated", "That of the restored cluster", "KEEL_DURABILITY",
         .choice = &durability},
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    options.durability = durability == 0 ? DURABILITY_SYNC : DURABILITY_REPLICATED;

    struct work work = {0};
    struct archive archive;
    if (archive_open(&archive, arguments[0], &work.error) == 0 &&
        loop_open(&(struct loop_options){0}, &work.loop, &work.error) == 0 &&
        open_unused(&work, &options) == 0 && import_archive(&work, &archive) == 0) {
        printf("Restored %s, up to position %" PRIu64 ".\n", arguments[0], store_last(work.store));
        print_next_steps(&work, options.directory);
    }
    archive_close(&archive);
    return conclude(command, &work);
}

const struct command restore_command = {
    .name = "restore",
    .operands = "FILE",
    .summary = "Make the first node of another cluster from a backup",
    .details =
        "Fills one data directory. Give `keel serve` the same --data, --id and --durability.\n"
        "Unfinished requests run again once there are hosts for them.\n",
    .run = restore,
};

/* Salvaging. */

static int open_used(struct work *work, const char *directory)
{
    struct store_options options = {.directory = directory, .read_only = true};
    const int status = open_store(work, &options);
    if (status < 0)
        return status;
    const bool empty = store_last(work->store) == 0;
    close_store(work);
    options.read_only = false;
    if (empty)
        return fail(&work->error, -ENODATA,
                    "%s holds no log; salvage another node, or restore a backup", directory);
    return open_store(work, &options);
}

static int salvage(const struct command *command, char **arguments)
{
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    struct work work = {0};
    if (loop_open(&(struct loop_options){0}, &work.loop, &work.error) < 0 ||
        open_used(&work, arguments[0]) < 0)
        return conclude(command, &work);
    if (!confirm(command, yes,
                 "take node %" PRIu64 " out of its cluster for good, and give up every record "
                 "after position %" PRIu64,
                 store_node(work.store), store_last(work.store))) {
        store_stop(work.store, &work.error);
        conclude(command, &work);
        return EXIT_FAILURE;
    }

    mark_for_salvage(&work);
    if (store_stop(work.store, &work.error) == 0) {
        printf("Salvaged the log up to position %" PRIu64 ". Anything later is lost.\n",
               store_last(work.store));
        print_next_steps(&work, arguments[0]);
    }
    return conclude(command, &work);
}

const struct command salvage_command = {
    .name = "salvage",
    .operands = "DIR",
    .summary = "Go on from one node after most are lost for good",
    .details =
        "Acknowledged records that this node lacks are lost. Stop all the survivors, compare\n"
        "them with `keel log verify`, and salvage the one whose log ends in the highest term,\n"
        "and then at the highest position. Salvage only one.\n",
    .run = salvage,
};
