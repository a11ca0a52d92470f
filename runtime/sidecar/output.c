#include "runtime/sidecar/output.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#include "engine/base/standard_error.h"
#include "engine/base/text.h"
#include "engine/base/utf8.h"

enum { READ_BYTES = 16 * 1024, CLOSE_PATIENCE_SECONDS = 2 };

static void put_prefix(struct buffer *out, const char *tag)
{
    struct timespec now;
    struct tm parts = {0};
    clock_gettime(CLOCK_REALTIME, &now);
    localtime_r(&now.tv_sec, &parts);
    buffer_printf(out, "%04d/%02d/%02d %02d:%02d:%02d.%06ld [%s] ", parts.tm_year + 1900,
                  parts.tm_mon + 1, parts.tm_mday, parts.tm_hour, parts.tm_min, parts.tm_sec,
                  now.tv_nsec / 1000, tag);
}

/* Output that nobody will take is dropped: it is no reason to stop the application. */
static void write_all(int descriptor, struct bytes data)
{
    while (data.size) {
        const ssize_t size = write(descriptor, data.data, data.size);
        if (size > 0)
            data = bytes_after(data, (size_t)size);
        else if (errno == EAGAIN)
            poll(&(struct pollfd){.fd = descriptor, .events = POLLOUT}, 1, -1);
        else if (errno != EINTR)
            return;
    }
}

static void put_line(struct buffer *line, const char *tag, const char *text)
{
    put_prefix(line, tag);
    put_printable(line, bytes_of_text(text));
    put_u8(line, '\n');
}

void output_log(const char *tag, const char *text)
{
    struct buffer line = {0};
    put_line(&line, tag, text);
    standard_error_put(line.data, line.size);
    buffer_free(&line);
}

static void put_report(struct buffer *line, enum report_level level, const char *message)
{
    static const char *const tags[] = {"DEBUG", "INFO", "WARNING", "ERROR"};
    CHECK(level < COUNT_OF(tags));
    put_line(line, tags[level], message);
}

void output_take_reports(enum report_level level)
{
    report_configure(&(struct report_settings){.level = level, .put_line = put_report});
}

struct source {
    const char *tag;
    int descriptor; /* -1 once it has ended. */
    struct buffer line;
};

struct relay {
    pthread_t thread;
    struct source sources[2];
    int finished, stop;
    struct buffer out;
};

static void end_line(struct relay *relay, struct source *source)
{
    struct bytes line = buffer_bytes(&source->line);
    line.size -= line.size && line.data[line.size - 1] == '\r';
    put_prefix(&relay->out, source->tag);
    put_bytes(&relay->out, line);
    put_u8(&relay->out, '\n');
    buffer_reset(&source->line, READ_BYTES);
}

static void flush(struct relay *relay)
{
    write_all(STDOUT_FILENO, buffer_bytes(&relay->out));
    buffer_reset(&relay->out, (size_t)4 * READ_BYTES);
}

static void end_source(struct relay *relay, struct source *source)
{
    if (source->descriptor < 0)
        return;
    if (source->line.size)
        end_line(relay, source);
    flush(relay);
    buffer_free(&source->line);
    close(source->descriptor);
    source->descriptor = -1;
}

/* Returns how much it read. */
static size_t copy_some(struct relay *relay, struct source *source)
{
    uint8_t data[READ_BYTES];
    const ssize_t size = read(source->descriptor, data, sizeof data);
    if (size <= 0) {
        if (size == 0 || errno != EINTR)
            end_source(relay, source);
        return 0;
    }
    for (struct bytes rest = bytes_of(data, (size_t)size); rest.size;) {
        const size_t before = rest.size;
        const struct bytes piece = bytes_cut(&rest, '\n');
        put_bytes(&source->line, piece);
        if (piece.size < before || source->line.size >= OUTPUT_LINE_BYTES_MAX)
            end_line(relay, source);
    }
    flush(relay);
    return (size_t)size;
}

static void copy_remainder(struct relay *relay, struct source *source)
{
    int held = 0;
    if (source->descriptor >= 0 && ioctl(source->descriptor, FIONREAD, &held) == 0)
        while (held > 0 && source->descriptor >= 0)
            held -= (int)copy_some(relay, source);
    end_source(relay, source);
}

static void *run(void *context)
{
    struct relay *relay = context;
    struct source *sources = relay->sources;
    while (sources[0].descriptor >= 0 || sources[1].descriptor >= 0) {
        struct pollfd polled[] = {
            {sources[0].descriptor, POLLIN, 0},
            {sources[1].descriptor, POLLIN, 0},
            {relay->stop, POLLIN, 0},
        };
        poll(polled, COUNT_OF(polled), -1);
        for (size_t i = 0; i < COUNT_OF(relay->sources); i++) {
            if (polled[2].revents)
                copy_remainder(relay, &sources[i]);
            else if (polled[i].revents)
                copy_some(relay, &sources[i]);
        }
    }
    close(relay->finished);
    return NULL;
}

struct relay *relay_open(int standard_output, int standard_error, int finished)
{
    struct relay *relay = NEW(struct relay);
    relay->sources[0] = (struct source){.tag = "STDOUT", .descriptor = standard_output};
    relay->sources[1] = (struct source){.tag = "STDERR", .descriptor = standard_error};
    relay->finished = finished;
    relay->stop = eventfd(0, EFD_CLOEXEC);
    CHECK(relay->stop >= 0 && pthread_create(&relay->thread, NULL, run, relay) == 0);
    return relay;
}

void relay_close(struct relay *relay)
{
    struct timespec deadline;
    clock_gettime(CLOCK_REALTIME, &deadline);
    deadline.tv_sec += CLOSE_PATIENCE_SECONDS;
    CHECK(eventfd_write(relay->stop, 1) == 0);
    if (pthread_timedjoin_np(relay->thread, NULL, &deadline) != 0) {
        pthread_detach(relay->thread); /* It keeps the relay until the process ends. */
        return;
    }
    close(relay->stop);
    buffer_free(&relay->out);
    free(relay);
}
