#include "runtime/node/history/books.h"

#include <stdlib.h>

enum {
    FILE_BYTES_USUAL = 2 * HISTORY_CHUNK_BYTES,

    /* A smaller file gets no summary, and is charged this much, which bounds the count of files. */
    FILE_BYTES_SMALL = 64 << 10,
    FILTERS_MAX = 128,
    REMOVALS_AT_ONCE = 256,
};

static struct book *book_of(struct tree *node)
{
    return node ? CONTAINER_OF(node, struct book, name) : NULL;
}

struct book *books_find(const struct history *history, struct bytes application)
{
    return book_of(tree_find(history->books, application));
}

struct book *books_get(struct history *history, struct bytes application)
{
    struct book *book = books_find(history, application);
    if (!book) {
        book = NEW_NAMED(struct book, application, (struct bytes){0});
        tree_insert(&history->books, &book->name);
    }
    return book;
}

struct book *books_after(const struct history *history, struct bytes application)
{
    struct tree_cursor cursor;
    struct tree *node = tree_seek(&cursor, history->books, application);
    return book_of(node && bytes_equal(tree_key(node), application) ? tree_next(&cursor) : node);
}

static uint64_t charge_of(const struct history_file *file)
{
    return max_u64(file->bytes, FILE_BYTES_SMALL);
}

static void add_charge(struct history *history, struct book *book, uint64_t change)
{
    book->charge += change;
    history->charge += change;
}

static void add_file(struct history *history, struct book *book, struct history_file file)
{
    book->files = must_grow(book->files, &book->file_capacity, book->file_count + 1, sizeof file);
    book->files[book->file_count++] = file;
    add_charge(history, book, charge_of(&file));
}

/* ---- Writing ---- */

static void forget_summary(struct history *history, struct book *book)
{
    history->filter_count -= book->filter != NULL;
    free(book->filter);
    book->filter = NULL;
    book->open = false;
}

void book_begin_draft(struct history *history, struct book *book)
{
    buffer_swap(&book->draft.bytes, &history->writer.spare);
    history->draft_bytes += book->draft.bytes.capacity;
    if (book->open)
        return;
    book->range = HISTORY_RANGE_EMPTY;
    if (history->filter_count < FILTERS_MAX) {
        book->filter = must_calloc(HISTORY_FILTER_WORDS, sizeof *book->filter);
        history->filter_count++;
    }
}

static void append(struct history *history, struct book *book, struct buffer bytes)
{
    struct history_file *file = &book->files[book->file_count - 1];
    const uint64_t offset = file->bytes, before = charge_of(file);
    file->bytes += bytes.size;
    add_charge(history, book, charge_of(file) - before);
    history_write(&history->writer, file->number, offset, bytes);
}

void book_close_file(struct history *history, struct book *book)
{
    CHECK(book->draft.bytes.size == 0);
    if (book->open && book->files[book->file_count - 1].bytes >= FILE_BYTES_SMALL) {
        struct buffer summary = {0};
        history_put_summary(&summary, book->range, book->filter);
        append(history, book, summary);
    }
    forget_summary(history, book);
}

void book_flush(struct history *history, struct book *book)
{
    if (book->draft.bytes.size == 0)
        return;
    history->draft_bytes -= book->draft.bytes.capacity;
    const struct buffer chunk = history_seal(&book->draft, service_applied(history->service));
    struct history_header header;
    CHECK(history_peek_header(buffer_bytes(&chunk), &header));
    if (!book->open)
        add_file(history, book,
                 (struct history_file){++history->last_number, 0, header.position, header.wall});
    book->open = true;
    append(history, book, chunk);
    if (book->files[book->file_count - 1].bytes >= FILE_BYTES_USUAL)
        book_close_file(history, book);
}

/* ---- Removing ---- */

static void drop_draft(struct history *history, struct book *book)
{
    history->draft_bytes -= book->draft.bytes.capacity;
    buffer_free(&book->draft.bytes);
    book->draft = (struct history_draft){0};
}

void book_remove_oldest(struct history *history, struct book *book)
{
    history_remove(&history->writer, book->files[0].number);
    add_charge(history, book, -charge_of(&book->files[0]));
    memmove(book->files, book->files + 1, --book->file_count * sizeof *book->files);
    if (book->file_count > 0 || !book->open)
        return;
    /* A draft goes on to begin the next file, and the summary so far covers it. */
    if (book->draft.bytes.size)
        book->open = false;
    else
        forget_summary(history, book);
}

void book_clear(struct history *history, struct book *book)
{
    for (size_t i = 0; i < book->file_count; i++)
        history_remove(&history->writer, book->files[i].number);
    book->file_count = 0;
    add_charge(history, book, -book->charge);
    drop_draft(history, book);
    forget_summary(history, book);
}

void book_free(struct history *history, struct book *book)
{
    drop_draft(history, book);
    forget_summary(history, book);
    tree_remove(&history->books, tree_key(&book->name));
    history->latest = NULL;
    free(book->files);
    free(book);
}

void books_clear(struct history *history)
{
    while (history->books) {
        book_clear(history, book_of(history->books));
        book_free(history, book_of(history->books));
    }
    history->through = 0;
}

static struct book *largest_book(const struct history *history)
{
    struct tree_cursor cursor;
    struct book *largest = book_of(tree_seek(&cursor, history->books, (struct bytes){0}));
    for (struct book *book; (book = book_of(tree_next(&cursor)));)
        largest = book->charge > largest->charge ? book : largest;
    return largest;
}

void books_make_room(struct history *history)
{
    if (history->room == 0)
        books_clear(history);
    for (size_t i = 0; i < REMOVALS_AT_ONCE && history->charge > history->room; i++)
        book_remove_oldest(history, largest_book(history));
}

/* ---- Loading ---- */

/* Replaces the contents of `into` with up to `most` bytes, and returns the size of the file. */
static uint64_t read_start(struct history *history, uint64_t number, size_t most,
                           struct buffer *into)
{
    struct loop *loop = history->writer.loop;
    char *path = history_path(&history->writer, number);
    const int file = (int)file_execute(loop, (struct file_op){.kind = FILE_OPEN, .path = path});
    free(path);
    into->size = 0;
    if (file < 0)
        return 0;
    const int64_t size = file_execute(loop, (struct file_op){.kind = FILE_SIZE, .file = file});
    const struct file_op read = {
        .kind = FILE_READ, .file = file, .size = most, .into = buffer_reserve(into, most)};
    const int64_t count = file_execute(loop, read);
    into->size = count < 0 ? 0 : (size_t)count;
    file_execute(loop, (struct file_op){.kind = FILE_CLOSE, .file = file});
    return size < 0 ? 0 : (uint64_t)size;
}

static void load_file(struct history *history, uint64_t number, struct buffer *scratch)
{
    enum { HEADER_BYTES = HISTORY_CHUNK_HEADER_BYTES + VARINT_BYTES_MAX + FLOW_NAME_BYTES_MAX };
    const uint64_t bytes = read_start(history, number, HEADER_BYTES, scratch);
    struct history_header header;
    history->last_number = number;
    if (bytes <= HISTORY_FILE_BYTES_MAX && history_peek_header(buffer_bytes(scratch), &header))
        add_file(history, books_get(history, header.application),
                 (struct history_file){number, bytes, header.position, header.wall});
    else
        history_remove(&history->writer, number);
}

/* The records since the checkpoint are about to be applied again, and must not count twice. */
static void find_end(struct history *history, struct book *book, struct buffer *scratch)
{
    for (size_t i = book->file_count; i > 0 && !book->through; i--) {
        read_start(history, book->files[i - 1].number, book->files[i - 1].bytes, scratch);
        struct history_cursor cursor = {.rest = buffer_bytes(scratch)};
        while (history_next_chunk(&cursor))
            book->through = cursor.header.position;
    }
    history->through = max_u64(history->through, book->through);
}

static int compare_numbers(const void *left, const void *right)
{
    const uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

void books_load(struct history *history)
{
    struct buffer names = {0}, scratch = {0};
    const struct file_op list = {
        .kind = FILE_LIST, .path = history->writer.directory, .names = &names};
    file_execute(history->writer.loop, list);
    uint64_t *numbers = must_calloc(names.size / 2 + 1, sizeof *numbers);
    size_t count = 0;
    for (size_t at = 0; at < names.size; at += strlen((const char *)names.data + at) + 1) {
        numbers[count] = history_number_of((const char *)names.data + at);
        count += numbers[count] != 0;
    }
    qsort(numbers, count, sizeof *numbers, compare_numbers);
    for (size_t i = 0; i < count; i++)
        load_file(history, numbers[i], &scratch);
    for (struct book *book = books_after(history, (struct bytes){0}); book;
         book = books_after(history, tree_key(&book->name)))
        find_end(history, book, &scratch);
    free(numbers);
    buffer_free(&names);
    buffer_free(&scratch);
}
