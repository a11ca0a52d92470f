#include "engine/base/keyfile.h"

#include <errno.h>
#include <ini.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/quantity.h"
#include "engine/base/text.h"
#include "engine/base/utf8.h"

struct parser {
    int (*visit)(void *context, const struct keyfile_entry *entry, struct error *error);
    void *context;
    char *rest;
    unsigned number;
    const char *line, *copy; /* The current line, and inih's copy of its start. */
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

static int check_utf8(const char *path, struct bytes text, struct error *error)
{
    for (unsigned line = 1; text.size;) {
        const size_t size = text.data[0] ? utf8_character_size(text) : 0;
        if (!size)
            return fail(error, -EILSEQ, "%s:%u: this is not UTF-8; save the file as UTF-8", path,
                        line);
        line += text.data[0] == '\n';
        text = bytes_after(text, size);
    }
    return 0;
}

int keyfile_read_text(const char *path, struct buffer *text, struct error *error)
{
    struct error cause;
    const int result = read_file(path, text, &cause) < 0
                           ? fail(error, cause.code, "%s: %s", path, cause.message)
                           : check_utf8(path, buffer_bytes(text), error);
    if (result < 0)
        buffer_free(text);
    while (bytes_start_with(buffer_bytes(text), BYTES("\xef\xbb\xbf")))
        buffer_consume(text, 3);
    return result;
}

int keyfile_read_optional(const char *path, struct buffer *text, struct error *error)
{
    struct error cause;
    const int result = keyfile_read_text(path, text, &cause);
    return result == 0 || result == -ENOENT ? 0 : fail(error, result, "%s", cause.message);
}

static void replace_all(char *text, const char *old, char new)
{
    char *to = text;
    while (*text) {
        const bool found = strncmp(text, old, strlen(old)) == 0;
        *to++ = found ? new : *text;
        text += found ? strlen(old) : 1;
    }
    *to = 0;
}

static char *trim(char *text)
{
    for (size_t end = strlen(text); end && text[end - 1] == ' '; end--)
        text[end - 1] = 0;
    return text + strspn(text, " ");
}

/* inih would join an indented line to the one before, and would keep a `#` comment in a value. */
static char *next_line(char *into, int capacity, void *context)
{
    struct parser *parser = context;
    if (!parser->rest || parser->problem.code)
        return NULL;
    char *line = strsep(&parser->rest, "\n");
    for (char *at = line; (at = strpbrk(at, "#;")); at++)
        if (at == line || at[-1] == ' ') {
            *at = 0;
            break;
        }
    parser->number++;
    parser->line = trim(line);
    parser->copy = into;
    snprintf(into, (size_t)capacity - 2, "%s", parser->line);
    return into;
}

static int on_key(void *context, const char *section, const char *key, const char *value)
{
    struct parser *parser = context;
    if (strlen(section) > KEYFILE_SECTION_MAX)
        return !fail(&parser->problem, -ENAMETOOLONG, "a section's name has at most %d bytes",
                     KEYFILE_SECTION_MAX);

    /* inih holds 200 bytes of a line, too few for a list of peers, so use the original. */
    value = parser->line + (value - parser->copy);
    const int size = (int)strlen(value);
    const bool quoted = size >= 2 && strchr("\"'", value[0]) && value[size - 1] == value[0];
    char *bare = must_format("%.*s", size - 2 * quoted, value + quoted);
    char *name = must_strdup(section);

    const struct keyfile_entry entry = {trim(name), key, bare, parser->number};
    const int result = parser->visit(parser->context, &entry, &parser->problem);
    free(name);
    free(bare);
    return result == 0;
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
    put_u8(&text, 0);
    struct parser parser = {.visit = visit, .context = context, .rest = (char *)text.data};
    replace_all(parser.rest, "\r\n", '\n');
    replace_all(parser.rest, "\r", '\n');
    replace_all(parser.rest, "\t", ' ');
    replace_all(parser.rest, "\xc2\xa0", ' '); /* Web pages bring no-break spaces. */
    const int bad_line = ini_parse_stream(next_line, &parser, on_key, &parser);
    buffer_free(&text);

    if (bad_line && (!parser.problem.code || (unsigned)bad_line < parser.number))
        return fail(error, -EINVAL, "%s:%d: expected `key = value`", path, bad_line);
    if (parser.problem.code)
        return fail(error, parser.problem.code, "%s:%u: %s", path, parser.number,
                    parser.problem.message);
    return 0;
}
