/* keel stores list|accept-loss */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "tools/cli/actors/listing.h"
#include "tools/cli/confirm.h"
#include "tools/cli/inventory.h"

static const char *name_of(const struct flow_store_row *row)
{
    if (row->store == FLOW_STORE_LOG)
        return "log";
    return row->durability == FLOW_DISPOSABLE ? "redis-disposable" : "redis";
}

static bool add_store(struct listing *listing, struct reader *rows)
{
    struct flow_store_row row;
    if (!flow_take_store_row(rows, &row))
        return false;
    if (listing->json) {
        listing_add_json(listing,
                         json_pack("{s:o, s:s, s:o}", "application", json_of_bytes(row.application),
                                   "store", name_of(&row), "loss",
                                   row.loss.size ? json_of_bytes(row.loss) : json_null()));
        return true;
    }
    grid_bytes(&listing->grid, row.application);
    grid_cell(&listing->grid, "%s", name_of(&row));
    grid_bytes(&listing->grid, row.loss.size ? row.loss : BYTES("-"));
    return true;
}

static int list(const struct command *command, char **arguments)
{
    static const struct listing_part stores = {
        .name = "stores",
        .headings = "APP|STORE|STOPPED BECAUSE",
        .add_row = add_store,
    };
    struct listing listing = {.remote = remote_since(command, CLUSTER_VERSION_2)};
    struct flag flags[] = {LISTING_FLAGS(listing), REMOTE_FLAGS(listing.remote), {0}};
    flags_parse(command, flags, arguments, (struct operands){0});
    return listing_run(&listing, &stores, (struct flow_query){.type = FLOW_QUERY_STORES});
}

static int send_acceptance(struct remote *remote, const char *application)
{
    struct buffer note = {0}, record = {0};
    flow_put_store_note(&note, &(struct flow_store_note){.event = FLOW_STORE_ACCEPTED});
    flow_put_record(&record, &(struct flow_record){.type = FLOW_STORE_NOTE,
                                                   .name = bytes_of_text(application),
                                                   .message.body = buffer_bytes(&note)});
    const int exit_code = remote_ask(
        remote, &(struct admin_request){ADMIN_COMMAND, .body = buffer_bytes(&record)}, NULL);
    buffer_free(&note);
    buffer_free(&record);
    return exit_code;
}

static int accept_loss(const struct command *command, char **arguments)
{
    struct remote remote = remote_since(command, CLUSTER_VERSION_2);
    const char *application = "";
    bool yes = false;
    struct flag flags[] = {
        {"app", "NAME", "The application (required)", .text = &application},
        CONFIRM_FLAG(yes),
        REMOTE_FLAGS(remote),
        {0},
    };
    flags_parse(command, flags, arguments, (struct operands){0});
    if (!*application)
        return command_misused(command, "--app is required; see `keel stores list`");

    remote_open(&remote);
    struct inventory found = {0};
    int exit_code = inventory_add_store(&found, &remote, application);
    if (exit_code == EXIT_SUCCESS && !*found.loss)
        exit_code = command_failed(
            command, "no loss has stopped application %s; see `keel stores list`", application);
    if (exit_code == EXIT_SUCCESS &&
        !confirm(command, yes, "let application %s go on from what Redis holds now, though %s",
                 application, found.loss))
        exit_code = EXIT_FAILURE;
    if (exit_code == EXIT_SUCCESS)
        exit_code = send_acceptance(&remote, application);
    remote_close(&remote);
    if (exit_code == EXIT_SUCCESS)
        printf("The loss is accepted. Start the application's hosts again.\n");
    return exit_code;
}

const struct command stores_list_command = {
    .name = "stores list",
    .summary = "List where each application keeps its state, and any loss that has stopped it",
    .run = list,
};

const struct command stores_accept_loss_command = {
    .name = "stores accept-loss",
    .summary = "Let an application go on after its Redis has lost writes",
    .details =
        "The methods that made those writes do not run again. If another server or a copy of\n"
        "Redis's files still has them, put that in its place instead, and start the hosts.\n",
    .run = accept_loss,
};
