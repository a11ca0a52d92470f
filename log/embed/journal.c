/* The snapshot has one summary and an item for each draft. Fields are varints.
 *
 *   SECTION_SUMMARY  last, live bytes; the checkpoint's position, seal, writer, time and pieces
 *   SECTION_DRAFT    writer, pieces
 *
 * Pieces are a count, then a position and a size for each. */
#include "log/embed/journal.h"

#include <errno.h>
#include <stdlib.h>

#include "engine/base/buffer.h"
#include "engine/base/reader.h"

/* These numbers are stored. They are far from the flow's, so that neither loads the other's. */
enum { SECTION_SUMMARY = SNAPSHOT_MACHINE + 4096, SECTION_DRAFT };

enum { TAG_BYTES = 1, PIECES_MAX = 16384 };

struct draft {
    uint64_t writer;
    struct pieces pieces;
    struct list link;
};

static struct journal *journal_of(const struct machine *machine)
{
    return CONTAINER_OF(machine, struct journal, machine);
}

static bool has_tag(const struct record *record, enum journal_tag tag)
{
    return record->kind == RECORD_DATA && record->body.size > 0 && record->body.data[0] == tag;
}

bool journal_append_of(const struct record *record, struct bytes *data)
{
    if (!has_tag(record, JOURNAL_APPEND))
        return false;
    *data = bytes_after(record->body, TAG_BYTES);
    return true;
}

/* ---- Drafts ---- */

/* Returns false if that makes the checkpoint too large. */
static bool add_piece(struct pieces *pieces, uint64_t position, uint64_t size)
{
    if (pieces->count == PIECES_MAX || size > JOURNAL_CHECKPOINT_MAX - pieces->bytes)
        return false;
    pieces->items =
        must_grow(pieces->items, &pieces->capacity, pieces->count + 1, sizeof *pieces->items);
    pieces->items[pieces->count++] = (struct excerpt){position, TAG_BYTES, (uint32_t)size};
    pieces->bytes += size;
    return true;
}

static struct draft *find_draft(struct journal *journal, uint64_t writer)
{
    LIST_EACH(link, &journal->drafts)
        if (CONTAINER_OF(link, struct draft, link)->writer == writer)
            return CONTAINER_OF(link, struct draft, link);
    return NULL;
}

static struct draft *add_draft(struct journal *journal, uint64_t writer)
{
    struct draft *draft = NEW(struct draft);
    draft->writer = writer;
    list_append(&journal->drafts, &draft->link);
    return draft;
}

static void discard(struct draft *draft)
{
    if (!draft)
        return;
    list_remove(&draft->link);
    free(draft->pieces.items);
    free(draft);
}

static void seal(struct journal *journal, struct draft *draft, const struct record *record)
{
    struct journal_checkpoint *checkpoint = &journal->checkpoint;
    struct reader reader = reader_of(bytes_after(record->body, TAG_BYTES));
    const uint64_t position = take_u64(&reader);
    if (reader.failed || position < checkpoint->position || position > journal->last)
        return;

    /* As if the bytes were spread evenly over the positions. */
    const uint64_t span = max_u64(journal->last - checkpoint->position, 1);
    const uint64_t released = (uint64_t)((unsigned __int128)journal->live_bytes *
                                         (position - checkpoint->position) / span);
    journal->live_bytes -= released;
    journal->released_bytes += released + checkpoint->pieces.bytes;

    free(checkpoint->pieces.items);
    *checkpoint = (struct journal_checkpoint){
        .position = position,
        .sealed = record->position,
        .writer = record->member,
        .wall = record->time.wall,
        .pieces = draft->pieces,
    };
    draft->pieces = (struct pieces){0};
}

static void apply_to_draft(struct journal *journal, const struct record *record)
{
    struct draft *draft = find_draft(journal, record->member);
    if (draft && has_tag(record, JOURNAL_PIECE) &&
        add_piece(&draft->pieces, record->position, record->body.size - TAG_BYTES))
        return;
    if (draft && has_tag(record, JOURNAL_SEAL))
        seal(journal, draft, record);
    discard(draft);
    if (has_tag(record, JOURNAL_BEGIN))
        add_draft(journal, record->member);
}

/* ---- Applying ---- */

static void tell(struct machine *machine, uint64_t writer, uint64_t position)
{
    uint8_t head[sizeof position];
    store_u64(head, position);
    machine->output->deliver(machine->output, writer, bytes_of(head, sizeof head),
                             (struct excerpt){0});
}

static int join(struct machine *machine, const struct record *record, struct error *refusal)
{
    if (!bytes_equal(record->body, bytes_of_text(JOURNAL_GREETING)))
        return fail(refusal, -EPROTO,
                    "this is a program's embedded log, which hosts no actors; check the address");
    tell(machine, record->member, journal_of(machine)->last);
    return 0;
}

static void depart(struct machine *machine, uint64_t member, enum departure why, uint64_t epoch,
                   const struct record *record)
{
    discard(find_draft(journal_of(machine), member));
}

static void apply(struct machine *machine, const struct record *record, size_t count)
{
    struct journal *journal = journal_of(machine);
    if (has_tag(record, JOURNAL_APPEND)) {
        journal->last = record->position;
        journal->live_bytes += record->body.size;
        tell(machine, record->member, record->position);
    } else if (record->kind == RECORD_DATA) {
        apply_to_draft(journal, record);
        machine_add_to_digest(machine, record->position, journal->checkpoint.sealed);
        tell(machine, record->member, 0);
    }
}

static bool knows(const struct machine *machine, struct bytes body)
{
    return body.size == 0 || (body.data[0] >= JOURNAL_APPEND && body.data[0] <= JOURNAL_SEAL);
}

static struct log_time deadline(const struct machine *machine)
{
    return (struct log_time){NEVER, NEVER};
}

/* ---- The snapshot ---- */

/* Ends the item with the pieces, and puts it. */
static void save_item(struct snapshot *snapshot, uint32_t section, struct buffer *item,
                      const struct pieces *pieces)
{
    put_varint(item, pieces->count);
    for (size_t i = 0; i < pieces->count; i++) {
        const struct excerpt piece = pieces->items[i];
        put_varint(item, piece.position);
        put_varint(item, piece.size);
        snapshot->keep(snapshot, piece.position, piece.position, piece.size);
    }
    snapshot->put(snapshot, section, buffer_bytes(item));
    item->size = 0;
}

/* The state is small, so all of it is put at once. */
static void save_begin(void *machine, struct snapshot *snapshot)
{
    struct journal *journal = journal_of(machine);
    const struct journal_checkpoint *checkpoint = &journal->checkpoint;
    struct buffer item = {0};
    put_varint(&item, journal->last);
    put_varint(&item, journal->live_bytes);
    put_varint(&item, checkpoint->position);
    put_varint(&item, checkpoint->sealed);
    put_varint(&item, checkpoint->writer);
    put_varint(&item, checkpoint->wall);
    save_item(snapshot, SECTION_SUMMARY, &item, &checkpoint->pieces);

    LIST_EACH(link, &journal->drafts) {
        const struct draft *draft = CONTAINER_OF(link, struct draft, link);
        put_varint(&item, draft->writer);
        save_item(snapshot, SECTION_DRAFT, &item, &draft->pieces);
    }
    buffer_free(&item);

    if (journal->last > checkpoint->position)
        snapshot->keep(snapshot, checkpoint->position + 1, journal->last, journal->live_bytes);
    journal->released_bytes = 0;
}

static bool save_step(void *machine, size_t budget_bytes)
{
    return true;
}

/* Even an append that a later checkpoint of the user's has let go: a node that restarts from this
 * snapshot shows it to readers until it has replayed that checkpoint. */
static bool keeps(void *machine, const struct record *record)
{
    return has_tag(record, JOURNAL_APPEND);
}

static void reset(void *context)
{
    struct machine *machine = context;
    struct machine_output *output = machine->output;
    journal_free(journal_of(machine));
    journal_init(journal_of(machine));
    machine->output = output;
}

static void load_pieces(struct reader *reader, struct pieces *pieces)
{
    for (uint64_t count = take_varint(reader); count > 0 && !reader->failed; count--) {
        const uint64_t position = take_varint(reader);
        if (position == 0 || !add_piece(pieces, position, take_varint(reader)))
            reader_fail(reader);
    }
}

static int load(void *machine, uint32_t section, struct bytes item, struct error *error)
{
    struct journal *journal = journal_of(machine);
    struct journal_checkpoint *checkpoint = &journal->checkpoint;
    struct reader reader = reader_of(item);
    if (section == SECTION_SUMMARY) {
        journal->last = take_varint(&reader);
        journal->live_bytes = take_varint(&reader);
        checkpoint->position = take_varint(&reader);
        checkpoint->sealed = take_varint(&reader);
        checkpoint->writer = take_varint(&reader);
        checkpoint->wall = take_varint(&reader);
        load_pieces(&reader, &checkpoint->pieces);
    } else if (section == SECTION_DRAFT) {
        load_pieces(&reader, &add_draft(journal, take_varint(&reader))->pieces);
    } else {
        reader_fail(&reader);
    }
    if (reader.failed || checkpoint->position > journal->last)
        return fail(error, -EINVAL,
                    "the directory is not that of an embedded log of this version; if it belongs "
                    "to `keel serve`, give this program another");
    return 0;
}

static int loaded(void *machine, uint64_t position, struct error *error)
{
    return 0;
}

void journal_init(struct journal *journal)
{
    static const struct machine_ops ops = {
        .join = join,
        .depart = depart,
        .apply = apply,
        .knows = knows,
        .deadline = deadline,
        .snapshot.save_begin = save_begin,
        .snapshot.save_step = save_step,
        .snapshot.keeps = keeps,
        .snapshot.reset = reset,
        .snapshot.load = load,
        .snapshot.loaded = loaded,
    };
    *journal = (struct journal){.machine.ops = &ops};
    list_init(&journal->drafts);
}

void journal_free(struct journal *journal)
{
    LIST_EACH(link, &journal->drafts)
        discard(CONTAINER_OF(link, struct draft, link));
    free(journal->checkpoint.pieces.items);
}
