#include "runtime/sidecar/common/sessions.h"

#include <stdlib.h>

#include "engine/base/text.h"

struct hold {
    struct table_entry by_hold;
    struct list entries; /* Outermost first. */
};

static bool skip(struct bytes *text, struct bytes prefix)
{
    const bool found = bytes_start_with(*text, prefix);
    if (found)
        *text = bytes_after(*text, prefix.size);
    return found;
}

static bool take_number(struct bytes *text, uint64_t *number)
{
    size_t size = 0;
    while (size < text->size && text->data[size] >= '0' && text->data[size] <= '9')
        size++;
    const struct bytes digits = bytes_slice(*text, 0, size);
    *text = bytes_after(*text, size);
    return bytes_to_decimal(digits, number);
}

struct session_name session_name_parse(struct bytes text)
{
    struct session_name name;
    const bool valid =
        skip(&text, BYTES("flow-")) && take_number(&text, &name.hold) &&
        (skip(&text, BYTES(":")) || skip(&text, BYTES("%3A")) || skip(&text, BYTES("%3a"))) &&
        skip(&text, BYTES("req-")) && bytes_to_decimal(text, &name.request);
    return valid ? name : (struct session_name){0};
}

void session_name_put(struct buffer *out, const struct invocation *invocation)
{
    put_text(out, "flow-");
    put_decimal(out, invocation->delivery.hold);
    put_text(out, ":req-");
    put_decimal(out, invocation->delivery.ticket.request);
}

static struct hold *find_hold(const struct sessions *sessions, uint64_t number)
{
    struct table_entry *found = table_find(&sessions->by_hold, hash_number(number));
    return found ? CONTAINER_OF(found, struct hold, by_hold) : NULL;
}

void sessions_add(struct sessions *sessions, struct session_entry *entry,
                  const struct invocation *invocation)
{
    const struct flow_delivery *delivery = &invocation->delivery;
    struct hold *hold = find_hold(sessions, delivery->hold);
    if (!hold) {
        hold = NEW(struct hold);
        list_init(&hold->entries);
        table_insert(&sessions->by_hold, &hold->by_hold, hash_number(delivery->hold));
    }
    *entry = (struct session_entry){.invocation = invocation, .hold = hold};
    list_append(&hold->entries, &entry->in_hold);
    table_insert(&sessions->by_request, &entry->by_request, hash_number(delivery->ticket.request));
}

void sessions_remove(struct sessions *sessions, struct session_entry *entry)
{
    table_remove(&sessions->by_request, &entry->by_request);
    list_remove(&entry->in_hold);
    if (list_empty(&entry->hold->entries)) {
        table_remove(&sessions->by_hold, &entry->hold->by_hold);
        free(entry->hold);
    }
    *entry = (struct session_entry){0};
}

void sessions_free(struct sessions *sessions)
{
    CHECK(sessions->by_request.count == 0);
    table_free(&sessions->by_request);
    table_free(&sessions->by_hold);
}

const struct invocation *sessions_find(const struct sessions *sessions, struct session_name name)
{
    const struct hold *hold = name.request ? find_hold(sessions, name.hold) : NULL;
    if (!hold)
        return NULL;
    struct table_entry *found = table_find(&sessions->by_request, hash_number(name.request));
    const struct session_entry *entry =
        found ? CONTAINER_OF(found, struct session_entry, by_request) : NULL;
    if (!entry || entry->hold != hold)
        entry = CONTAINER_OF(hold->entries.previous, struct session_entry, in_hold);
    return entry->invocation;
}
