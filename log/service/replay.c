/* What a node would hold after a restart, worked out from its files alone. */
#include <errno.h>
#include <inttypes.h>

#include "log/service/ledger.h"
#include "log/service/service.h"
#include "log/storage/store.h"

struct replayer {
    struct ledger ledger;
    struct batch_cursor cursor;
    uint64_t position;
    struct error *error;
};

static int load_item(void *context, uint32_t section, struct bytes item, struct error *error)
{
    struct replayer *replayer = context;
    return section == SNAPSHOT_REPLICA ? 0 : ledger_load(&replayer->ledger, section, item, error);
}

static int apply_batch(void *context, const struct batch *batch, struct store_place place)
{
    struct replayer *replayer = context;
    if (batch->first != replayer->position + 1 || batch_open(&replayer->cursor, batch) < 0)
        return fail(replayer->error, -EBADMSG,
                    "record %" PRIu64 " is missing or unreadable in %s at offset %" PRIu64
                    "; use another node's directory",
                    replayer->position + 1, place.file, place.offset);
    for (struct record record; batch_next(&replayer->cursor, &record);)
        if (ledger_apply(&replayer->ledger, &record, 1) == LEDGER_UNKNOWN)
            return ledger_fail_unknown(&record, replayer->error);
    replayer->position = batch->last;
    return 0;
}

static int rebuild(struct replayer *replayer, struct store *store, struct error *error)
{
    replayer->position = store_checkpoint(store).position;
    if (replayer->position > 0) {
        ledger_reset(&replayer->ledger);
        int status = store_checkpoint_load(store, load_item, replayer, error);
        if (status == 0)
            status = ledger_loaded(&replayer->ledger, replayer->position, error);
        if (status < 0)
            return status;
    }
    return store_scan(store, replayer->position + 1, apply_batch, replayer, error);
}

int service_replay(struct loop *loop, const char *directory, struct machine *machine,
                   struct service_replay *replay, struct error *error)
{
    const struct store_options options = {.directory = directory, .read_only = true};
    struct store_recovery recovery;
    struct store *store = NULL;
    int status = store_open(loop, &options, NULL, NULL, &store, &recovery, error);
    if (status < 0)
        return status;

    struct replayer replayer = {.error = error};
    ledger_init(&replayer.ledger, machine, NULL, NULL);
    if (recovery.damage.code < 0) /* The log would seem to end there. */
        status = fail(error, recovery.damage.code, "%s", recovery.damage.message);
    else
        status = rebuild(&replayer, store, error);

    *replay = (struct service_replay){
        .checkpoint = store_checkpoint(store).position,
        .position = replayer.position,
        .epoch = replayer.ledger.epoch,
        .members = ledger_member_count(&replayer.ledger),
    };
    machine->output = NULL;
    ledger_free(&replayer.ledger);
    batch_cursor_free(&replayer.cursor);
    store_close(store);
    return status;
}
