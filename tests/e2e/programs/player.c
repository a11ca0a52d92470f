/* A host and client whose methods do as their argument says, for tests/e2e/support/stage.py.
 *
 *   player NAME [actor:TYPE] [service:NAME] [orphans:N] [idle:MS] [threads:N] [patience:MS]
 *               [survives:1] [only:METHOD] [node:ID] [peer:HOST:PORT]... [cache:BYTES]
 *               [retries:N] [atomic:TYPE] [pipelined:TYPE] [atomic_service:NAME]
 *
 * An atomic or pipelined type also has one classic method, `classic`. Each line of input is `TAG
 * SCRIPT` (see script.h), and runs on a thread of its own, outside any actor.
 *
 * All players append what happens to the file `events`, which puts it in one order. */
#include <fcntl.h>
#include <inttypes.h>
#include <keel/actor.h>
#include <keel/log.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "tests/e2e/programs/script.h"

enum { TYPES_MAX = 16 };

static const char *player;
static int events;

void event(const char *format, ...)
{
    char line[1024];
    const int prefix = snprintf(line, sizeof line, "%s ", player);
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(line + prefix, sizeof line - (size_t)prefix - 1, format, arguments);
    va_end(arguments);
    const size_t length = strlen(line);
    line[length] = '\n';
    CHECK(write(events, line, length + 1) == (ssize_t)length + 1);
}

static int play_step(struct keel *self, const char *name, const char *script)
{
    struct scene scene = {.keel = self, .in_method = true, .options.size = sizeof scene.options};
    const struct keel_ref actor = keel_self(self);
    const bool quiet = strcmp(name, "quiet") == 0;
    (void)snprintf(scene.who, sizeof scene.who, "%s%s%s.%s", actor.type, actor.id ? "/" : "",
                   actor.id ? actor.id : "", name);
    if (!quiet)
        event("start %s #%" PRIu32, scene.who, keel_attempt(self));
    int status = play(&scene, script);
    if (status == 0)
        status = keel_return(self, keel_data(scene.value.data, scene.value.size));
    if (!quiet)
        event("end %s%s%s", scene.who, status < 0 ? " " : "",
              status < 0 ? strerrorname_np(-status) : "");
    buffer_free(&scene.value);
    return status < 0 ? status : 0;
}

static int method(struct keel *self, struct keel_bytes argument)
{
    return play_step(self, keel_method_name(self), argument.data);
}

/* The script for these is in the file TYPE.activate or TYPE.deactivate, if there is one. */
static int hook(struct keel *self, const char *name)
{
    char path[256], script[1024] = "";
    (void)snprintf(path, sizeof path, "%s.%s", keel_self(self).type, name);
    const int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return 0;
    CHECK(read(file, script, sizeof script - 1) >= 0 && close(file) == 0);
    return play_step(self, name, script);
}

static int activate(struct keel *self)
{
    return hook(self, "activate");
}

static int deactivate(struct keel *self)
{
    return hook(self, "deactivate");
}

/* ---- The process ---- */

static struct keel *process;
static pthread_rwlock_t in_use = PTHREAD_RWLOCK_INITIALIZER; /* Written to close the handle. */

/* The result goes to a file, since it may be long. */
static void *play_line(void *argument)
{
    char *script = argument;
    const char *tag = next_word(&script);
    CHECK(pthread_rwlock_rdlock(&in_use) == 0);
    struct scene scene = {.keel = process, .options.size = sizeof scene.options};
    const int status = play(&scene, script);
    FILE *result = fopen(tag, "we");
    CHECK(result && fputs(status < 0 ? keel_error() : buffer_text(&scene.value), result) >= 0);
    CHECK(fclose(result) == 0);
    event("done %s %s", tag, status < 0 ? strerrorname_np(-status) : "OK");
    buffer_free(&scene.value);
    free(argument);
    CHECK(pthread_rwlock_unlock(&in_use) == 0);
    return NULL;
}

static void detach(void *(*run)(void *), void *argument)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, run, argument) == 0 && pthread_detach(thread) == 0);
}

static void *read_lines(void *unused)
{
    char *line = NULL;
    size_t capacity = 0;
    while (getline(&line, &capacity, stdin) > 0)
        detach(play_line, must_strdup(line));
    free(line);
    return NULL;
}

static void fenced(struct keel *keel, void *context)
{
    event("fenced");
}

static struct keel_method methods[] = {{"*", method}, {0}};

static struct keel_type type_of(const char *kind, const char *name, uint32_t retries)
{
    static const struct keel_method classic[] = {{"classic", method}, {0}};
    struct keel_type type = {.size = sizeof type, .name = name, .methods = methods};
    type.service = strstr(kind, "service");
    type.pipelined = strcmp(kind, "pipelined") == 0;
    if (!type.service) {
        type.activate = activate;
        type.deactivate = deactivate;
        type.instance_bytes = sizeof(uint64_t);
    }
    if (type.pipelined || strstr(kind, "atomic")) {
        type.atomic_methods = methods;
        type.methods = classic;
        type.retries = retries;
        type.retry_delay_ms = 1;
        type.retry_delay_max_ms = 20;
    }
    return type;
}

int main(int argc, char **argv)
{
    uint32_t retries = 0;
    static struct keel_type types[TYPES_MAX];
    static const struct keel_type *listed[TYPES_MAX + 1];
    struct keel_options options = {.size = sizeof options, .types = listed};
    static struct keel_log_peer peers[TYPES_MAX];
    struct keel_log_options node = {.size = sizeof node, .directory = argv[1], .peers = peers};
    CHECK(argc >= 2 && argc - 2 <= TYPES_MAX);
    for (int i = 2, count = 0; i < argc; i++) {
        char *value = argv[i];
        const char *name = strsep(&value, ":");
        CHECK(value);
        if (strcmp(name, "retries") == 0) {
            retries = (uint32_t)number(value);
        } else if (strcmp(name, "cache") == 0) {
            options.cache_bytes = number(value);
        } else if (strcmp(name, "orphans") == 0) {
            options.orphans = (enum keel_orphans)number(value);
        } else if (strcmp(name, "idle") == 0) {
            options.idle_ms = (uint32_t)number(value);
        } else if (strcmp(name, "threads") == 0) {
            options.threads_max = (uint32_t)number(value);
        } else if (strcmp(name, "patience") == 0) {
            options.join_timeout_ms = (uint32_t)number(value);
        } else if (strcmp(name, "survives") == 0) {
            options.fenced = fenced;
        } else if (strcmp(name, "only") == 0) {
            methods[0].name = value;
        } else if (strcmp(name, "node") == 0) {
            node.id = (uint32_t)number(value);
            options.node = &node;
        } else if (strcmp(name, "peer") == 0) {
            peers[node.peer_count] = (struct keel_log_peer){(uint32_t)node.peer_count + 1, value};
            node.peer_count++;
        } else {
            types[count] = type_of(name, value, retries);
            listed[count] = &types[count];
            count++;
        }
    }

    player = argv[1];
    events = open("events", O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC, 0600);
    CHECK(events >= 0);
    int status = keel_open(&options, &process);
    if (status < 0) {
        (void)fprintf(stderr, "%s: %s\n", strerrorname_np(-status), keel_error());
        return 1;
    }
    detach(read_lines, NULL);
    event("ready");
    status = keel_serve(process);
    CHECK(pthread_rwlock_wrlock(&in_use) == 0);
    keel_close(process);
    return status < 0;
}
