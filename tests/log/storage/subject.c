#include "tests/log/storage/subject.h"

#include <stdio.h>
#include <stdlib.h>

enum { ITEM_BYTES = 300, TRANSFER_PENDING = 2 };

/* Contents. */

static struct random contents_of(uint64_t position, uint64_t term)
{
    return (struct random){position * 1000003 + term};
}

static void fill_bytes(struct random *random, uint8_t *at, size_t size)
{
    for (size_t i = 0; i < size; i += sizeof(uint64_t)) {
        const uint64_t word = random_next(random);
        memcpy(at + i, &word, min_u64(sizeof word, size - i));
    }
}

static void assert_contents(struct random *random, struct bytes found)
{
    uint8_t *expected = must_alloc(found.size + 1);
    fill_bytes(random, expected, found.size);
    assert_true(bytes_equal(found, bytes_of(expected, found.size)));
    free(expected);
}

static void set_term(struct subject *subject, uint64_t position, uint64_t term)
{
    subject->terms =
        must_grow(subject->terms, &subject->terms_capacity, position + 1, sizeof *subject->terms);
    subject->terms[position] = term;
}

static bool is_blank(const struct subject *subject, uint64_t position)
{
    return subject->blank_every && position % subject->blank_every == 0;
}

static void check_batch(struct subject *subject, const struct batch *batch)
{
    assert_int_equal(batch_open(&subject->cursor, batch), 0);
    for (struct record record; batch_next(&subject->cursor, &record);) {
        struct random random = contents_of(record.position, batch->term);
        assert_int_equal(record.sequence, record.position);
        if (is_blank(subject, record.position)) {
            static const uint8_t zeros[BLANK_BYTES];
            assert_true(bytes_equal(record.body, bytes_of(zeros, sizeof zeros)));
            continue;
        }
        assert_int_equal(record.body.size, random_below(&random, subject->body_bytes + 1));
        assert_contents(&random, record.body);
    }
}

/* Opening and closing. */

static void note_promises(struct subject *subject)
{
    subject->stored = store_stored(subject->store);
    subject->synced = store_synced(subject->store);
    assert_true(subject->synced <= subject->stored && subject->stored <= subject->last);
    if (store_meta_saved(subject->store))
        subject->saved_term = store_meta(subject->store)->term;
}

static void on_changed(void *context)
{
    struct subject *subject = context;
    if (computer_alive(subject->computer))
        note_promises(subject);
}

static void on_failed(void *context, const struct error *error)
{
    struct subject *subject = context;
    assert_int_equal(subject->error.code, 0);
    subject->error = *error;
}

struct subject *subject_new(uint64_t seed, enum durability durability, struct subject *beside)
{
    const struct world_options options = {.seed = seed, .lag_per_mille = 20};
    struct subject *subject = NEW(struct subject);
    subject->world = beside ? beside->world : world_open(&options);
    subject->owns_world = !beside;
    subject->computer = world_add(subject->world, beside ? "other" : "node");
    subject->options = (struct store_options){
        .directory = DIRECTORY,
        .durability = durability,
        .lock_timeout = 1,
        .segment_bytes = SMALL_SEGMENT_BYTES,
        .cache_bytes = 4 * KIB,
    };
    subject->body_bytes = 1500;
    subject->item_count = 3;
    subject->term = 1;
    set_term(subject, 0, 0);
    return subject;
}

static void close_store(struct subject *subject)
{
    store_close(subject->store);
    subject->store = NULL;
    subject->checkpoint_status = 0;
}

void subject_free(struct subject *subject)
{
    close_store(subject);
    if (subject->owns_world)
        world_close(subject->world);
    batch_builder_free(&subject->builder);
    compressor_free(&subject->compressor);
    batch_cursor_free(&subject->cursor);
    free(subject->terms);
    free(subject);
}

int subject_open(struct subject *subject)
{
    static const struct store_handler handler = {.changed = on_changed, .failed = on_failed};
    if (!computer_alive(subject->computer))
        computer_start(subject->computer);
    subject->error = (struct error){0};
    return store_open(computer_loop(subject->computer), &subject->options, &handler, subject,
                      &subject->store, &subject->recovery, &subject->error);
}

void subject_stop(struct subject *subject)
{
    if (store_stop(subject->store, &subject->error) == 0 && computer_alive(subject->computer))
        note_promises(subject);
    close_store(subject);
    computer_kill(subject->computer);
}

void subject_kill(struct subject *subject)
{
    computer_kill(subject->computer);
    close_store(subject);
}

void subject_cut_power(struct subject *subject, enum loss loss)
{
    computer_cut_power(subject->computer, loss);
    close_store(subject);
}

bool subject_well(const struct subject *subject)
{
    return subject->store && computer_alive(subject->computer) && subject->error.code == 0;
}

/* The log. */

/* A batch's wall time is the term before it, so that a splice of two histories shows. */
void subject_append(struct subject *subject, unsigned records)
{
    const uint64_t first = subject->last + 1;
    for (uint64_t position = first; position < first + records; position++) {
        struct random random = contents_of(position, subject->term);
        const bool blank = is_blank(subject, position);
        const size_t size = blank ? BLANK_BYTES : random_below(&random, subject->body_bytes + 1);
        uint8_t *body = batch_add_blank(&subject->builder, RECORD_DATA, 1, position, size);
        if (blank)
            memset(body, 0, size);
        else
            fill_bytes(&random, body, size);
        set_term(subject, position, subject->term);
    }
    const struct log_time time = {.wall = subject->terms[first - 1]};
    const struct batch batch =
        batch_seal(&subject->builder, first, subject->term, time, &subject->compressor);
    subject->last = batch.last;
    store_append(subject->store, &batch);
}

void subject_await_stored(struct subject *subject)
{
    SUBJECT_AWAIT(subject, subject->stored == subject->last);
}

void subject_await_synced(struct subject *subject)
{
    SUBJECT_AWAIT(subject, subject->synced == subject->last);
}

void subject_fill(struct subject *subject, unsigned batches)
{
    for (unsigned i = 0; i < batches && subject_well(subject); i++) {
        subject_append(subject, 2);
        subject_await_stored(subject);
    }
}

void subject_begin_term(struct subject *subject)
{
    const struct store_meta meta = {.term = ++subject->term, .note = bytes_of_text("note")};
    store_set_meta(subject->store, &meta);
}

void subject_truncate(struct subject *subject, uint64_t last)
{
    store_truncate(subject->store, last);
    subject->last = last;
    subject->stored = min_u64(subject->stored, last);
    subject->synced = min_u64(subject->synced, last);
    subject_begin_term(subject);
}

struct reading {
    struct store_read read;
    struct subject *subject;
    int status;
    struct span span;
};

static void on_read(struct store_read *read, int status, struct batches batches)
{
    struct reading *reading = CONTAINER_OF(read, struct reading, read);
    struct span *span = &reading->span;
    reading->status = status;
    assert_int_equal(status == 0, batches.count > 0);
    for (size_t i = 0; i < batches.count; span->last = batches.at[i++].last) {
        const struct batch batch = batches.at[i];
        if (span->first == 0)
            span->first = batch.first;
        else
            assert_true(read->skip_trimmed ? batch.first > span->last
                                           : batch.first == span->last + 1);
        assert_true(batch.last >= read->position && batch.last <= reading->subject->last);
        assert_int_equal(batch.term, reading->subject->terms[batch.first]);
        check_batch(reading->subject, &batch);
    }
    assert_true(read->skip_trimmed || span->first <= read->position);
}

int subject_read(struct subject *subject, uint64_t position, bool skip_trimmed, struct span *span)
{
    struct reading reading = {
        .read = {.position = position,
                 .bytes_max = 8 * KIB,
                 .skip_trimmed = skip_trimmed,
                 .streaming = subject->streaming,
                 .done = on_read},
        .subject = subject,
        .status = 1,
    };
    store_read(subject->store, &reading.read);
    SUBJECT_AWAIT(subject, reading.status != 1);
    store_read_cancel(&reading.read);
    if (span)
        *span = reading.span;
    return reading.status;
}

/* Checkpoints. */

static bool is_multiple(const struct keeping *keeping, uint64_t position, uint64_t of)
{
    return of > 0 && position % of == 0 && position >= keeping->from;
}

static bool keeps(void *context, const struct record *record)
{
    const struct keeping *keeping = &((struct subject *)context)->keeping;
    return is_multiple(keeping, record->position, keeping->ranged_every);
}

static void name_kept_records(struct subject *subject)
{
    const struct keeping *keeping = &subject->keeping;
    struct snapshot *snapshot = subject->snapshot;
    const uint64_t last = subject->checkpoint_position;
    const uint64_t first = max_u64(keeping->from, 1);
    for (uint64_t position = last; position >= first && keeping->lone_every; position--) {
        if (is_multiple(keeping, position, keeping->lone_every))
            snapshot->keep(snapshot, position, position,
                           is_blank(subject, position) ? BLANK_BYTES : subject->body_bytes / 2);
    }
    if (keeping->ranged_every && first < last)
        snapshot->keep(snapshot, first, last,
                       (last - first) / keeping->ranged_every * subject->body_bytes / 2);
}

static bool step(void *context, size_t budget_bytes)
{
    struct subject *subject = context;
    for (size_t put = 0; put < budget_bytes && subject->items_put < subject->item_count;
         put += ITEM_BYTES) {
        uint8_t item[ITEM_BYTES];
        struct random random = contents_of(subject->checkpoint_position, subject->items_put);
        fill_bytes(&random, item, sizeof item);
        subject->snapshot->put(subject->snapshot, (uint32_t)subject->items_put++,
                               bytes_of(item, sizeof item));
    }
    if (subject->items_put < subject->item_count)
        return false;
    name_kept_records(subject);
    return true;
}

static void checkpoint_done(void *context, int status)
{
    struct subject *subject = context;
    assert_int_equal(subject->items_put, subject->item_count);
    subject->checkpoint_status = status;
    if (status == 0 && computer_alive(subject->computer))
        subject->checkpoint_done_position = subject->checkpoint_position;
}

void subject_begin_checkpoint(struct subject *subject, uint64_t retain_from)
{
    static const struct checkpoint_handler handler = {step, keeps, checkpoint_done};
    subject->committed = subject->checkpoint_position = subject->last;
    subject->items_put = 0;
    subject->checkpoint_status = 1;
    subject->snapshot =
        store_checkpoint_begin(subject->store, subject->last, retain_from, &handler, subject);
}

void subject_checkpoint(struct subject *subject)
{
    if (!subject_well(subject))
        return;
    subject_begin_checkpoint(subject, NEVER);
    SUBJECT_AWAIT(subject, subject->checkpoint_status != 1);
}

struct transfer {
    struct subject *to;
    struct store_export *export;
    int status;
};

static void piece_taken(void *context, int status)
{
    struct transfer *transfer = context;
    if (status == 0)
        store_export_next(transfer->export);
    else
        transfer->status = status;
}

static void piece_ready(void *context, struct bytes piece, bool last)
{
    struct transfer *transfer = context;
    store_import(transfer->to->store, piece, piece_taken, transfer);
}

/* The other log must continue this one's, so that the model is right whether or not a crash lets
 * the import take effect. */
int subject_import(struct subject *subject, struct subject *from)
{
    struct transfer transfer = {.to = subject, .status = TRANSFER_PENDING};
    transfer.export = store_export_open(from->store, piece_ready, &transfer);
    store_export_next(transfer.export);
    SUBJECT_AWAIT(subject, transfer.status != TRANSFER_PENDING || !subject_well(from));
    store_export_close(transfer.export);
    if (transfer.status != 1 || !subject_well(subject)) {
        store_import_cancel(subject->store);
        return transfer.status;
    }

    subject->last = store_checkpoint(from->store).position;
    subject->term = max_u64(subject->term, from->term);
    for (uint64_t position = 1; position <= subject->last; position++)
        set_term(subject, position, from->terms[position]);
    subject->checkpoint_status = 0;
    if (store_import_install(subject->store, NULL) == 0 && computer_alive(subject->computer)) {
        subject->committed = subject->checkpoint_done_position = subject->last;
        note_promises(subject);
    }
    return transfer.status;
}

/* Verifying. */

struct audit {
    struct subject *subject;
    uint64_t promised;
    uint64_t last; /* Of the batches so far. */
    size_t items;
};

static void assert_none_wanted(const struct audit *audit, uint64_t first, uint64_t end)
{
    const struct keeping *keeping = &audit->subject->keeping;
    assert_true(first == end || (first < end && end <= store_first(audit->subject->store)));
    for (uint64_t position = first; position < end; position++) {
        assert_false(is_multiple(keeping, position, keeping->lone_every));
        assert_false(is_multiple(keeping, position, keeping->ranged_every));
    }
}

static int audit_batch(void *context, const struct batch *batch, struct store_place place)
{
    struct audit *audit = context;
    struct subject *subject = audit->subject;
    assert_none_wanted(audit, audit->last + 1, batch->first);
    check_batch(subject, batch);
    if (batch->first >= store_first(subject->store)) {
        assert_int_equal(batch->time.wall, subject->terms[batch->first - 1]);
        assert_int_equal(store_term(subject->store, batch->last, NULL), batch->term);
    }
    for (uint64_t position = batch->first; position <= batch->last; position++) {
        if (position <= audit->promised)
            assert_int_equal(batch->term, subject->terms[position]);
        set_term(subject, position, batch->term);
    }
    audit->last = batch->last;
    return 0;
}

static int audit_item(void *context, uint32_t section, struct bytes item, struct error *error)
{
    struct audit *audit = context;
    struct random random = contents_of(store_checkpoint(audit->subject->store).position, section);
    assert_int_equal(section, audit->items++);
    assert_int_equal(item.size, ITEM_BYTES);
    assert_contents(&random, item);
    return 0;
}

void subject_verify(struct subject *subject)
{
    struct store *store = subject->store;
    const struct store_checkpoint checkpoint = store_checkpoint(store);
    const bool may_lose_unsynced =
        store_durability(store) == DURABILITY_REPLICATED && store_meta(store)->doubts != 0;
    struct audit audit = {
        .subject = subject,
        .promised =
            max_u64(checkpoint.position, may_lose_unsynced ? subject->synced : subject->stored),
    };
    assert_true(store_last(store) >= audit.promised);
    assert_true(store_meta(store)->term >= subject->saved_term);
    assert_true(checkpoint.position >= subject->checkpoint_done_position);
    assert_true(checkpoint.position >= store_first(store) - 1);

    assert_int_equal(store_scan(store, 1, audit_batch, &audit, NULL), 0);
    assert_none_wanted(&audit, audit.last + 1, store_last(store) + 1);
    assert_int_equal(checkpoint.term, subject->terms[checkpoint.position]);
    assert_int_equal(store_term(store, checkpoint.position, NULL), checkpoint.term);
    assert_int_equal(store_checkpoint_load(store, audit_item, &audit, NULL), 0);
    assert_int_equal(audit.items, checkpoint.position ? subject->item_count : 0);

    subject->last = store_last(store);
    subject->committed = checkpoint.position;
    note_promises(subject);
    assert_int_equal(subject->synced, subject->last);
    if (!subject->options.read_only)
        subject_begin_term(subject);
}

/* Looking at the disk. */

static int note_location(void *context, const struct batch *batch, struct store_place place)
{
    static char path[128];
    snprintf(path, sizeof path, DIRECTORY "/%s", place.file);
    *(struct location *)context = (struct location){path, place.offset};
    return 1;
}

struct location subject_locate(struct subject *subject, uint64_t position)
{
    struct location location = {0};
    assert_int_equal(store_scan(subject->store, position, note_location, &location, NULL), 1);
    return location;
}

size_t subject_count_files(const struct subject *subject, const char *text)
{
    size_t count = 0;
    const char *path;
    for (size_t i = 0; (path = disk_path(subject->computer, i)); i++)
        count += strstr(path, text) != NULL;
    return count;
}

const char *subject_find_file(const struct subject *subject, const char *text)
{
    const char *path;
    for (size_t i = 0; (path = disk_path(subject->computer, i)) && !strstr(path, text); i++) {
    }
    return path;
}
