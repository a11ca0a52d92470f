#include "engine/base/keyfile.h"

#include <errno.h>
#include <iconv.h>
#include <ini.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/utf8.h"

/* Debian's inih lets a program raise its limit of 200 bytes a line; upstream's does not. */
extern int ini_max_line __attribute__((weak)); /* NOLINT(readability-redundant-declaration) */
enum { LINE_BYTES_MAX = 8192 };

struct parser {
    int (*visit)(void *context, const struct keyfile_entry *entry, struct error *error);
    void *context;
    struct bytes rest;
    unsigned line;
    struct error problem;
};

static int read_file(const char *path, struct buffer *contents, struct error *error)
{
    FILE *file = fopen(path, "rbe");
    if (!file)
        return fail(error, -errno, "cannot open it: %s", strerror(errno));
    contents->size =
        fread(buffer_reserve(contents, KEYFILE_BYTES_MAX + 1), 1, KEYFILE_BYTES_MAX + 1, file);
    const int code = ferror(file) ? errno : 0;
    fclose(file);
    if (code)
        return fail(error, -code, "cannot read it: %s", strerror(code));
    if (contents->size > KEYFILE_BYTES_MAX)
        return fail(error, -EFBIG, "it is over %s", size_text(KEYFILE_BYTES_MAX).text);
    return 0;
}

/* Leaves the contents as they are if they are not well-formed UTF-16. */
static void convert_utf16(struct buffer *contents)
{
    iconv_t converter = iconv_open("UTF-8", "UTF-16");
    if (converter == (iconv_t)-1)
        return;
    struct buffer text = {0};
    size_t left = contents->size, room = 2 * left;
    char *from = (char *)contents->data, *to = (char *)buffer_extend(&text, room);
    const bool converted = iconv(converter, &from, &left, &to, &room) != (size_t)-1;
    iconv_close(converter);
    text.size -= room;
    buffer_free(converted ? contents : &text);
    if (converted)
        *contents = text;
}

static int decode(struct buffer *contents, struct error *error)
{
    const struct bytes mark = bytes_of_text("\xef\xbb\xbf");
    if (bytes_start_with(buffer_bytes(contents), bytes_of_text("\xff\xfe")) ||
        bytes_start_with(buffer_bytes(contents), bytes_of_text("\xfe\xff")))
        convert_utf16(contents);
    while (bytes_start_with(buffer_bytes(contents), mark))
        buffer_consume(contents, mark.size);
    if (contents->size && memchr(contents->data, 0, contents->size))
        return fail(error, -EILSEQ, "it has zero bytes in it; save it as UTF-8 text");
    return 0;
}

/* The size of the space that `text` starts with, or 0. Web pages bring no-break ones. */
static size_t space_size(struct bytes text)
{
    if (bytes_start_with(text, bytes_of_text("\xc2\xa0")))
        return 2;
    return text.size && (text.data[0] == ' ' || text.data[0] == '\t');
}

static struct bytes take_line(struct bytes *rest)
{
    size_t size = 0;
    while (size < rest->size && rest->data[size] != '\n' && rest->data[size] != '\r')
        size++;
    const struct bytes line = bytes_slice(*rest, 0, size);
    *rest = bytes_after(*rest, size);
    const size_t ending = bytes_start_with(*rest, bytes_of_text("\r\n")) ? 2 : 1;
    *rest = bytes_after(*rest, min_u64(ending, rest->size));
    return line;
}

/* Gives inih a line without its comment, and without an indent, which would join it to the last. */
static char *next_line(char *into, int capacity, void *context)
{
    struct parser *parser = context;
    if (!parser->rest.size || parser->problem.code)
        return NULL;
    parser->line++;
    int size = 0;
    bool after_space = true;
    for (struct bytes line = take_line(&parser->rest); line.size;) {
        if (after_space && (line.data[0] == '#' || line.data[0] == ';'))
            break;
        const size_t space = space_size(line), step = space ? space : utf8_character_size(line);
        if (!step || size + (int)step >= capacity - 2) {
            if (step)
                fail(&parser->problem, -E2BIG, "a line has at most %d bytes", capacity - 3);
            else
                fail(&parser->problem, -EILSEQ, "this is not UTF-8; save the file as UTF-8");
            return NULL;
        }
        if (!space) {
            memcpy(into + size, line.data, step);
            size += (int)step;
        } else if (size) {
            into[size++] = ' ';
        }
        after_space = space;
        line = bytes_after(line, step);
    }
    into[size] = 0;
    return into;
}

static int on_key(void *context, const char *section, const char *key, const char *value)
{
    struct parser *parser = context;
    if (strlen(section) > KEYFILE_SECTION_MAX)
        return !fail(&parser->problem, -ENAMETOOLONG, "a section's name has at most %d bytes",
                     KEYFILE_SECTION_MAX);
    const int size = (int)strlen(value);
    const bool quoted = size >= 2 && strchr("\"'", value[0]) && value[size - 1] == value[0];
    char *bare = must_format("%.*s", size - 2 * quoted, value + quoted);
    section += *section == ' ';
    char *name = must_strdup(section);
    for (size_t end = strlen(name); end && name[end - 1] == ' '; end--)
        name[end - 1] = 0;

    const struct keyfile_entry entry = {name, key, bare, parser->line};
    const int result = parser->visit(parser->context, &entry, &parser->problem);
    free(name);
    free(bare);
    return result == 0;
}

int keyfile_read_text(const char *path, struct buffer *text, struct error *error)
{
    struct error cause;
    if (read_file(path, text, &cause) == 0 && decode(text, &cause) == 0)
        return 0;
    buffer_free(text);
    return fail(error, cause.code, "%s: %s", path, cause.message);
}

int keyfile_read(const char *path,
                 int (*visit)(void *context, const struct keyfile_entry *entry,
                              struct error *error),
                 void *context, struct error *error)
{
    struct buffer text = {0};
    const int result = keyfile_read_text(path, &text, error);
    if (result < 0)
        return result;
    struct parser parser = {.visit = visit, .context = context, .rest = buffer_bytes(&text)};
    if (&ini_max_line)
        ini_max_line = LINE_BYTES_MAX;
    const int bad_line = ini_parse_stream(next_line, &parser, on_key, &parser);
    buffer_free(&text);

    if (bad_line && (!parser.problem.code || (unsigned)bad_line < parser.line))
        return fail(error, -EINVAL, "%s:%d: expected `key = value`", path, bad_line);
    if (parser.problem.code)
        return fail(error, parser.problem.code, "%s:%u: %s", path, parser.line,
                    parser.problem.message);
    return 0;
}
