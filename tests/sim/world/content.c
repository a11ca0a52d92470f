#include "tests/sim/world/content.h"

#include <stdlib.h>

enum { PAGE_BYTES = 4096, SECTOR_BYTES = 512 };

struct page {
    uint8_t *medium;  /* Null while the medium holds the same as the cache. */
    uint64_t dirtied; /* The stamp of the oldest unsynced write. 0: clean. */
    uint8_t cache[PAGE_BYTES];
};

static size_t pages_for(uint64_t size)
{
    return round_up(size, PAGE_BYTES) / PAGE_BYTES;
}

static struct page *page_at(const struct content *content, size_t index)
{
    return index < content->page_count ? content->pages[index] : NULL;
}

static struct page *page_make(struct content *content, size_t index)
{
    content->pages =
        must_grow(content->pages, &content->page_capacity, index + 1, sizeof(struct page *));
    while (content->page_count <= index)
        content->pages[content->page_count++] = NULL;
    if (!content->pages[index])
        content->pages[index] = NEW(struct page);
    return content->pages[index];
}

static uint8_t *block_copy(const uint8_t *block)
{
    return memcpy(must_alloc(PAGE_BYTES), block, PAGE_BYTES);
}

static void page_dirty(struct content *content, size_t index, uint64_t stamp)
{
    struct page *page = page_make(content, index);
    if (!page->medium)
        page->medium = block_copy(page->cache);
    if (!page->dirtied)
        page->dirtied = stamp;
    content->dirty_first = content->dirty_end ? min_u64(content->dirty_first, index) : index;
    content->dirty_end = max_u64(content->dirty_end, index + 1);
}

static void page_flush(struct page *page)
{
    free(page->medium);
    page->medium = NULL;
    page->dirtied = 0;
}

static void page_revert(struct page *page)
{
    if (page->medium)
        memcpy(page->cache, page->medium, PAGE_BYTES);
    page_flush(page);
}

/* How much of the page lies before `offset`. */
static size_t page_share(size_t index, uint64_t offset)
{
    const uint64_t start = (uint64_t)index * PAGE_BYTES;
    return offset > start ? min_u64(offset - start, PAGE_BYTES) : 0;
}

void content_free(struct content *content)
{
    for (size_t i = 0; i < content->page_count; i++) {
        if (content->pages[i])
            page_flush(content->pages[i]);
        free(content->pages[i]);
    }
    free((void *)content->pages);
    *content = (struct content){0};
}

void content_copy(struct content *to, const struct content *from)
{
    *to = (struct content){.size = from->size, .medium_size = from->size};
    for (size_t i = 0; i < from->page_count; i++)
        if (from->pages[i])
            memcpy(page_make(to, i)->cache, from->pages[i]->cache, PAGE_BYTES);
}

uint64_t content_read(const struct content *content, uint64_t offset, void *into, uint64_t size,
                      bool direct)
{
    size = offset < content->size ? min_u64(size, content->size - offset) : 0;
    for (uint64_t done = 0; done < size;) {
        const size_t within = (offset + done) % PAGE_BYTES;
        const size_t run = min_u64(PAGE_BYTES - within, size - done);
        const struct page *page = page_at(content, (offset + done) / PAGE_BYTES);
        uint8_t *to = (uint8_t *)into + done;
        if (!page)
            memset(to, 0, run);
        else if (direct && page->medium && !page->dirtied)
            memcpy(to, page->medium + within, run);
        else
            memcpy(to, page->cache + within, run);
        done += run;
    }
    return size;
}

static bool all_zeros(const uint8_t *data, size_t size)
{
    return data[0] == 0 && memcmp(data, data + 1, size - 1) == 0;
}

void content_write(struct content *content, uint64_t offset, struct bytes data, uint64_t stamp)
{
    for (size_t done = 0; done < data.size;) {
        const size_t index = (offset + done) / PAGE_BYTES;
        const size_t within = (offset + done) % PAGE_BYTES;
        const size_t run = min_u64(PAGE_BYTES - within, data.size - done);
        if (page_at(content, index) || !all_zeros(data.data + done, run)) {
            page_dirty(content, index, stamp);
            memcpy(content->pages[index]->cache + within, data.data + done, run);
        }
        done += run;
    }
    if (data.size)
        content->size = max_u64(content->size, offset + data.size);
}

void content_resize(struct content *content, uint64_t size)
{
    if (size < content->size) {
        for (size_t i = size / PAGE_BYTES; i < content->page_count; i++) {
            struct page *page = content->pages[i];
            if (!page)
                continue;
            if (!page->medium)
                page->medium = block_copy(page->cache);
            memset(page->cache + page_share(i, size), 0, PAGE_BYTES - page_share(i, size));
        }
        content->truncated_size =
            content->truncated ? min_u64(content->truncated_size, size) : size;
        content->truncated = true;
    }
    content->size = size;
}

static void cut_medium(struct content *content, uint64_t size)
{
    for (size_t i = size / PAGE_BYTES; i < content->page_count; i++) {
        struct page *page = content->pages[i];
        if (page)
            memset((page->medium ? page->medium : page->cache) + page_share(i, size), 0,
                   PAGE_BYTES - page_share(i, size));
    }
    content->medium_size = min_u64(content->medium_size, size);
}

static void commit_truncation(struct content *content)
{
    if (!content->truncated)
        return;
    for (size_t i = content->truncated_size / PAGE_BYTES; i < content->page_count; i++) {
        struct page *page = content->pages[i];
        const size_t share = page_share(i, content->truncated_size);
        if (page && page->medium)
            memset(page->medium + share, 0, PAGE_BYTES - share);
    }
    content->medium_size = min_u64(content->medium_size, content->truncated_size);
    content->truncated = false;
}

void content_sync(struct content *content, uint64_t offset, uint64_t end, uint64_t stamp)
{
    commit_truncation(content);
    content->medium_size = max_u64(content->medium_size, min_u64(content->size, end));
    bool clean = true;
    for (size_t i = content->dirty_first; i < content->dirty_end; i++) {
        struct page *page = content->pages[i];
        if (!page || !page->dirtied)
            continue;
        if (page->dirtied <= stamp && page_share(i, offset) < page_share(i, end))
            page_flush(page);
        else
            clean = false;
    }
    if (clean)
        content->dirty_first = content->dirty_end = 0;
}

void content_fail_sync(struct content *content, struct random *random)
{
    const bool some_written = random_below(random, 4) == 0;
    for (size_t i = content->dirty_first; i < content->dirty_end; i++) {
        struct page *page = content->pages[i];
        if (!page || !page->dirtied)
            continue;
        page->dirtied = 0;
        if (some_written && random_below(random, 2))
            page_flush(page);
    }
    content->dirty_first = content->dirty_end = 0;
}

void content_uncache(struct content *content, uint64_t offset, uint64_t end)
{
    if (offset <= content->uncached_end)
        content->uncached_end = max_u64(content->uncached_end, min_u64(end, content->size));
    /* The medium's bytes beyond an unsynced truncation are not the file's any more. */
    if (content->truncated)
        end = min_u64(end, content->truncated_size / PAGE_BYTES * PAGE_BYTES);
    for (size_t i = pages_for(offset); i < content->page_count; i++) {
        struct page *page = content->pages[i];
        if (page && !page->dirtied && page_share(i, end) == PAGE_BYTES)
            page_revert(page);
    }
}

void content_flip(struct content *content, uint64_t offset, uint8_t bits)
{
    CHECK(offset < content->size);
    struct page *page = page_make(content, offset / PAGE_BYTES);
    page->cache[offset % PAGE_BYTES] ^= bits;
    if (page->medium)
        page->medium[offset % PAGE_BYTES] ^= bits;
}

enum pattern { KEEP_NONE, KEEP_ALL, KEEP_PREFIX, KEEP_SECTORS, KEEP_PAGES, PATTERNS };

/* Writes some of the dirty sectors before `end` to the medium. */
static void write_back_some(struct content *content, enum pattern pattern, uint64_t end,
                            struct random *random, uint64_t faults[FAULT_KINDS])
{
    bool kept = false, dropped = false, reordered = false;
    bool keep = pattern != KEEP_NONE;
    for (size_t i = content->dirty_first; i < content->dirty_end; i++) {
        struct page *page = content->pages[i];
        if (!page || !page->dirtied)
            continue;
        if (pattern == KEEP_PAGES)
            keep = random_below(random, 2);
        for (size_t at = 0; at < PAGE_BYTES; at += SECTOR_BYTES) {
            if (memcmp(page->medium + at, page->cache + at, SECTOR_BYTES) == 0)
                continue;
            if (pattern == KEEP_SECTORS)
                keep = random_below(random, 2);
            else if (pattern == KEEP_PREFIX && kept && random_below(random, 3) == 0)
                keep = false;
            if (keep && at + SECTOR_BYTES <= page_share(i, end)) {
                memcpy(page->medium + at, page->cache + at, SECTOR_BYTES);
                kept = true;
                reordered |= dropped;
            } else {
                dropped = true;
                faults[FAULT_SECTOR_DROPPED]++;
            }
        }
    }
    faults[FAULT_WRITE_TORN] += kept && dropped;
    faults[FAULT_WRITE_REORDERED] += reordered;
}

void content_lose_power(struct content *content, enum loss loss, struct random *random,
                        uint64_t faults[FAULT_KINDS])
{
    enum pattern pattern = loss == LOSE_ALL ? KEEP_NONE : KEEP_ALL;
    if (loss == LOSE_SOME)
        pattern = (enum pattern)random_below(random, PATTERNS);

    /* A file system journals sizes: a truncation happens whole, and before any later growth. */
    const bool sized = loss == LOSE_NONE || (loss == LOSE_SOME && random_below(random, 3));
    if (sized)
        commit_truncation(content);
    write_back_some(content, pattern, content->truncated ? content->truncated_size : UINT64_MAX,
                    random, faults);
    if (sized && content->size > content->medium_size) {
        const bool whole = loss == LOSE_NONE || random_below(random, 2);
        const uint64_t some = random_between(random, content->medium_size, content->size);
        content->medium_size =
            whole ? content->size
                  : max_u64(content->medium_size, some / SECTOR_BYTES * SECTOR_BYTES);
    }

    for (size_t i = 0; i < content->page_count; i++)
        if (content->pages[i])
            page_revert(content->pages[i]);
    cut_medium(content, content->medium_size);
    content->size = content->medium_size;
    content->truncated = false;
    content->dirty_first = content->dirty_end = 0;
}
