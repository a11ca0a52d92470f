#include "log/storage/read/walk.h"

#include <errno.h>

#include "log/storage/directory.h"

enum {
    BLOCKING_READ_BYTES = 1 << 20,
    UNSIZED_REMAINS_BYTES = 2 << 20, /* Taken to follow a broken frame header: a whole write. */
};

uint8_t *blocks_reserve(struct blocks *blocks, size_t size)
{
    if (blocks->memory && size <= blocks->memory->size && blocks->memory->holders == 1)
        return blocks_data(blocks);
    blocks_release(blocks, 0);
    if (blocks->huge && size > HUGE_PAGE_BYTES / 4 && size <= HUGE_PAGE_BYTES) {
        blocks->memory = shared_adopt(must_alloc_huge(HUGE_PAGE_BYTES), HUGE_PAGE_BYTES);
    } else {
        size = round_up(size + size / 4, FILE_BLOCK_BYTES);
        blocks->memory = shared_adopt(must_alloc_aligned(FILE_BLOCK_BYTES, size), size);
    }
    return blocks_data(blocks);
}

void blocks_release(struct blocks *blocks, size_t keep)
{
    if (!blocks->memory || (keep > 0 && blocks->memory->size <= keep))
        return;
    shared_release(blocks->memory);
    blocks->memory = NULL;
}

void walk_start(struct walk *walk, uint64_t nonce, uint64_t offset)
{
    *walk = (struct walk){.nonce = nonce, .offset = offset, .window = walk->window};
}

bool walk_reaches(const struct walk *walk, uint64_t offset)
{
    return walk->window.memory && walk->window_bytes > 0 && offset >= walk->window_offset &&
           offset <= walk->window_offset + walk->window_bytes;
}

/* The next `size` bytes, or null if the window lacks them. */
static const uint8_t *peek(struct walk *walk, size_t size)
{
    walk->needed_bytes = size;
    const uint64_t at = walk->offset - walk->window_offset;
    return at + size <= walk->window_bytes ? blocks_data(&walk->window) + at : NULL;
}

static enum walk_step read_unless_at_end(const struct walk *walk)
{
    return walk->window_bytes < walk->asked_bytes ? WALK_NO_FRAME : WALK_NEEDS_READ;
}

static struct frame_site site_of(const struct walk *walk)
{
    return (struct frame_site){.nonce = walk->nonce, .offset = walk->offset};
}

static enum walk_step take_frame(struct walk *walk, struct batch *batch)
{
    if (walk->offset == 0) {
        const uint8_t *header = peek(walk, SEGMENT_HEADER_BYTES);
        if (!header)
            return read_unless_at_end(walk);
        if (!segment_header_matches(header, walk->nonce))
            return WALK_NO_FRAME;
        walk->offset = SEGMENT_HEADER_BYTES;
    }

    const uint8_t *frame = peek(walk, FRAME_HEADER_BYTES);
    if (!frame)
        return read_unless_at_end(walk);
    struct frame_header frame_header;
    if (!frame_header_decode(frame, site_of(walk), &frame_header))
        return WALK_NO_FRAME;
    walk->mark = max_u64(walk->mark, frame_header.mark);
    if (!peek(walk, FRAME_HEADER_BYTES + (size_t)frame_header.batch_bytes))
        return read_unless_at_end(walk);

    struct bytes rest = bytes_of(frame + FRAME_HEADER_BYTES, frame_header.batch_bytes);
    if (load_u64(rest.data) != frame_header.batch_checksum ||
        batch_decode(&rest, BATCH_BYTES_MAX, batch) < 0 || rest.size > 0)
        return WALK_NO_FRAME;
    batch->memory = walk->window.memory;
    walk->batch_offset = walk->offset;
    walk->offset +=
        FRAME_HEADER_BYTES + (uint64_t)frame_header.batch_bytes + frame_header.padding_bytes;
    return WALK_BATCH;
}

static void begin_skipping(struct walk *walk)
{
    if (!walk->skipped.any)
        walk->skipped = (struct skipped_bytes){.any = true, .from = walk->offset};
}

/* Half a frame header counts only where a frame is due: elsewhere it would turn up by chance. */
static void note_remains(struct walk *walk, const uint8_t *at)
{
    struct frame_header header;
    uint64_t size = 0;
    if (walk->offset == walk->skipped.from && peek(walk, FRAME_HEADER_BYTES + BATCH_HEADER_BYTES))
        walk->skipped.claim = frame_claim(at, site_of(walk));
    if (frame_header_decode(at, site_of(walk), &header))
        size = FRAME_HEADER_BYTES + (uint64_t)header.batch_bytes;
    else if (walk->offset == walk->skipped.from &&
             (frame_header_has_tag(at, walk->nonce) || frame_header_has_check(at, site_of(walk))))
        size = UNSIZED_REMAINS_BYTES;
    if (size > 0)
        walk->skipped.remains_end = max_u64(walk->skipped.remains_end, walk->offset + size);
}

enum walk_step walk_next(struct walk *walk, uint64_t end, struct batch *batch)
{
    for (; walk->offset < end; walk->offset += FRAME_ALIGNMENT) {
        const enum walk_step step = take_frame(walk, batch);
        if (step == WALK_BATCH && walk->skipped.any)
            walk->cautious = false;
        if (step != WALK_NO_FRAME)
            return step;
        begin_skipping(walk);
        const uint8_t *at = peek(walk, FRAME_HEADER_BYTES);
        if (!at)
            break;
        note_remains(walk, at);
    }
    begin_skipping(walk);
    return WALK_NO_FRAME;
}

void walk_skip_batch(struct walk *walk)
{
    if (!walk->skipped.any)
        walk->skipped = (struct skipped_bytes){
            .any = true, .from = walk->batch_offset, .remains_end = walk->offset};
}

const char *walk_skip_cause(const struct walk *walk)
{
    return walk->skipped.unreadable ? "the disk cannot read it" : "a batch fails its checksum";
}

struct file_op walk_read(struct walk *walk, int file, size_t ahead_bytes)
{
    const size_t before = walk->offset % FILE_BLOCK_BYTES;
    walk->window_offset = walk->offset - before;
    walk->window_bytes = 0;
    walk->asked_bytes = round_up(
        before + max_u64(walk->needed_bytes, walk->cautious ? 0 : ahead_bytes), FILE_BLOCK_BYTES);
    return (struct file_op){
        .kind = FILE_READ,
        .file = file,
        .offset = walk->window_offset,
        .size = walk->asked_bytes,
        .into = blocks_reserve(&walk->window, walk->asked_bytes),
    };
}

/* The first failure only narrows the reads, so that a bad sector costs no more than the frames that
 * it touches. */
void walk_read_done(struct walk *walk, int64_t result)
{
    if (result >= 0) {
        walk->window_bytes = (size_t)result;
        return;
    }
    walk->asked_bytes = 0;
    if (walk->cautious) {
        begin_skipping(walk);
        walk->skipped.unreadable = true;
        const bool in_header = walk->needed_bytes <= FRAME_HEADER_BYTES;
        walk->offset = round_up(walk->offset + 1, in_header ? FILE_BLOCK_BYTES : FRAME_ALIGNMENT);
    }
    walk->cautious = true;
}

int walk_next_now(struct walk *walk, struct loop *loop, int file, uint64_t end, struct batch *batch)
{
    enum walk_step step;
    while ((step = walk_next(walk, end, batch)) == WALK_NEEDS_READ) {
        const int64_t result = directory_read_now(loop, walk_read(walk, file, BLOCKING_READ_BYTES));
        if (result < 0 && result != -EBADMSG)
            return (int)result;
        walk_read_done(walk, result);
    }
    return (int)step;
}
