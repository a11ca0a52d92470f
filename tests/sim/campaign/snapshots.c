/* Compares whole states. Each snapshot that a node writes, a few bytes at a time while records go
 * on being applied, must hold the same items as that of a reference: a state machine that applied
 * every record from the first, never loaded a checkpoint, and saves in one go. */
#include "tests/sim/campaign/internal.h"

#include <inttypes.h>
#include <stdlib.h>

#include "log/replica/internal.h"
#include "log/service/ledger.h"
#include "runtime/machine/flow/snapshot.h"
#include "runtime/machine/keys/internal.h"
#include "runtime/machine/machine.h"
#include "tests/sim/campaign/budgets.h"
#include "tests/sim/campaign/workloads.h"

enum {
    SECTION_KEPT = 0, /* Stands for the ranges of records that a snapshot names. */
    SECTIONS = 64,
};

/* Hashes a snapshot whatever the order of its items, and passes it on. */
struct summary {
    struct snapshot snapshot;
    struct snapshot *next; /* Optional. */
    uint64_t sums[SECTIONS];
    uint64_t members[8 * HOSTS_MAX];
    size_t member_count;
};

/* What a node made of the log up to a position. */
struct sample {
    uint32_t node;
    uint64_t position;
    uint64_t steady; /* Of the record there, which tells a lost history from the one that stands. */
    uint64_t sums[SECTIONS];
};

/* Stands between a replica and its service. */
struct tap {
    struct replica_handler handler;
    const struct replica_handler *service;
    struct server *server;
    bool saving;
    struct summary summary;
    struct sample sample;
};

struct snapshots {
    struct tap taps[SERVERS_MAX];
    struct record *log;
    size_t log_count, log_capacity;
    bool rewound;
    struct sample *samples; /* Not yet compared. */
    size_t sample_count, sample_capacity;
};

/* ---- Summaries ---- */

static bool has_member(const struct summary *summary, uint64_t id)
{
    for (size_t i = 0; i < summary->member_count; i++)
        if (summary->members[i] == id)
            return true;
    return false;
}

static uint64_t hash_address(struct reader *reader)
{
    const uint64_t application = hash_bytes(take_blob(reader), 0);
    const struct flow_target target = flow_take_target(reader);
    return hash_bytes(target.id, hash_bytes(target.type, application + target.kind));
}

static uint64_t hash_keys(struct reader *reader)
{
    const uint8_t kind = take_u8(reader);
    const uint64_t application = hash_bytes(take_blob(reader), kind);
    const uint64_t owner = application + take_varint(reader);
    uint64_t sum = reader->rest.size ? 0 : owner;
    while (reader->rest.size) {
        const struct bytes rest = reader->rest;
        key_entry_take(reader);
        sum += hash_bytes(bytes_of(rest.data, rest.size - reader->rest.size), owner);
    }
    return sum;
}

/* Equal states differ in two ways: in how entries and keys are spread over items, and in the
 * placements on departed members that they have yet to collect. */
static uint64_t hash_item(struct summary *summary, uint32_t section, struct bytes item)
{
    struct reader reader = reader_of(item);
    if (section == KEYS_SECTION)
        return hash_keys(&reader);
    if (section == SECTION_STATE) {
        const uint64_t address = hash_address(&reader);
        uint64_t sum = 0;
        for (struct flow_pair pair; flow_take_pair(&reader, &pair);)
            sum += hash_bytes(pair.value, hash_bytes(pair.key, address));
        return sum;
    }
    if (section == SECTION_MEMBER) {
        CHECK(summary->member_count < COUNT_OF(summary->members));
        summary->members[summary->member_count++] = take_varint(&reader);
    } else if (section == SECTION_ACTOR) {
        hash_address(&reader);
        if (!has_member(summary, take_varint(&reader)))
            return 0;
    }
    return hash_bytes(item, 0);
}

static void put(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct summary *summary = CONTAINER_OF(snapshot, struct summary, snapshot);
    CHECK(section < SECTIONS);
    summary->sums[section] += hash_item(summary, section, item);
    if (summary->next)
        summary->next->put(summary->next, section, item);
}

static void keep(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
    struct summary *summary = CONTAINER_OF(snapshot, struct summary, snapshot);
    summary->sums[SECTION_KEPT] += hash_number(hash_number(first) + last);
    if (summary->next)
        summary->next->keep(summary->next, first, last, bytes);
}

static struct snapshot *summary_begin(struct summary *summary, struct snapshot *next)
{
    *summary = (struct summary){.snapshot = {.put = put, .keep = keep}, .next = next};
    return &summary->snapshot;
}

/* ---- The nodes' snapshots ---- */

static struct tap *tap_of(const struct service *service)
{
    return CONTAINER_OF(service_replica(service)->handler, struct tap, handler);
}

static void save_begin(void *service, struct snapshot *snapshot)
{
    struct tap *tap = tap_of(service);
    const struct applier *applier = &service_replica(service)->applier;
    tap->saving = true;
    tap->sample = (struct sample){
        .node = tap->server->id, .position = applier->position, .steady = applier->steady};
    tap->service->snapshot.save_begin(service, summary_begin(&tap->summary, snapshot));
}

static bool save_slice(struct service *service, size_t budget_bytes)
{
    struct tap *tap = tap_of(service);
    if (!tap->service->snapshot.save_step(service, budget_bytes))
        return false;
    tap->saving = false;
    if (!computer_alive(tap->server->computer))
        return true;

    struct trial *trial = tap->server->trial;
    struct snapshots *snapshots = trial->snapshots;
    trial->tally->records_while_saving += service_applied(service) - tap->sample.position;
    memcpy(tap->sample.sums, tap->summary.sums, sizeof tap->sample.sums);
    snapshots->samples = must_grow(snapshots->samples, &snapshots->sample_capacity,
                                   snapshots->sample_count + 1, sizeof *snapshots->samples);
    snapshots->samples[snapshots->sample_count++] = tap->sample;
    return true;
}

/* A trial's state would fit in one of the store's slices, and running code takes no time. */
static bool save_step(void *service, size_t budget_bytes)
{
    const struct server *server = tap_of(service)->server;
    const struct plan *plan = &server->trial->plan;
    computer_occupy(server->computer, pick(server->trial, plan->slice_time));
    return save_slice(service, plan->slice_bytes);
}

static void reset(void *service)
{
    struct tap *tap = tap_of(service);
    tap->saving = false;
    tap->service->snapshot.reset(service);
}

void snapshots_tap(struct server *server)
{
    struct replica *replica = server_replica(server);
    struct tap *tap = &server->trial->snapshots->taps[server->id - 1];
    *tap =
        (struct tap){.handler = *replica->handler, .service = replica->handler, .server = server};
    tap->handler.snapshot.save_begin = save_begin;
    tap->handler.snapshot.save_step = save_step;
    tap->handler.snapshot.reset = reset;
    replica->handler = &tap->handler;
}

static void finish_saving(struct service *service)
{
    while (tap_of(service)->saving)
        save_slice(service, MIB);
}

void snapshots_sample(struct server *server)
{
    struct service *service = node_service(server->node);
    finish_saving(service);
    save_begin(service, NULL);
    finish_saving(service);
}

/* ---- The reference ---- */

static int compare_positions(const void *a, const void *b)
{
    const struct sample *first = a, *second = b;
    if (first->position != second->position)
        return first->position < second->position ? -1 : 1;
    return (first->node > second->node) - (first->node < second->node);
}

static void compare_sample(struct trial *trial, const struct sample *sample,
                           const struct summary *reference)
{
    trial->tally->comparisons++;
    for (unsigned section = 0; section < SECTIONS; section++)
        if (sample->sums[section] != reference->sums[section])
            trial_fail(trial,
                       "snapshots: at position %" PRIu64 ", section %u of node %u is not what "
                       "applying the whole log gives",
                       sample->position, section, sample->node);
}

static bool is_of_this_history(const struct snapshots *snapshots, const struct sample *sample)
{
    return sample->position <= snapshots->log_count &&
           snapshots->log[sample->position - 1].time.steady == sample->steady;
}

static void run_reference(struct trial *trial, struct ledger *ledger)
{
    const struct snapshots *snapshots = trial->snapshots;
    struct summary reference = {0};
    uint64_t applied = 0;
    for (size_t i = 0; i < snapshots->sample_count && !trial->verdict.code; i++) {
        const struct sample *sample = &snapshots->samples[i];
        if (!is_of_this_history(snapshots, sample)) {
            if (!snapshots->rewound)
                trial_fail(trial, "snapshots: node %u has another time at position %" PRIu64,
                           sample->node, sample->position);
            continue;
        }
        if (applied < sample->position) {
            while (applied < sample->position)
                ledger_apply(ledger, &snapshots->log[applied++], 1);
            budgets_recount(trial, ledger, applied);
            ledger_save_begin(ledger, summary_begin(&reference, NULL), applied);
            while (!ledger_save_step(ledger, MIB)) {
            }
        }
        compare_sample(trial, sample, &reference);
    }
}

static void ignore_readers(struct partition *partition, size_t bytes)
{
}

void snapshots_compare(struct trial *trial)
{
    struct snapshots *snapshots = trial->snapshots;
    if (!snapshots->sample_count)
        return;
    qsort(snapshots->samples, snapshots->sample_count, sizeof *snapshots->samples,
          compare_positions);

    struct runtime_machine *runtime = runtime_machine_open(
        NULL, &(struct topics_options){.limits = workloads_topics_limits(trial),
                                       .wake_readers = ignore_readers});
    struct ledger ledger;
    ledger_init(&ledger, &runtime->machine, NULL, NULL);
    run_reference(trial, &ledger);
    ledger_free(&ledger);
    runtime_machine_close(runtime);
    snapshots->sample_count = 0;
}

static void forget_after(struct snapshots *snapshots, uint64_t position)
{
    while (snapshots->log_count > position)
        free((void *)snapshots->log[--snapshots->log_count].body.data);
}

void snapshots_note_record(struct trial *trial, const struct record *record)
{
    struct snapshots *snapshots = trial->snapshots;
    if (trial->verdict.code)
        return;
    if (record->position <= snapshots->log_count) {
        const struct record *known = &snapshots->log[record->position - 1];
        if (known->kind == record->kind && known->time.wall == record->time.wall &&
            known->time.steady == record->time.steady)
            return;
        snapshots_compare(trial);
        forget_after(snapshots, record->position - 1);
        snapshots->rewound = true;
    }
    void *body = must_alloc(record->body.size + 1);
    bytes_copy(body, record->body);
    snapshots->log = must_grow(snapshots->log, &snapshots->log_capacity, record->position,
                               sizeof *snapshots->log);
    snapshots->log[snapshots->log_count] = *record;
    snapshots->log[snapshots->log_count++].body.data = body;
}

void snapshots_fill(const struct trial *trial, const struct flow_answer *answer)
{
    for (size_t i = 0; i < answer->hole_count; i++) {
        const struct excerpt excerpt = answer->holes[i].excerpt;
        const struct bytes body = trial->snapshots->log[excerpt.position - 1].body;
        bytes_copy(answer->page.data + answer->holes[i].offset,
                   bytes_slice(body, excerpt.offset, excerpt.size));
    }
}

void snapshots_open(struct trial *trial)
{
    trial->snapshots = NEW(struct snapshots);
}

void snapshots_close(struct trial *trial)
{
    forget_after(trial->snapshots, 0);
    free(trial->snapshots->log);
    free(trial->snapshots->samples);
    free(trial->snapshots);
}
