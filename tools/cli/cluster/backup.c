/* keel backup */
#include <inttypes.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "engine/base/quantity.h"
#include "engine/base/reader.h"
#include "engine/base/utf8.h"
#include "tools/cli/cluster/archive.h"
#include "tools/cli/confirm.h"
#include "tools/cli/inventory.h"
#include "tools/cli/meter.h"
#include "tools/cli/remote.h"

struct backup {
    struct archive archive;
    struct meter meter;
    bool answered;
    uint64_t position;
    struct error error;
};

static void store_piece(void *context, const struct admin_piece *piece)
{
    struct backup *backup = context;
    if (backup->error.code == 0)
        archive_put(&backup->archive, piece->bytes, piece->first, &backup->error);
    meter_show(&backup->meter, backup->archive.offset, piece->total_bytes);
}

static void note_answer(void *context, const struct error *outcome, struct bytes answer)
{
    struct backup *backup = context;
    struct reader reader = reader_of(answer);
    backup->answered = true;
    backup->position = take_varint(&reader);
    if (backup->error.code == 0)
        backup->error = *outcome;
}

static int download(struct backup *backup, struct remote *remote)
{
    const struct admin_request request = {.verb = ADMIN_BACKUP, .piece = store_piece};
    struct admin *admin;
    if (admin_start(remote->loop, &remote->options, &request, note_answer, backup, &admin,
                    &backup->error) < 0)
        return backup->error.code;
    backup->meter = meter_begin(remote->loop, "Copied");
    while (!backup->answered && backup->error.code == 0)
        loop_turn(remote->loop, NEVER);
    if (!backup->answered)
        admin_cancel(admin);
    meter_end(&backup->meter);
    return backup->error.code;
}

static void print_redis_users(void *context, struct reader rows)
{
    for (struct flow_store_row row; flow_take_store_row(&rows, &row);) {
        if (row.store != FLOW_STORE_REDIS)
            continue;
        struct buffer name = {0};
        put_printable(&name, row.application);
        printf("Left out: the state of application %s, which is in Redis. Back that up next.\n",
               buffer_text(&name));
        buffer_free(&name);
    }
}

/* The backup is good even if the cluster cannot say, as release 1 cannot. */
static void print_omissions(struct remote *remote)
{
    const struct flow_query query = {.type = FLOW_QUERY_STORES};
    remote->quiet = true;
    if (inventory_walk(remote, query, print_redis_users, NULL) != EXIT_SUCCESS)
        printf("Left out: any state that applications keep in Redis.\n");
}

static int run(const struct command *command, char **arguments)
{
    struct remote remote = remote_for(command);
    bool yes = false;
    struct flag flags[] = {CONFIRM_FLAG(yes), REMOTE_FLAGS(remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){.least = 1, .most = 1});
    struct stat old;
    if (stat(arguments[0], &old) == 0 && S_ISREG(old.st_mode) && old.st_size > 0 &&
        !confirm(command, yes, "replace %s (%s)", arguments[0],
                 size_text((uint64_t)old.st_size).text))
        return EXIT_FAILURE;
    remote_open(&remote);

    struct backup backup = {0};
    if (archive_create(&backup.archive, arguments[0], &backup.error) == 0 &&
        download(&backup, &remote) == 0 && archive_commit(&backup.archive, &backup.error) == 0)
        printf("Backed up the cluster at position %" PRIu64 " to %s (%s).\n", backup.position,
               arguments[0], size_text(backup.archive.offset).text);
    if (!backup.error.code)
        print_omissions(&remote);
    archive_close(&backup.archive);
    remote_close(&remote);
    return backup.error.code ? command_failed(command, "%s", backup.error.message) : EXIT_SUCCESS;
}

const struct command backup_command = {
    .name = "backup",
    .operands = "FILE",
    .summary = "Copy a running cluster into a file",
    .details =
        "The file holds all that was committed when the command began: state, reminders,\n"
        "topics and unfinished work. The cluster goes on serving meanwhile. An existing FILE\n"
        "is replaced only once the backup is whole. `keel restore` reads it. State in Redis\n"
        "is left out, and the command names the applications that have any.\n",
    .run = run,
};
