#include "log/storage/format/segment.h"

#include <stdlib.h>
#include <string.h>

struct segment *segment_new(uint64_t number, uint64_t nonce)
{
    struct segment *segment = NEW(struct segment);
    *segment = (struct segment){.number = number, .nonce = nonce, .file = -1};
    return segment;
}

void segment_free(struct segment *segment)
{
    if (!segment)
        return;
    CHECK(segment->file < 0);
    free(segment->points);
    free(segment->index.chunks);
    free(segment);
}

static size_t points_up_to(const struct segment *segment, uint64_t position)
{
    size_t low = 0;
    size_t high = segment->point_count;
    if (high > 0 && segment->points[high - 1].position <= position)
        return high; /* As it is for every append. */
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (segment->points[middle].position <= position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

void segment_cut(struct segment *segment, uint64_t last)
{
    segment->closed = true;
    segment->last = last;
    segment->point_count = points_up_to(segment, last);
}

/* The start of the file serves as the point before the first. */
static bool opens_stretch(const struct segment *segment, size_t index, uint64_t offset,
                          uint64_t stretch_bytes)
{
    const uint64_t previous = index > 0 ? segment->points[index - 1].offset : 0;
    return offset / stretch_bytes > previous / stretch_bytes;
}

bool segment_note(struct segment *segment, struct index_point point)
{
    const size_t index = points_up_to(segment, point.position);
    if (!opens_stretch(segment, index, point.offset, INDEX_FINE_BYTES))
        return false;
    segment->points = must_grow(segment->points, &segment->point_capacity, segment->point_count + 1,
                                sizeof point);
    memmove(&segment->points[index + 1], &segment->points[index],
            (segment->point_count - index) * sizeof point);
    segment->points[index] = point;
    segment->point_count++;
    return true;
}

uint64_t segment_seek(const struct segment *segment, uint64_t position)
{
    const size_t count = points_up_to(segment, position);
    return count > 0 ? segment->points[count - 1].offset : 0;
}

uint64_t segment_seek_position(const struct segment *segment, uint64_t position)
{
    const size_t count = points_up_to(segment, position);
    return count > 0 ? segment->points[count - 1].position : segment->first;
}

static uint64_t reach_of(const struct segment *segment, uint64_t position, uint64_t limit)
{
    size_t point = points_up_to(segment, position);
    if (segment->end <= limit || point == segment->point_count)
        return min_u64(segment->end, limit);
    /* A gap before a fine point is one large batch, but fine points may be missing before others.
     */
    if (segment->points[point].offset > limit && segment_point_is_coarse(segment, point))
        return limit;
    while (point + 1 < segment->point_count &&
           segment->points[point + 1].offset + INDEX_FINE_BYTES <= limit)
        point++;
    return segment->points[point].offset;
}

uint64_t segment_read_bytes(const struct segment *segment, uint64_t position, uint64_t offset,
                            size_t bytes)
{
    const uint64_t most = bytes + INDEX_FINE_BYTES;
    const uint64_t reach = reach_of(segment, position, segment_seek(segment, position) + most);
    return reach > offset ? reach - offset : min_u64(most, max_u64(segment->end, offset) - offset);
}

bool segment_point_is_coarse(const struct segment *segment, size_t point)
{
    return opens_stretch(segment, point, segment->points[point].offset, INDEX_COARSE_BYTES);
}

void segment_forget_fine_points(struct segment *segment)
{
    size_t count = 0;
    for (size_t i = 0; i < segment->point_count; i++) {
        if (opens_stretch(segment, count, segment->points[i].offset, INDEX_COARSE_BYTES))
            segment->points[count++] = segment->points[i];
    }
    segment->point_count = count;
    if (segment->point_capacity > count + 1) {
        segment->point_capacity = count + 1;
        segment->points = must_realloc(segment->points, count + 1, sizeof *segment->points);
    }
}

void segments_free(struct segments *segments)
{
    for (size_t i = 0; i < segments->count; i++)
        segment_free(segments->at[i]);
    free(segments->at);
    *segments = (struct segments){0};
}

void segments_append(struct segments *segments, struct segment *segment)
{
    segments->at =
        must_grow(segments->at, &segments->capacity, segments->count + 1, sizeof(struct segment *));
    segments->at[segments->count++] = segment;
}

void segments_insert(struct segments *segments, size_t index, struct segment *segment)
{
    CHECK(index <= segments->count);
    segments_append(segments, segment);
    memmove(&segments->at[index + 1], &segments->at[index],
            (segments->count - 1 - index) * sizeof(struct segment *));
    segments->at[index] = segment;
}

void segments_replace(struct segments *segments, size_t index, size_t count,
                      struct segment *replacement)
{
    CHECK(count > 0 && index + count <= segments->count);
    if (replacement) {
        segments->at[index++] = replacement;
        count--;
    }
    segments->count -= count;
    memmove(&segments->at[index], &segments->at[index + count],
            (segments->count - index) * sizeof(struct segment *));
}

size_t segments_find(const struct segments *segments, uint64_t position)
{
    size_t low = 0;
    size_t high = segments->count;
    while (low < high) {
        const size_t middle = low + (high - low) / 2;
        if (segments->at[middle]->last < position)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}
