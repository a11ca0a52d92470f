/* keel restore, keel salvage. Both leave a directory marked to found a cluster of its own. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "log/storage/repair/repair.h"
#include "log/storage/store.h"
#include "tools/cli/cluster/archive.h"
#include "tools/cli/cluster/losses.h"
#include "tools/cli/confirm.h"
#include "tools/cli/meter.h"

struct restore_state {
    struct loop *loop;
    struct store *store;
    struct error error;
    bool drill;
    bool piece_taken;
    int piece_status;
};

#define DRILL_FLAG(state)                                                                          \
    {                                                                                              \
        "drill", NULL, "Make a copy that leaves the old cluster alone", .on = &(state).drill       \
    }

static void on_changed(void *context)
{
}

static void on_failed(void *context, const struct error *error)
{
    struct restore_state *state = context;
    state->error = *error;
    loop_hurry(state->loop);
}

static int open_store(struct restore_state *state, const struct store_options *options)
{
    static const struct store_handler handler = {.changed = on_changed, .failed = on_failed};
    return store_open(state->loop, options, &handler, state, &state->store, NULL, &state->error);
}

static void close_store(struct restore_state *state)
{
    store_close(state->store);
    state->store = NULL;
}

static void mark_for_salvage(struct restore_state *state)
{
    struct store_meta meta = *store_meta(state->store);
    meta.salvage = true;
    meta.drill = state->drill;
    store_set_meta(state->store, &meta);
}

static void print_next_steps(const struct restore_state *state, const char *directory)
{
    if (state->drill) {
        printf("Start node %" PRIu64 " on %s, at an address that the cluster does not use.\n",
               store_node(state->store), directory);
        return;
    }
    printf("Start node %" PRIu64 " on %s as usual: it founds a cluster of one.\n"
           "Start each other node on an empty directory with --join, and `keel cluster add` it.\n"
           "Restart every host and client: they belong to the old cluster.\n"
           "Old nodes that are down will stop for good if they return. For a trial, use --drill.\n",
           store_node(state->store), directory);
}

static int conclude(const struct command *command, struct restore_state *state)
{
    close_store(state);
    if (state->loop)
        loop_close(state->loop);
    return state->error.code ? command_failed(command, "%s", state->error.message) : EXIT_SUCCESS;
}

/* Restoring. */

/* Looks before opening for writing, which would already change the directory. What an interrupted
 * restore leaves behind counts as unused. */
static int open_unused(struct restore_state *state, const struct store_options *options)
{
    const struct store_options look = {.directory = options->directory, .read_only = true};
    const int status = open_store(state, &look);
    const bool used =
        status == 0 && (store_meta(state->store)->cluster || store_last(state->store));
    close_store(state);
    if (used || status == -EBADMSG || status == -EPROTONOSUPPORT)
        return fail(&state->error, -EEXIST,
                    "%s holds a node's data already; restore into an empty directory",
                    options->directory);
    state->error.code = 0;
    return open_store(state, options);
}

static void on_piece_taken(void *context, int status)
{
    struct restore_state *state = context;
    state->piece_taken = true;
    state->piece_status = status;
    loop_hurry(state->loop);
}

/* Returns 1 after the last piece. */
static int import_piece(struct restore_state *state, struct archive *archive, struct buffer *piece)
{
    const uint64_t offset = archive->offset;
    if (archive_take(archive, piece, &state->error) < 0)
        return state->error.code;
    state->piece_taken = false;
    store_import(state->store, buffer_bytes(piece), on_piece_taken, state);
    while (!state->piece_taken && state->error.code == 0)
        loop_turn(state->loop, NEVER);

    const int status = state->piece_status;
    if (state->error.code)
        return state->error.code;
    if (status == -ENOSPC)
        return fail(&state->error, status, "the disk is full; free some space and restore again");
    if (status == -EPROTONOSUPPORT)
        return fail(&state->error, status, "a later version of Keel wrote %s; use that one",
                    archive->path);
    if (status < 0)
        return fail(&state->error, status,
                    "%s is damaged at offset %" PRIu64 "; use another backup", archive->path,
                    offset);
    return status;
}

static int import_archive(struct restore_state *state, struct archive *archive)
{
    struct meter meter = meter_begin(state->loop, "Restored");
    struct buffer piece = {0};
    int status;
    while ((status = import_piece(state, archive, &piece)) == 0)
        meter_show(&meter, archive->offset, archive->size);
    meter_end(&meter);
    buffer_free(&piece);
    if (status < 0)
        return status;

    mark_for_salvage(state); /* Saved by the same write that installs the log. */
    status = store_import_install(state->store, &state->error);
    return status < 0 ? status : store_stop(state->store, &state->error);
}

static int restore(const struct command *command, char **arguments)
{
    struct store_options options = {.directory = "keel-data", .node = 1};
    unsigned durability = 0;
    struct restore_state state = {0};
    struct flag flags[] = {
        {"data", "DIR", "The empty data directory to fill", "KEEL_DATA",
         .text = &options.directory},
        {"id", "N", "The node that will use it", "KEEL_ID", .number = &options.node, .least = 1,
         .most = UINT32_MAX},
        {"durability", "sync|replicated", "That of the restored cluster", "KEEL_DURABILITY",
         .choice = &durability},
        DRILL_FLAG(state),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    options.durability = durability == 0 ? DURABILITY_SYNC : DURABILITY_REPLICATED;

    struct archive archive;
    if (archive_open(&archive, arguments[0], &state.error) == 0 &&
        loop_open(&(struct loop_options){0}, &state.loop, &state.error) == 0 &&
        open_unused(&state, &options) == 0 && import_archive(&state, &archive) == 0) {
        printf("Restored %s, up to position %" PRIu64 ".\n", arguments[0], store_last(state.store));
        print_next_steps(&state, options.directory);
    }
    archive_close(&archive);
    return conclude(command, &state);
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

/* Changes nothing. Sets the options for salvaging, and the last position that it would keep. */
static int examine(struct restore_state *state, struct store_options *options, uint64_t *last)
{
    static const struct store_handler handler = {.changed = on_changed, .failed = on_failed};
    const struct store_options look = {.directory = options->directory, .read_only = true};
    struct store_recovery recovery;
    if (store_open(state->loop, &look, &handler, state, &state->store, &recovery, &state->error) <
        0)
        return state->error.code;
    options->node = store_node(state->store);
    options->durability = store_durability(state->store);
    if (recovery.in_use) { /* This waits for a process that is ending, or names the trouble. */
        struct store_options claim = *options;
        claim.on_damage = STORE_REFUSE;
        close_store(state);
        if (open_store(state, &claim) < 0)
            return state->error.code;
    }
    if (store_checkpoint_damage(state->store) && store_first(state->store) > 1)
        return fail(&state->error, -EBADMSG,
                    "%s, so the state is lost; salvage another node, or restore a backup",
                    store_checkpoint_damage(state->store)->message);
    *last = losses_report(state->loop, state->store, &state->error);
    close_store(state);
    if (*last == 0 && !state->error.code)
        fail(&state->error, -ENODATA, "%s holds no log; salvage another node, or restore a backup",
             options->directory);
    return state->error.code;
}

static int salvage(const struct command *command, char **arguments)
{
    bool yes = false;
    struct restore_state state = {0};
    struct flag flags[] = {DRILL_FLAG(state), CONFIRM_FLAG(yes), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    struct store_options options = {.directory = arguments[0], .on_damage = STORE_SALVAGE};
    uint64_t last = 0;
    if (loop_open(&(struct loop_options){0}, &state.loop, &state.error) < 0 ||
        examine(&state, &options, &last) < 0)
        return conclude(command, &state);
    fflush(stdout);
    if (!confirm(command, yes,
                 "take node %" PRIu64 " out of its cluster for good, and give up every record "
                 "after position %" PRIu64,
                 options.node, last)) {
        conclude(command, &state);
        return EXIT_FAILURE;
    }

    if (open_store(&state, &options) < 0 ||
        losses_accept(state.loop, state.store, &state.error) < 0)
        return conclude(command, &state);
    mark_for_salvage(&state);
    if (store_stop(state.store, &state.error) == 0) {
        printf("Salvaged the log up to position %" PRIu64 ". Anything later is lost.\n",
               store_last(state.store));
        print_next_steps(&state, arguments[0]);
    }
    return conclude(command, &state);
}

const struct command salvage_command = {
    .name = "salvage",
    .operands = "DIR",
    .summary = "Go on from one node after most are lost, or without damaged records",
    .details =
        "Acknowledged records that this node lacks are lost. Stop all the survivors, compare\n"
        "them with `keel log verify`, and salvage the one whose log ends in the highest term,\n"
        "and then at the highest position. Salvage only one.\n"
        "Records that cannot be read are named and given up. Their bytes stay in salvaged-N/.\n",
    .run = salvage,
};
