#include "log/storage/format/manifest.h"

#include <errno.h>
#include <stdlib.h>
#include <xxhash.h>

#include "engine/io/file.h"

#define MAGIC "KEEL-DIR"

enum { AT_CHECKSUM = 8, AT_SIZE = 16, AT_VERSION = 20, HEADER_BYTES = 24 };

/* Above any real position, offset or file number, and far from overflow. */
#define QUANTITY_MAX (UINT64_C(1) << 62)

void manifest_init(struct manifest *manifest)
{
    *manifest = (struct manifest){.version = CLUSTER_VERSION_1, .first = 1};
    terms_note(&manifest->terms, 0, 0);
}

void manifest_free(struct manifest *manifest)
{
    buffer_free(&manifest->note);
    terms_free(&manifest->terms);
    segments_free(&manifest->segments);
    segment_free(manifest->standby);
    *manifest = (struct manifest){0};
}

void manifest_set_meta(struct manifest *manifest, const struct store_meta *meta)
{
    struct buffer note = {0}; /* Made first, since `meta` may point to the old one. */
    put_bytes(&note, meta->note);
    buffer_free(&manifest->note);
    manifest->note = note;
    manifest->meta = *meta;
    manifest->meta.note = buffer_bytes(&note);
}

static void put_segment_fields(struct buffer *out, const struct segment *segment)
{
    put_varint(out, segment->number);
    put_varint(out, segment->nonce);
    put_varint(out, segment->capacity);
    put_varint(out, segment->closed);
    if (!segment->closed)
        return;
    put_varint(out, segment->first);
    put_varint(out, segment->last);
    put_varint(out, segment->end);
    put_varint(out, segment->rewritten_at.bytes);
    put_varint(out, segment->rewritten_at.long_ranges);

    size_t coarse_count = 0;
    for (size_t i = 0; i < segment->point_count; i++)
        coarse_count += segment_point_is_coarse(segment, i);
    put_varint(out, coarse_count);
    for (size_t i = 0; i < segment->point_count; i++) {
        if (!segment_point_is_coarse(segment, i))
            continue;
        put_varint(out, segment->points[i].position - segment->first);
        put_varint(out, segment->points[i].offset);
    }
    if (segment->saving)
        put_varint(out, segment->saving);
}

static void put_segments(struct buffer *out, const struct manifest *manifest)
{
    const struct segments *segments = &manifest->segments;
    const size_t count = segments->count + (manifest->standby != NULL);
    struct buffer fields = {0};
    put_varint(out, count);
    for (size_t i = 0; i < count; i++) {
        fields.size = 0;
        put_segment_fields(&fields, i < segments->count ? segments->at[i] : manifest->standby);
        put_blob(out, buffer_bytes(&fields));
    }
    buffer_free(&fields);
}

void manifest_encode(const struct manifest *manifest, struct buffer *out)
{
    out->size = 0;
    bytes_copy(buffer_extend(out, HEADER_BYTES), bytes_of_text(MAGIC));
    put_varint(out, manifest->generation);
    put_varint(out, manifest->node);
    put_varint(out, manifest->durability + 1);
    put_varint(out, manifest->boot);
    put_varint(out, manifest->stopped);
    put_varint(out, manifest->meta.cluster);
    put_varint(out, manifest->meta.term);
    put_varint(out, manifest->meta.vote);
    put_varint(out, manifest->meta.doubts);
    put_varint(out, manifest->meta.salvage ? 1U + manifest->meta.drill : 0);
    put_blob(out, manifest->meta.note);
    put_varint(out, manifest->first);
    put_varint(out, manifest->synced);
    put_varint(out, manifest->checkpoint_number);
    put_varint(out, manifest->checkpoint.position);
    put_varint(out, manifest->checkpoint.term);
    put_varint(out, manifest->checkpoint.bytes);
    put_varint(out, manifest->terms.count);
    for (size_t i = 0; i < manifest->terms.count; i++) {
        put_varint(out, manifest->terms.runs[i].first);
        put_varint(out, manifest->terms.runs[i].term);
    }
    put_segments(out, manifest);

    const size_t padding = round_up(out->size, FILE_BLOCK_BYTES) - out->size;
    memset(buffer_extend(out, padding), 0, padding);
    CHECK(out->size <= MANIFEST_BYTES_MAX);
    store_u32(out->data + AT_SIZE, (uint32_t)out->size);
    store_u32(out->data + AT_VERSION, manifest->version);
    store_u64(out->data + AT_CHECKSUM, XXH3_64bits(out->data + AT_SIZE, out->size - AT_SIZE));
}

static uint64_t take_between(struct reader *reader, uint64_t least, uint64_t most)
{
    const uint64_t value = take_varint(reader);
    if (value < least || value > most)
        reader_fail(reader);
    return value;
}

static void take_terms(struct reader *reader, struct manifest *manifest)
{
    const uint64_t count = take_between(reader, 1, reader->rest.size);
    uint64_t least = manifest->first - 1;
    for (uint64_t i = 0; i < count && !reader->failed; i++) {
        const uint64_t first = take_between(reader, least, i == 0 ? least : QUANTITY_MAX);
        terms_note(&manifest->terms, first, take_varint(reader));
        least = first + 1;
    }
}

static void take_extent(struct reader *reader, struct segment *segment, uint64_t previous_last)
{
    segment->first = take_between(reader, previous_last + 1, QUANTITY_MAX);
    segment->last = take_between(reader, segment->first, QUANTITY_MAX);
    segment->end = take_between(reader, 0, QUANTITY_MAX);
    segment->rewritten_at.bytes = take_varint(reader);
    segment->rewritten_at.long_ranges = take_varint(reader);

    const uint64_t count = take_varint(reader);
    uint64_t least = 0;
    for (uint64_t i = 0; i < count && !reader->failed; i++) {
        const uint64_t distance = take_between(reader, least, segment->last - segment->first);
        const uint64_t offset = take_between(reader, 0, segment->end);
        segment_note(segment, (struct index_point){segment->first + distance, offset});
        least = distance + 1;
    }
    if (reader->rest.size)
        segment->saving = take_between(reader, 0, QUANTITY_MAX);
}

static int compare_numbers(const void *a, const void *b)
{
    const uint64_t left = *(const uint64_t *)a, right = *(const uint64_t *)b;
    return (left > right) - (left < right);
}

/* Rewritten segments have later numbers, so the list is in no order of them. */
static bool repeats_a_number(const struct segments *segments)
{
    uint64_t *numbers = must_calloc(segments->count + 1, sizeof *numbers);
    for (size_t i = 0; i < segments->count; i++)
        numbers[i] = segments->at[i]->number;
    qsort(numbers, segments->count, sizeof *numbers, compare_numbers);
    bool repeats = false;
    for (size_t i = 1; i < segments->count; i++)
        repeats |= numbers[i] == numbers[i - 1];
    free(numbers);
    return repeats;
}

/* Only the active segment and the standby are open, and no segment straddles `first`. */
static void take_segments(struct reader *reader, struct manifest *manifest)
{
    const uint64_t count = take_varint(reader);
    uint64_t previous_last = 0;
    bool open_seen = false;
    for (uint64_t i = 0; i < count && !reader->failed; i++) {
        struct reader fields = reader_of(take_blob(reader));
        const uint64_t number = take_between(&fields, 1, QUANTITY_MAX);
        struct segment *segment = segment_new(number, take_varint(&fields));
        segments_append(&manifest->segments, segment);
        segment->capacity = take_between(&fields, 0, QUANTITY_MAX);
        segment->closed = take_between(&fields, 0, !open_seen);
        open_seen = !segment->closed;
        if (segment->closed) {
            take_extent(&fields, segment, previous_last);
            if (segment->last >= manifest->first &&
                segment->first != max_u64(manifest->first, previous_last + 1))
                reader_fail(&fields);
            previous_last = segment->last;
        }
        if (fields.failed)
            reader_fail(reader);
    }
    if (repeats_a_number(&manifest->segments))
        reader_fail(reader);
}

static void take_fields(struct reader *reader, struct manifest *manifest)
{
    manifest->generation = take_between(reader, 1, QUANTITY_MAX);
    manifest->node = take_varint(reader);
    manifest->durability =
        take_between(reader, 1, 2) == 1 ? DURABILITY_SYNC : DURABILITY_REPLICATED;
    manifest->boot = take_varint(reader);
    manifest->stopped = take_between(reader, 0, 1);

    struct store_meta meta;
    meta.cluster = take_varint(reader);
    meta.term = take_varint(reader);
    meta.vote = take_varint(reader);
    meta.doubts = (unsigned)take_between(reader, 0, UINT32_MAX);
    const uint64_t salvage = take_between(reader, 0, 2);
    meta.salvage = salvage > 0;
    meta.drill = salvage == 2;
    meta.note = take_bytes(reader, take_between(reader, 0, STORE_NOTE_BYTES_MAX));
    manifest_set_meta(manifest, &meta);

    manifest->first = take_between(reader, 1, QUANTITY_MAX);
    manifest->synced = take_between(reader, 0, QUANTITY_MAX);
    manifest->checkpoint_number = take_between(reader, 0, QUANTITY_MAX);
    manifest->checkpoint.position = take_between(reader, manifest->first - 1, manifest->synced);
    manifest->checkpoint.term = take_varint(reader);
    manifest->checkpoint.bytes = take_between(reader, 0, QUANTITY_MAX);
    if ((manifest->checkpoint_number == 0) != (manifest->checkpoint.position == 0))
        reader_fail(reader);
    take_terms(reader, manifest);
    take_segments(reader, manifest);
}

int manifest_decode(struct bytes bytes, struct manifest *manifest, uint32_t *version)
{
    *manifest = (struct manifest){0};
    if (bytes.size < HEADER_BYTES || !bytes_start_with(bytes, bytes_of_text(MAGIC)))
        return -EBADMSG;
    const size_t size = load_u32(bytes.data + AT_SIZE);
    if (size < HEADER_BYTES || size > bytes.size ||
        load_u64(bytes.data + AT_CHECKSUM) != XXH3_64bits(bytes.data + AT_SIZE, size - AT_SIZE))
        return -EBADMSG;
    *version = load_u32(bytes.data + AT_VERSION);
    if (*version < CLUSTER_VERSION_1 || *version > CLUSTER_VERSION_HIGHEST)
        return -EPROTONOSUPPORT;
    manifest->version = *version;

    struct reader reader = reader_of(bytes_slice(bytes, HEADER_BYTES, size - HEADER_BYTES));
    take_fields(&reader, manifest);
    if (!reader.failed)
        return 0;
    manifest_free(manifest);
    return -EBADMSG;
}
