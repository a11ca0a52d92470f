/* A key-value store replicated over three processes, with checkpoints and one fenced writer.
 *
 *     kv 1 data1 127.0.0.1:7501 127.0.0.1:7502 127.0.0.1:7503        (and likewise 2 and 3)
 *
 * Each process follows the log into its own table, and takes commands from its input:
 *
 *     lead            become the writer, fencing whoever was
 *     set KEY VALUE   only on the writer
 *     get KEY         anywhere; sees every set that was acknowledged before
 *
 * A record is one line, "KEY VALUE\n", and a checkpoint is all of the table's lines. */
#define _POSIX_C_SOURCE 200809L

#include <inttypes.h>
#include <keel/log.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { NODES = 3, KEYS_MAX = 1024, LINE_BYTES = 256, CHECKPOINT_EVERY = 100, TIMEOUT_MS = 30000 };

struct store {
    struct keel_log *log;
    struct keel_log_reader *reader;
    struct keel_log_writer *writer;
    unsigned sets;

    uint64_t position; /* The table is as of here. */
    size_t count;
    char lines[KEYS_MAX][LINE_BYTES];
};

/* The index of the line with the same key, or `count`. */
static size_t find(const struct store *store, const char *line)
{
    const size_t size = strcspn(line, " \n");
    size_t i = 0;
    while (i < store->count &&
           (strncmp(store->lines[i], line, size) != 0 || store->lines[i][size] != ' '))
        i++;
    return i;
}

static void apply(struct store *store, const struct keel_log_record *record)
{
    if (record->checkpoint)
        store->count = 0;
    const char *line = record->data;
    const char *end = line + record->size;
    for (const char *newline; (newline = memchr(line, '\n', (size_t)(end - line)));) {
        const size_t index = find(store, line);
        if (index < KEYS_MAX) {
            snprintf(store->lines[index], LINE_BYTES, "%.*s", (int)(newline + 1 - line), line);
            store->count += index == store->count;
        }
        line = newline + 1;
    }
    store->position = record->position;
}

/* Applies records up to `position`, or with a timeout of 0 as many as are there. */
static int catch_up(struct store *store, uint64_t position, int timeout_ms)
{
    int status = 0;
    while (status == 0 && store->position < position) {
        const struct keel_log_record *record;
        status = keel_log_read(store->reader, timeout_ms, &record);
        if (status == 0) {
            apply(store, record);
        } else if (status == -ERANGE) { /* Left behind by trimming: start from the checkpoint. */
            keel_log_reader_close(store->reader);
            status =
                keel_log_reader_open(store->log, KEEL_LOG_START, KEEL_LOG_FOLLOW, &store->reader);
        }
    }
    return status;
}

static int checkpoint(struct store *store)
{
    static char state[KEYS_MAX * LINE_BYTES];
    char *end = state;
    for (size_t i = 0; i < store->count; i++)
        end = stpcpy(end, store->lines[i]);
    return keel_log_checkpoint(store->writer, store->position, state, (size_t)(end - state),
                               TIMEOUT_MS);
}

/* Once it has joined, nothing of its predecessor's can follow `end`. */
static int lead(struct store *store)
{
    uint64_t end = 0;
    keel_log_leave(store->writer, TIMEOUT_MS);
    int status = keel_log_join(store->log, "kv", &store->writer);
    if (status == 0)
        status = keel_log_flush(store->writer, TIMEOUT_MS, &end);
    if (status == 0)
        status = catch_up(store, end, TIMEOUT_MS);
    if (status == 0)
        printf("leading in epoch %" PRIu64 "\n", keel_log_epoch(store->writer));
    return status;
}

static int set(struct store *store, const char *line)
{
    if (!store->writer || find(store, line) == KEYS_MAX) {
        puts(store->writer ? "error: the table is full" : "error: say `lead` first");
        return 0;
    }
    uint64_t position = 0;
    int status = keel_log_append(store->writer, line, strlen(line), TIMEOUT_MS, &position);
    if (status == 0)
        status = catch_up(store, position, TIMEOUT_MS);
    if (status == 0 && ++store->sets % CHECKPOINT_EVERY == 0)
        status = checkpoint(store);
    if (status == 0)
        puts("ok");
    return status;
}

static int get(struct store *store, const char *key)
{
    uint64_t end = 0;
    int status = keel_log_end(store->log, TIMEOUT_MS, &end);
    if (status == 0)
        status = catch_up(store, end, TIMEOUT_MS);
    if (status == 0) {
        const size_t index = find(store, key);
        fputs(index < store->count ? strchr(store->lines[index], ' ') + 1 : "(none)\n", stdout);
    }
    return status;
}

static void obey(struct store *store, const char *line, size_t size)
{
    int status = 0;
    if (size >= LINE_BYTES || strlen(line) != size || line[size - 1] != '\n')
        puts("error: a command is one short line of text");
    else if (strcmp(line, "lead\n") == 0)
        status = lead(store);
    else if (strncmp(line, "set ", 4) == 0 && strchr(line + 4, ' '))
        status = set(store, line + 4);
    else if (strncmp(line, "get ", 4) == 0)
        status = get(store, line + 4);
    else
        puts("error: say `lead`, `set KEY VALUE` or `get KEY`");
    if (status != 0)
        printf("error: %s\n", keel_log_error());
    fflush(stdout);
}

/* The program's own event loop, with the log as one of its descriptors. */
static int serve(struct store *store)
{
    struct pollfd watched[] = {{0, POLLIN, 0}, {keel_log_descriptor(store->log), POLLIN, 0}};
    char *line = NULL;
    size_t capacity = 0;
    int status = 0;
    setvbuf(stdin, NULL, _IONBF, 0); /* Or poll() would not see the lines in stdio's buffer. */
    while (status == 0 && poll(watched, 2, -1) >= 0) {
        if (watched[0].revents) {
            const ssize_t size = getline(&line, &capacity, stdin);
            if (size <= 0)
                break;
            obey(store, line, (size_t)size);
        }
        keel_log_poll(store->log, 0);
        status = catch_up(store, KEEL_LOG_FOLLOW, 0);
        status = status == -EAGAIN ? 0 : status;
    }
    free(line);
    return status;
}

int main(int argc, char **argv)
{
    if (argc != 3 + NODES) {
        fputs("usage: kv ID DIR ADDRESS1 ADDRESS2 ADDRESS3\n", stderr);
        return 2;
    }
    const struct keel_log_peer peers[NODES] = {{1, argv[3]}, {2, argv[4]}, {3, argv[5]}};
    const struct keel_log_options options = {
        .size = sizeof options,
        .directory = argv[2],
        .peers = peers,
        .peer_count = NODES,
        .id = (uint32_t)strtoul(argv[1], NULL, 10),
        .segment_bytes = 1 << 18, /* Small, like the store, so that trimming is soon seen. */
    };

    static struct store store;
    int status = keel_log_open(&options, &store.log);
    if (status == 0)
        status = keel_log_reader_open(store.log, KEEL_LOG_START, KEEL_LOG_FOLLOW, &store.reader);
    if (status == 0)
        status = serve(&store);
    if (status != 0)
        fprintf(stderr, "kv: %s\n", keel_log_error());
    keel_log_close(store.log);
    return status != 0;
}
