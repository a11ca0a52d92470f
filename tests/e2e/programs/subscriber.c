/* Hosts the actor type Sink, which prints "event ID REQUEST TEXT" for each event, and answers each
 * line of its input with "done N STATUS":
 *
 *   create TOPIC PARTITIONS      subscribe ID TOPIC start|end [GROUP]     hold
 *   delete TOPIC                 unsubscribe ID [NAME]                    release
 *   publish TOPIC TEXT [KEY]     list ID
 *
 * Between `hold` and `release`, a Sink does not return. */
#include <inttypes.h>
#include <keel/topics.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>

enum { WORDS_MAX = 5 };

static atomic_bool held;

static int on_event(struct keel *self, struct keel_bytes event)
{
    printf("event %s %" PRIu64 " %s\n", keel_self(self).id, keel_request_id(self),
           (const char *)event.data);
    int status = 0;
    while (held && status == 0)
        status = keel_sleep(self, 5);
    return status;
}

static int print_subscription(void *context, const struct keel_subscription *subscription)
{
    printf("subscription %s %s %s %s %d\n", subscription->name, subscription->topic,
           subscription->method, subscription->group, subscription->from_start);
    return 0;
}

static int obey(struct keel *keel, char *words[WORDS_MAX])
{
    const char *verb = words[0];
    const struct keel_ref sink = keel_actor("Sink", words[1]);
    if (strcmp(verb, "create") == 0) {
        const struct keel_topic_options options = {
            .size = sizeof options, .partitions = (uint32_t)strtoul(words[2], NULL, 10)};
        return keel_topic_create(keel, words[1], &options);
    }
    if (strcmp(verb, "subscribe") == 0) {
        const struct keel_subscription subscription = {
            .size = sizeof subscription,
            .topic = words[2],
            .method = "event",
            .from_start = strcmp(words[3], "start") == 0,
            .group = words[4],
        };
        return keel_subscribe(keel, sink, &subscription);
    }
    if (strcmp(verb, "publish") == 0)
        return words[3]
                   ? keel_publish_keyed(keel, words[1], keel_text(words[3]), keel_text(words[2]))
                   : keel_publish(keel, words[1], keel_text(words[2]));
    if (strcmp(verb, "delete") == 0)
        return keel_topic_delete(keel, words[1]);
    if (strcmp(verb, "unsubscribe") == 0)
        return keel_unsubscribe(keel, sink, words[2]);
    if (strcmp(verb, "list") == 0)
        return keel_subscription_scan(keel, sink, NULL, print_subscription, NULL);
    held = strcmp(verb, "hold") == 0;
    return 0;
}

int main(void)
{
    static const struct keel_method methods[] = {{"event", on_event}, {0}};
    static const struct keel_type sink = {.size = sizeof sink, .name = "Sink", .methods = methods};
    static const struct keel_type *const types[] = {&sink, NULL};
    setvbuf(stdout, NULL, _IOLBF, 0);
    struct keel *keel;
    if (keel_open(&(struct keel_options){sizeof(struct keel_options), .types = types}, &keel) < 0) {
        fprintf(stderr, "%s\n", keel_error());
        return EXIT_FAILURE;
    }
    char line[1024];
    for (unsigned number = 1; fgets(line, sizeof line, stdin); number++) {
        char *words[WORDS_MAX], *rest = NULL;
        for (size_t i = 0; i < WORDS_MAX; i++)
            words[i] = strtok_r(i ? NULL : line, " \n", &rest);
        const int status = obey(keel, words);
        printf("done %u %s\n", number, status ? strerrorname_np(-status) : "OK");
    }
    keel_close(keel);
    return EXIT_SUCCESS;
}
