#include "tests/runtime/machine/flow/rig.h"

#include <stdlib.h>

#include "engine/base/table.h"

static struct bytes read_excerpt(const struct rig *rig, struct excerpt excerpt)
{
    if (!excerpt.size)
        return (struct bytes){0};
    CHECK(excerpt.position >= 1 && excerpt.position <= rig->count);
    return bytes_slice(rig->log[excerpt.position - 1].record.body, excerpt.offset, excerpt.size);
}

static void check_peek(bool peeked, const struct flow_target *seen, const struct flow_target *named)
{
    CHECK(peeked == (named->kind == FLOW_ACTOR && named->type.size > 0));
    CHECK(!peeked || (bytes_equal(seen->type, named->type) && bytes_equal(seen->id, named->id)));
}

static void deliver(struct machine_output *output, uint64_t member, struct bytes head,
                    struct excerpt payload)
{
    struct rig_replica *replica = CONTAINER_OF(output, struct rig_replica, output);
    struct rig *rig = replica->rig;
    const struct bytes bytes = read_excerpt(rig, payload);
    replica->digest = hash_bytes(bytes, hash_bytes(head, replica->digest + member));
    if (replica == &rig->twin) {
        if (payload.size && payload.position <= rig->twin_from)
            CHECK(rig->log[payload.position - 1].kept_by >= rig->twin_from);
        return;
    }
    struct flow_delivery delivery;
    CHECK(flow_take_delivery(head, bytes, &delivery));
    struct flow_target seen;
    if (delivery.type != FLOW_ADOPT) /* Which names an actor, and invokes nothing. */
        check_peek(flow_peek_invoked_actor(head, &seen), &seen, &delivery.target);
    if (rig->heard)
        rig->heard(rig, member, &delivery);
}

static void open_replica(struct rig *rig, struct rig_replica *replica)
{
    *replica = (struct rig_replica){.rig = rig, .output.deliver = deliver};
    replica->runtime = runtime_machine_open(&(struct flow_options){rig->count, &rig->limits}, NULL);
    replica->runtime->machine.output = &replica->output;
    replica->runtime->machine.version = rig->version;
    replica->runtime->machine.memory.limit = rig->budget;
    replica->flow = replica->runtime->flow;
}

/* ---- Records ---- */

static int apply(struct rig_replica *replica, const struct rig_record *entry)
{
    struct machine *machine = &replica->runtime->machine;
    const struct record *record = &entry->record;
    replica->digest = 0;
    machine->version = entry->version;
    if (record->kind == RECORD_JOIN)
        return machine->ops->join(machine, record, &replica->rig->refusal);
    if (record->kind == RECORD_EVICT)
        machine->ops->depart(machine, record->member, DEPARTURE_SILENT, entry->epoch, record);
    else
        machine->ops->apply(machine, record, 1);
    return 0;
}

static void apply_to_twin(struct rig *rig, const struct rig_record *entry)
{
    apply(&rig->twin, entry);
    CHECK(rig->twin.digest == entry->digest);
    CHECK(rig->twin.runtime->machine.memory.used == entry->memory);
}

/* The twin prefetches nothing, which must make no difference. */
static void look_ahead(struct rig *rig, const struct record *record)
{
    struct flow_record whole;
    struct flow_target seen;
    const bool peeked = flow_peek_record_actor(record->body, &seen);
    if (flow_take_record(record->body, &whole))
        check_peek(peeked, &seen, &whole.target);
    flow_prefetch(rig->original.flow, record, 1);
}

static int append(struct rig *rig, enum record_kind kind, uint64_t member, struct bytes body)
{
    rig->log = must_grow(rig->log, &rig->capacity, rig->count + 1, sizeof *rig->log);
    struct rig_record *entry = &rig->log[rig->count++];
    *entry = (struct rig_record){
        .record = {rig->count, kind, member, rig->count, rig->now,
                   bytes_of(bytes_duplicate(body), body.size)},
        .epoch = rig->epoch,
        .version = rig->version,
    };
    look_ahead(rig, &entry->record);
    const int status = apply(&rig->original, entry);
    entry->digest = rig->original.digest;
    entry->memory = rig->original.runtime->machine.memory.used;
    if (rig->twin.flow)
        apply_to_twin(rig, entry);
    return status;
}

uint64_t rig_join(struct rig *rig, struct bytes greeting)
{
    return append(rig, RECORD_JOIN, rig->epoch + 1, greeting) == 0 ? ++rig->epoch : 0;
}

void rig_depart(struct rig *rig, uint64_t member)
{
    rig->epoch++;
    append(rig, RECORD_EVICT, member, (struct bytes){0});
}

void rig_send_bytes(struct rig *rig, uint64_t member, struct bytes body)
{
    append(rig, member ? RECORD_DATA : RECORD_LEADER_DATA, member, body);
}

void rig_send(struct rig *rig, uint64_t member, const struct flow_record *record)
{
    struct buffer body = {0};
    flow_put_record(&body, record);
    CHECK(body.size <= flow_record_bytes(record));
    rig_send_bytes(rig, member, buffer_bytes(&body));
    buffer_free(&body);
}

static uint64_t time_to_deadline(const struct rig *rig)
{
    const struct machine *machine = &rig->original.runtime->machine;
    const struct log_time due = machine->ops->deadline(machine);
    return min_u64(due.wall - min_u64(due.wall, rig->now.wall),
                   due.steady - min_u64(due.steady, rig->now.steady));
}

bool rig_tick(struct rig *rig)
{
    if (time_to_deadline(rig) > 0)
        return false;
    append(rig, RECORD_TICK, 0, (struct bytes){0});
    return true;
}

void rig_pass(struct rig *rig, uint64_t duration)
{
    do {
        const uint64_t step = min_u64(duration, time_to_deadline(rig));
        rig->now.wall += step;
        rig->now.steady += step;
        duration -= step;
    } while (rig_tick(rig));
}

/* ---- Snapshots ---- */

static void put(struct snapshot *snapshot, uint32_t section, struct bytes item)
{
    struct rig *rig = CONTAINER_OF(snapshot, struct rig, snapshot);
    CHECK(rig->saving);
    put_varint(&rig->items, section);
    put_blob(&rig->items, item);
}

static void keep(struct snapshot *snapshot, uint64_t first, uint64_t last, uint64_t bytes)
{
    struct rig *rig = CONTAINER_OF(snapshot, struct rig, snapshot);
    CHECK(first >= 1 && first <= last && last <= rig->saved_at);
    for (uint64_t position = first; position <= last; position++)
        rig->log[position - 1].kept_by = rig->saved_at;
}

void rig_save_begin(struct rig *rig)
{
    rig_save_step(rig, SIZE_MAX);
    rig->saving = true;
    rig->saved_at = rig->count;
    rig->items.size = 0;
    struct machine *machine = &rig->original.runtime->machine;
    machine->ops->snapshot.save_begin(machine, &rig->snapshot);
}

int rig_load(struct runtime_machine *runtime, struct bytes items, struct error *error)
{
    struct machine *machine = &runtime->machine;
    machine->ops->snapshot.reset(machine);
    for (struct reader in = reader_of(items); in.rest.size;) {
        const uint32_t section = (uint32_t)take_varint(&in);
        const int status = machine->ops->snapshot.load(machine, section, take_blob(&in), error);
        if (status)
            return status;
    }
    return machine->ops->snapshot.loaded(machine, 0, error);
}

void rig_save_step(struct rig *rig, size_t budget_bytes)
{
    struct machine *machine = &rig->original.runtime->machine;
    if (!rig->saving || !machine->ops->snapshot.save_step(machine, budget_bytes))
        return;
    rig->saving = false;
    if (!rig->twin.flow)
        open_replica(rig, &rig->twin);
    CHECK(rig_load(rig->twin.runtime, buffer_bytes(&rig->items), NULL) == 0);
    rig->twin_from = rig->saved_at;
    rig->twins++;
    for (size_t i = rig->saved_at; i < rig->count; i++)
        apply_to_twin(rig, &rig->log[i]);
}

/* ---- Queries ---- */

static struct flow_page ask(const struct rig_replica *replica, const struct flow_query *query,
                            struct flow_answer *answer)
{
    struct buffer encoded = {0};
    struct flow_query decoded;
    flow_put_query(&encoded, query);
    CHECK(flow_take_query(buffer_bytes(&encoded), &decoded));
    *answer = (struct flow_answer){0};
    CHECK(flow_inspect(replica->flow, &decoded, replica->rig->now.wall, answer, NULL) == 0);
    buffer_free(&encoded);
    for (size_t i = 0; i < answer->hole_count; i++)
        bytes_copy(answer->page.data + answer->holes[i].offset,
                   read_excerpt(replica->rig, answer->holes[i].excerpt));
    struct flow_page page;
    CHECK(flow_take_page(buffer_bytes(&answer->page), &page));
    return page;
}

struct flow_page rig_ask(struct rig *rig, const struct flow_query *query,
                         struct flow_answer *answer)
{
    return ask(&rig->original, query, answer);
}

static struct buffer all_rows(const struct rig_replica *replica, struct flow_query query)
{
    struct buffer rows = {0}, next = {0};
    do {
        struct flow_answer answer;
        query.from = buffer_bytes(&next);
        const struct flow_page page = ask(replica, &query, &answer);
        put_bytes(&rows, page.rows.rest);
        next.size = 0;
        put_bytes(&next, page.next);
        flow_answer_free(&answer);
    } while (next.size);
    buffer_free(&next);
    return rows;
}

/* The twin is asked in small pages, so this tests paging too. The caller frees the rows. */
static struct buffer compare(struct rig *rig, struct flow_query query)
{
    struct buffer original = all_rows(&rig->original, query);
    query.limit = 3 + original.size / KIB;
    struct buffer twin = all_rows(&rig->twin, query);
    CHECK(bytes_equal(buffer_bytes(&original), buffer_bytes(&twin)));
    buffer_free(&twin);
    return original;
}

void rig_compare(struct rig *rig)
{
    if (!rig->twin.flow)
        return;
    static const enum flow_query_type types[] = {FLOW_QUERY_REQUESTS, FLOW_QUERY_MEMBERS,
                                                 FLOW_QUERY_REMINDERS, FLOW_QUERY_FAILURES,
                                                 FLOW_QUERY_STORES};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        struct buffer rows = compare(rig, (struct flow_query){.type = types[i]});
        buffer_free(&rows);
    }
    struct buffer actors = compare(rig, (struct flow_query){.type = FLOW_QUERY_ACTORS});
    struct reader rows = reader_of(buffer_bytes(&actors));
    for (struct flow_actor_row row; flow_take_actor_row(&rows, &row);) {
        if (!row.keys)
            continue;
        struct buffer state = compare(
            rig, (struct flow_query){FLOW_QUERY_SCAN, 0, row.application, .target = row.target});
        buffer_free(&state);
    }
    buffer_free(&actors);
}

void rig_open(struct rig *rig)
{
    if (!rig->limits.requests)
        rig->limits = flow_default_limits;
    if (!rig->limits.slice) {
        rig->limits.slice = flow_default_limits.slice;
        rig->limits.firings = flow_default_limits.firings;
    }
    if (!rig->version)
        rig->version = CLUSTER_VERSION_HIGHEST;
    rig->now = (struct log_time){.wall = 1000000 * SECOND, .steady = SECOND};
    rig->snapshot = (struct snapshot){put, keep};
    open_replica(rig, &rig->original);
}

void rig_close(struct rig *rig)
{
    runtime_machine_close(rig->original.runtime);
    if (rig->twin.flow)
        runtime_machine_close(rig->twin.runtime);
    for (size_t i = 0; i < rig->count; i++)
        free((void *)rig->log[i].record.body.data);
    free(rig->log);
    buffer_free(&rig->items);
}
