/* A write-ahead log. `wal DIR WORD...` prints what earlier runs logged, then logs its words. */
#include <keel/log.h>
#include <stdio.h>
#include <string.h>

int main(int argc, char **argv)
{
    const struct keel_log_options options = {.size = sizeof options, .directory = argv[1]};
    struct keel_log *log = NULL;
    struct keel_log_writer *writer = NULL;
    struct keel_log_reader *reader = NULL;
    const struct keel_log_record *record = NULL;
    uint64_t end = 0;

    int status = keel_log_open(&options, &log);
    status = status ? status : keel_log_join(log, "wal", &writer);
    status = status ? status : keel_log_flush(writer, KEEL_LOG_FOREVER, &end);
    status = status ? status : keel_log_reader_open(log, 1, end, &reader);
    while (status == 0 && (status = keel_log_read(reader, KEEL_LOG_FOREVER, &record)) == 0)
        printf("%.*s\n", (int)record->size, (const char *)record->data);
    status = status == -ENODATA ? 0 : status;

    for (int i = 2; i < argc && status == 0; i++) /* Each is on disk when the call returns. */
        status = keel_log_append(writer, argv[i], strlen(argv[i]), KEEL_LOG_FOREVER, NULL);

    if (status != 0)
        fprintf(stderr, "wal: %s\n", keel_log_error());
    keel_log_close(log);
    return status != 0;
}
