#include "log/storage/read/walk.h"

#include "log/storage/directory.h"

enum { BLOCKING_READ_BYTES = 1 << 20 };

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

enum walk_step walk_next(struct walk *walk, struct batch *batch)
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

struct file_op walk_read(struct walk *walk, int file, size_t ahead_bytes)
{
    const size_t before = walk->offset % FILE_BLOCK_BYTES;
    walk->window_offset = walk->offset - before;
    walk->window_bytes = 0;
    walk->asked_bytes =
        round_up(before + max_u64(walk->needed_bytes, ahead_bytes), FILE_BLOCK_BYTES);
    return (struct file_op){
        .kind = FILE_READ,
        .file = file,
        .offset = walk->window_offset,
        .size = walk->asked_bytes,
        .into = blocks_reserve(&walk->window, walk->asked_bytes),
    };
}

void walk_read_done(struct walk *walk, size_t bytes_read)
{
    walk->window_bytes = bytes_read;
}

static int read_now(struct walk *walk, struct loop *loop, int file)
{
    const int64_t result = directory_read_now(loop, walk_read(walk, file, BLOCKING_READ_BYTES));
    if (result < 0)
        return (int)result;
    walk_read_done(walk, (size_t)result);
    return 0;
}

int walk_next_now(struct walk *walk, struct loop *loop, int file, struct batch *batch)
{
    enum walk_step step;
    while ((step = walk_next(walk, batch)) == WALK_NEEDS_READ) {
        const int status = read_now(walk, loop, file);
        if (status < 0)
            return status;
    }
    return (int)step;
}

int walk_search(struct walk *walk, struct loop *loop, int file, struct remains *remains)
{
    const uint64_t stuck_at = walk->offset;
    for (;;) {
        const uint8_t *at = peek(walk, FRAME_HEADER_BYTES);
        if (!at) {
            if (read_unless_at_end(walk) == WALK_NO_FRAME)
                return 0;
            const int status = read_now(walk, loop, file);
            if (status < 0)
                return status;
            continue;
        }

        /* Half a frame header counts only where a frame is due: elsewhere it would turn up by
         * chance.
         */
        const bool tagged = frame_header_has_tag(at, walk->nonce);
        if (walk->offset == stuck_at && (tagged || frame_header_has_check(at, site_of(walk))))
            remains->any = true;
        struct frame_header frame_header;
        if (tagged && frame_header_decode(at, site_of(walk), &frame_header))
            *remains =
                (struct remains){.any = true, .mark = max_u64(remains->mark, frame_header.mark)};
        walk->offset += FRAME_ALIGNMENT;
    }
}
