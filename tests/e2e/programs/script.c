#include "tests/e2e/programs/script.h"

#include <inttypes.h>
#include <keel/topics.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

enum { ARGUMENTS_MAX = 5, ENDED = 1 };

static int yield_text(struct scene *scene, const char *text)
{
    scene->value.size = 0;
    put_text(&scene->value, text);
    return 0;
}

static int yield_number(struct scene *scene, uint64_t value)
{
    scene->value.size = 0;
    buffer_printf(&scene->value, "%" PRIu64, value);
    return 0;
}

static int yield_result(struct scene *scene, int status, struct keel_bytes *result)
{
    yield_text(scene, result->data);
    if (!scene->in_method) /* A method's are released for it, or LeakSanitizer objects. */
        keel_free(result);
    return status;
}

/* "TYPE/ID", "SERVICE" or "self". Cuts the word in two. */
static struct keel_ref ref(const struct scene *scene, char *word)
{
    if (strcmp(word, "self") == 0)
        return keel_self(scene->keel);
    const char *type = strsep(&word, "/");
    return word ? keel_actor(type, word) : keel_service(type);
}

/* "MAP:KEY" or "KEY". Returns the map, and leaves the key. */
static const char *map_of(char **word)
{
    return strchr(*word, ':') ? strsep(word, ":") : NULL;
}

char *next_word(char **cursor)
{
    char *at = *cursor + strspn(*cursor, " ;\n");
    if (!*at)
        return NULL;
    char *word = at + (*at == '{');
    if (*at == '{') {
        for (int depth = 1; depth;) {
            CHECK(*++at);
            depth += (*at == '{') - (*at == '}');
        }
    } else {
        at += strcspn(at, " ;\n");
    }
    *cursor = at + (*at != '\0');
    *at = '\0';
    return word;
}

#define STATEMENT(name) static int run_##name(struct scene *scene, char **word)

/* ---- Values and control ---- */

STATEMENT(value)
{
    return yield_text(scene, word[0]);
}

STATEMENT(filler)
{
    scene->value.size = 0;
    memset(buffer_extend(&scene->value, number(word[0])), ';', number(word[0]));
    return 0;
}

STATEMENT(size)
{
    return yield_number(scene, scene->value.size);
}

STATEMENT(token)
{
    return yield_number(scene, keel_token(scene->keel));
}

STATEMENT(traceparent)
{
    scene->value.size = 0;
    const struct keel_bytes parent = keel_traceparent(scene->keel);
    put_bytes(&scene->value, bytes_of(parent.data, parent.size));
    return 0;
}

STATEMENT(trace)
{
    (void)snprintf(scene->traceparent, sizeof scene->traceparent, "%s", word[0]);
    scene->options.traceparent = scene->traceparent;
    return 0;
}

STATEMENT(visits)
{
    return yield_number(scene, ++*(uint64_t *)keel_instance(scene->keel));
}

STATEMENT(say)
{
    event("say %s", word[0]);
    return 0;
}

STATEMENT(try)
{
    const int status = play(scene, word[0]);
    return status < 0 ? yield_text(scene, strerrorname_np(-status)) : status;
}

STATEMENT(repeat)
{
    int status = 0;
    for (uint64_t i = 0; i < number(word[0]) && status == 0; i++) {
        yield_number(scene, i);
        status = play(scene, word[1]);
    }
    return status;
}

STATEMENT(attempt)
{
    return keel_attempt(scene->keel) == number(word[0]) ? play(scene, word[1]) : 0;
}

STATEMENT(fail)
{
    return keel_fail(scene->keel, "%s", word[0]);
}

STATEMENT(terminal)
{
    return keel_fail_terminal(scene->keel, "%s", word[0]);
}

STATEMENT(again)
{
    return keel_fail_retry(scene->keel, "%s", word[0]);
}

/* Fails unless that is the last value. */
STATEMENT(is)
{
    const char *value = buffer_text(&scene->value);
    return strcmp(value, word[0]) == 0
               ? 0
               : keel_fail_terminal(scene->keel, "\"%s\" is not \"%s\"", value, word[0]);
}

STATEMENT(add)
{
    return yield_number(scene, number(buffer_text(&scene->value)) + number(word[0]));
}

STATEMENT(crash)
{
    return raise(SIGKILL);
}

/* ---- Waiting ---- */

/* Until the test makes a file of this name. */
STATEMENT(gate)
{
    event("gate %s", word[0]);
    int status = 0;
    while (status == 0 && access(word[0], F_OK) != 0)
        status = keel_sleep(scene->keel, 5);
    return status;
}

/* The same, keeping the thread and deaf to preemption. */
STATEMENT(block)
{
    event("block %s", word[0]);
    while (access(word[0], F_OK) != 0)
        (void)usleep(5000);
    return 0;
}

STATEMENT(compute)
{
    struct timespec start, now;
    CHECK(clock_gettime(CLOCK_MONOTONIC, &start) == 0);
    do
        CHECK(clock_gettime(CLOCK_MONOTONIC, &now) == 0);
    while ((now.tv_sec - start.tv_sec) * 1000 + (now.tv_nsec - start.tv_nsec) / 1000000 <
           (long)number(word[0]));
    return 0;
}

STATEMENT(sleep)
{
    return keel_sleep(scene->keel, (uint32_t)number(word[0]));
}

/* Says so when this many methods have come by. */
STATEMENT(count)
{
    static _Atomic uint64_t count;
    if (++count == number(word[0]))
        event("counted %s", word[0]);
    return 0;
}

/* ---- Calls ---- */

STATEMENT(timeout)
{
    scene->options.timeout_ms = (uint32_t)number(word[0]);
    return 0;
}

STATEMENT(key)
{
    (void)snprintf(scene->key, sizeof scene->key, "%s", word[0]);
    scene->options.idempotency_key = scene->key;
    return 0;
}

STATEMENT(call)
{
    struct keel_bytes result;
    const int status = keel_call_with(scene->keel, ref(scene, word[0]), word[1], keel_text(word[2]),
                                      &scene->options, &result);
    return yield_result(scene, status, &result);
}

STATEMENT(tell)
{
    return keel_tell_with(scene->keel, ref(scene, word[0]), word[1], keel_text(word[2]),
                          &scene->options);
}

STATEMENT(start)
{
    CHECK(scene->started < FUTURES_MAX);
    scene->futures[scene->started++] =
        keel_start(scene->keel, ref(scene, word[0]), word[1], keel_text(word[2]), &scene->options);
    return 0;
}

STATEMENT(await)
{
    CHECK(scene->awaited < scene->started);
    struct keel_bytes result;
    const int status = keel_await(scene->keel, scene->futures[scene->awaited++], &result);
    return yield_result(scene, status, &result);
}

struct fan {
    sem_t done;
    _Atomic uint64_t succeeded;
};

static void fan_answered(void *context, int status, struct keel_bytes result)
{
    struct fan *fan = context;
    fan->succeeded += status == 0;
    CHECK(sem_post(&fan->done) == 0);
}

/* fan COUNT TYPE SCRIPT: calls that many actors at once, and counts those that succeed. */
STATEMENT(fan)
{
    struct fan fan = {0};
    CHECK(sem_init(&fan.done, 0, 0) == 0);
    for (uint64_t i = 0; i < number(word[0]); i++) {
        char id[24];
        (void)snprintf(id, sizeof id, "%" PRIu64, i);
        keel_call_async(scene->keel, keel_actor(word[1], id), "quiet", keel_text(word[2]), NULL,
                        fan_answered, &fan);
    }
    for (uint64_t i = 0; i < number(word[0]);)
        i += sem_wait(&fan.done) == 0;
    return yield_number(scene, fan.succeeded);
}

/* Calls its own actor, this deep. */
STATEMENT(descend)
{
    char script[64];
    (void)snprintf(script, sizeof script, "descend %" PRIu64, number(word[0]) - 1);
    if (!number(word[0]))
        return 0;
    return keel_call(scene->keel, keel_self(scene->keel), "quiet", keel_text(script), NULL);
}

static int ended(int status)
{
    return status < 0 ? status : ENDED;
}

STATEMENT(tail)
{
    return ended(keel_tail_call(scene->keel, ref(scene, word[0]), word[1], keel_text(word[2])));
}

STATEMENT(yield)
{
    return ended(keel_tail_call_yielding(scene->keel, word[0], keel_text(word[1])));
}

STATEMENT(delete)
{
    return keel_delete(scene->keel, ref(scene, word[0]));
}

struct outside {
    struct scene *scene;
    const char *script;
};

static int play_outside(void *context, const char *key, struct keel_bytes *result)
{
    const struct outside *outside = context;
    yield_text(outside->scene, key);
    const int status = play(outside->scene, outside->script);
    *result = keel_text(buffer_text(&outside->scene->value));
    return status;
}

/* step NAME SCRIPT: the script begins with the step's key as its value. */
STATEMENT(step)
{
    struct keel_bytes result;
    const int status =
        keel_step(scene->keel, word[0], play_outside, &(struct outside){scene, word[1]}, &result);
    return yield_result(scene, status, &result);
}

/* ---- Topics ---- */

STATEMENT(topic)
{
    return keel_topic_create(scene->keel, word[0], NULL);
}

/* publish TOPIC KEY EVENT */
STATEMENT(publish)
{
    const struct keel_bytes key = keel_text(word[1]);
    const struct keel_publish_options options = {sizeof options, &key,
                                                 .idempotency_key = scene->options.idempotency_key};
    return keel_publish_with(scene->keel, word[0], keel_text(word[2]), &options);
}

/* subscribe ACTOR TOPIC: each event is a script for the method `event`. */
STATEMENT(subscribe)
{
    const struct keel_subscription subscription = {
        .size = sizeof subscription, .topic = word[1], .method = "event", .from_start = true};
    return keel_subscribe(scene->keel, ref(scene, word[0]), &subscription);
}

/* ---- State and reminders ---- */

STATEMENT(get)
{
    struct keel_bytes value;
    const char *map = map_of(&word[1]);
    const int status = keel_state_get(scene->keel, ref(scene, word[0]), map, word[1], &value);
    return yield_result(scene, status, &value);
}

static int set(struct scene *scene, char **word, unsigned flags)
{
    const char *map = map_of(&word[1]);
    const struct keel_change change = {KEEL_SET, map, word[1], keel_text(word[2])};
    return keel_state_update(scene->keel, ref(scene, word[0]), &change, 1, flags);
}

STATEMENT(set)
{
    return set(scene, word, 0);
}

STATEMENT(post)
{
    return set(scene, word, KEEL_NO_WAIT);
}

/* Each change is KEY=VALUE, -KEY, -MAP:* or -*. */
STATEMENT(update)
{
    struct keel_change *changes = NULL;
    size_t count = 0, capacity = 0;
    for (char *text; (text = next_word(&word[1]));) {
        changes = must_grow(changes, &capacity, count + 1, sizeof *changes);
        struct keel_change *change = &changes[count++];
        const bool removes = text[0] == '-';
        text += removes;
        char *key = strsep(&text, "=");
        *change = (struct keel_change){.map = map_of(&key), .value = keel_text(text)};
        change->key = key;
        if (removes && strcmp(key, "*") == 0)
            change->kind = change->map ? KEEL_REMOVE_MAP : KEEL_REMOVE_ALL;
        else if (removes)
            change->kind = KEEL_REMOVE;
    }
    const int status = keel_state_update(scene->keel, ref(scene, word[0]), changes, count, 0);
    free(changes);
    return status;
}

static int list_entry(void *context, const char *key, struct keel_bytes value)
{
    buffer_printf(context, "%s=%s ", key, (const char *)value.data);
    return 0;
}

STATEMENT(scan)
{
    const char *map = map_of(&word[1]);
    scene->value.size = 0;
    return keel_state_scan(scene->keel, ref(scene, word[0]), map, word[1], list_entry,
                           &scene->value);
}

STATEMENT(entries)
{
    uint64_t count = 0;
    const int status = keel_state_count(scene->keel, ref(scene, word[0]), map_of(&word[1]), &count);
    yield_number(scene, count);
    return status;
}

/* remind ACTOR NAME DELAY PERIOD SCRIPT: the method has the reminder's name. */
STATEMENT(remind)
{
    const struct keel_reminder reminder = {
        .size = sizeof reminder,
        .name = word[1],
        .method = word[1],
        .argument = keel_text(word[4]),
        .delay_ms = number(word[2]),
        .period_ms = number(word[3]),
    };
    return keel_remind(scene->keel, ref(scene, word[0]), &reminder);
}

/* Sets new keys of the first size to values of the second, which do not compress, until one is
 * refused. */
STATEMENT(hoard)
{
    const size_t key_size = number(word[0]), size = number(word[1]);
    char *key = must_alloc(key_size + 1);
    uint8_t *value = must_alloc(size);
    int status = 0;
    while (status == 0) {
        CHECK(getrandom(value, size, 0) >= (ssize_t)sizeof(uint64_t));
        (void)snprintf(key, key_size + 1, "%0*" PRIx64, (int)key_size, load_u64(value));
        status = keel_set(scene->keel, key, keel_data(value, size));
    }
    free(key);
    free(value);
    return status;
}

STATEMENT(forget)
{
    return keel_reminder_cancel(scene->keel, ref(scene, word[0]), word[1][0] ? word[1] : NULL);
}

static int list_reminder(void *context, const struct keel_reminder *reminder)
{
    buffer_printf(context, "%s/%" PRIu64 "/%s ", reminder->name, reminder->period_ms,
                  (const char *)reminder->argument.data);
    return 0;
}

STATEMENT(reminders)
{
    scene->value.size = 0;
    return keel_reminder_scan(scene->keel, ref(scene, word[0]), word[1][0] ? word[1] : NULL,
                              list_reminder, &scene->value);
}

/* ---- Scripts ---- */

// clang-format off
#define S(name, arguments) {#name, arguments, run_##name}
static const struct statement {
    const char *name;
    size_t arguments;
    int (*run)(struct scene *scene, char **word);
} statements[] = {
    S(trace, 1), S(traceparent, 0),
    S(value, 1), S(filler, 1), S(size, 0), S(token, 0), S(visits, 0), S(say, 1), S(try, 1),
    S(repeat, 2), S(attempt, 2), S(fail, 1), S(terminal, 1), S(again, 1), S(is, 1), S(add, 1),
    S(crash, 0),
    S(gate, 1), S(block, 1), S(compute, 1), S(sleep, 1), S(count, 1),
    S(timeout, 1), S(key, 1), S(call, 3), S(tell, 3), S(start, 3), S(await, 0), S(fan, 3),
    S(descend, 1), S(tail, 3), S(yield, 2), S(delete, 1), S(step, 2),
    S(topic, 1), S(publish, 3), S(subscribe, 2),
    S(get, 2), S(set, 3), S(post, 3), S(update, 2), S(scan, 2), S(entries, 2),
    S(remind, 5), S(hoard, 2), S(forget, 2), S(reminders, 2),
};
// clang-format on

static int play_statement(struct scene *scene, const char *name, char **cursor)
{
    const struct statement *statement = statements;
    while (strcmp(statement->name, name) != 0)
        CHECK(++statement < statements + COUNT_OF(statements));

    char *last = must_strdup(buffer_text(&scene->value));
    char *word[ARGUMENTS_MAX];
    for (size_t i = 0; i < statement->arguments; i++) {
        word[i] = next_word(cursor);
        CHECK(word[i]);
        if (strcmp(word[i], "$") == 0)
            word[i] = last;
    }
    const int status = statement->run(scene, word);
    free(last);
    return status;
}

int play(struct scene *scene, const char *script)
{
    char *copy = must_strdup(script), *cursor = copy;
    int status = 0;
    for (const char *name; status == 0 && (name = next_word(&cursor));)
        status = play_statement(scene, name, &cursor);
    free(copy);
    return status;
}
