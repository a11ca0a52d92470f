#include "runtime/member/redis/script.h"

#include <inttypes.h>
#include <stdio.h>

#include "engine/base/text.h"
#include "runtime/member/redis/redis_lua.h"

/* Redis serves nobody else while it makes a page. */
enum { PAGE_ROWS_MAX = 1024 };

static void put_name(struct buffer *out, struct bytes name)
{
    put_decimal(out, name.size);
    put_u8(out, ':');
    put_bytes(out, name);
    put_u8(out, ':');
}

void script_caller_init(struct script_caller *caller, struct bytes application)
{
    put_bytes(&caller->application, application);
    put_text(&caller->prefix, "keel:");
    put_name(&caller->prefix, application);
}

void script_caller_free(struct script_caller *caller)
{
    buffer_free(&caller->application);
    buffer_free(&caller->prefix);
    buffer_free(&caller->digest);
    buffer_free(&caller->scratch);
}

void script_load(struct redis_link *link)
{
    const struct bytes words[] = {BYTES_INIT("SCRIPT"), BYTES_INIT("LOAD"), BYTES_INIT(REDIS_LUA)};
    redis_link_send(link, words, COUNT_OF(words));
}

/* ---- Calls ---- */

static struct buffer *begin_key(struct script_caller *caller, const char *kind)
{
    caller->scratch.size = 0;
    put_bytes(&caller->scratch, buffer_bytes(&caller->prefix));
    put_text(&caller->scratch, kind);
    return &caller->scratch;
}

/* An operation on no actor passes the keys of one whose type is empty, which cannot exist. */
static void begin_call(struct script_caller *caller, struct script_call *call,
                       enum script_operation operation, const struct flow_target *actor)
{
    *call = (struct script_call){.operation = operation, .words = call->words};
    call->words.size = 0;
    static const char *const suffixes[] = {":values", ":index"};
    for (size_t i = 0; i < COUNT_OF(suffixes); i++) {
        struct buffer *key = begin_key(caller, "actor:");
        put_name(key, actor->type);
        put_bytes(key, actor->id);
        put_text(key, suffixes[i]);
        redis_put_word(&call->words, buffer_bytes(key));
    }
    call->keys_bytes = call->words.size;
}

static void add_word(struct script_call *call, struct bytes word)
{
    redis_put_word(&call->words, word);
    call->argument_count++;
}

static void add_number(struct script_call *call, uint64_t number)
{
    redis_put_number(&call->words, number);
    call->argument_count++;
}

/* As ZRANGEBYLEX takes it. `to` is excluded; if it is empty, there is no end. */
static void add_range(struct script_caller *caller, struct script_call *call, struct bytes from,
                      struct bytes to)
{
    struct buffer *bound = &caller->scratch;
    bound->size = 0;
    put_u8(bound, '[');
    put_bytes(bound, from);
    add_word(call, buffer_bytes(bound));
    bound->size = 0;
    put_u8(bound, to.size ? '(' : '+');
    put_bytes(bound, to);
    add_word(call, buffer_bytes(bound));
}

/* The keys that start with `prefix`, within another range. */
static void add_prefix(struct script_caller *caller, struct script_call *call, struct bytes prefix,
                       struct bytes from, struct bytes to)
{
    struct buffer end = {0};
    flow_put_prefix_end(&end, prefix);
    if (end.size && (!to.size || bytes_compare(buffer_bytes(&end), to) < 0))
        to = buffer_bytes(&end);
    add_range(caller, call, bytes_compare(from, prefix) > 0 ? from : prefix, to);
    buffer_free(&end);
}

void script_audit(struct script_caller *caller, struct script_call *call, struct flow_mark written)
{
    begin_call(caller, call, SCRIPT_AUDIT, &(struct flow_target){0});
    add_number(call, written.generation);
    add_number(call, written.count);
}

void script_raise(struct script_caller *caller, struct script_call *call,
                  const struct script_raising *raising)
{
    begin_call(caller, call, SCRIPT_RAISE, &(struct flow_target){0});
    add_number(call, raising->written.generation);
    add_number(call, raising->written.count);
    add_number(call, raising->joining);
    add_number(call, raising->opening);
    add_number(call, raising->new_application);
    for (struct reader reader = reader_of(raising->members); reader.rest.size;)
        add_number(call, take_varint(&reader));
}

void script_check(struct script_caller *caller, struct script_call *call)
{
    begin_call(caller, call, SCRIPT_CHECK, &(struct flow_target){0});
}

void script_read(struct script_caller *caller, struct script_call *call,
                 const struct flow_query *query)
{
    if (query->type == FLOW_QUERY_GET) {
        begin_call(caller, call, SCRIPT_GET, &query->target);
        add_word(call, query->key);
    } else {
        begin_call(caller, call, query->type == FLOW_QUERY_COUNT ? SCRIPT_COUNT : SCRIPT_SCAN,
                   &query->target);
        add_prefix(caller, call, query->key, query->from, query->to);
        add_number(call, query->limit ? min_u64(query->limit, PAGE_ROWS_MAX) : PAGE_ROWS_MAX);
        add_number(call, FLOW_PAGE_BYTES);
    }
    add_number(call, (query->flags & FLOW_KEYS_ONLY) != 0);
}

void script_update(struct script_caller *caller, struct script_call *call, uint64_t number,
                   const struct flow_target *actor, struct bytes changes)
{
    begin_call(caller, call, SCRIPT_UPDATE, actor);
    call->number = number;
    add_number(call, number);
    add_number(call, number % SCRIPT_WINDOW);
    struct reader reader = reader_of(changes);
    for (struct flow_change change; flow_take_change(&reader, &change);) {
        if (change.type == FLOW_SET || change.type == FLOW_REMOVE) {
            add_word(call, change.type == FLOW_SET ? BYTES("set") : BYTES("remove"));
            add_word(call, change.key);
            add_word(call, change.value);
            continue;
        }
        add_word(call, BYTES("range"));
        if (change.type == FLOW_REMOVE_RANGE)
            add_range(caller, call, change.key, change.value);
        else
            add_prefix(caller, call, change.key, (struct bytes){0}, (struct bytes){0});
    }
}

void script_purge(struct script_caller *caller, struct script_call *call, struct bytes cursor)
{
    begin_call(caller, call, SCRIPT_PURGE, &(struct flow_target){0});
    add_word(call, cursor);

    /* The application's name is text, whatever it means in a pattern. */
    struct buffer *pattern = &caller->scratch;
    pattern->size = 0;
    for (size_t i = 0; i < caller->prefix.size; i++) {
        put_u8(pattern, '\\');
        put_u8(pattern, caller->prefix.data[i]);
    }
    put_text(pattern, "actor:*");
    add_word(call, buffer_bytes(pattern));
}

void script_send(struct script_caller *caller, const struct script_call *call, uint64_t epoch,
                 struct redis_link *link)
{
    static const char *const names[] = {
        [SCRIPT_RAISE] = "raise", [SCRIPT_GET] = "get",     [SCRIPT_COUNT] = "count",
        [SCRIPT_SCAN] = "scan",   [SCRIPT_PURGE] = "purge", [SCRIPT_UPDATE] = "update",
        [SCRIPT_AUDIT] = "audit", [SCRIPT_CHECK] = "check",
    };
    enum { HEAD_WORDS = 3, KEYS = 5, COMMON_ARGUMENTS = 8 };
    const struct bytes words = buffer_bytes(&call->words);
    struct buffer *out =
        redis_link_begin(link, HEAD_WORDS + KEYS + COMMON_ARGUMENTS + call->argument_count);
    redis_put_word(out, BYTES("EVALSHA"));
    redis_put_word(out, buffer_bytes(&caller->digest));
    redis_put_number(out, KEYS);

    redis_put_word(out, buffer_bytes(begin_key(caller, "fence")));
    redis_put_word(out, buffer_bytes(begin_key(caller, "ledger")));
    put_decimal(begin_key(caller, "writer:"), caller->member);
    redis_put_word(out, buffer_bytes(&caller->scratch));
    put_bytes(out, bytes_slice(words, 0, call->keys_bytes));

    char padded[24];
    (void)snprintf(padded, sizeof padded, "%020" PRIu64, epoch);
    redis_put_word(out, bytes_of_text(names[call->operation]));
    redis_put_number(out, caller->cluster);
    redis_put_number(out, caller->member);
    redis_put_word(out, bytes_of_text(padded));
    redis_put_number(out, caller->settled);
    redis_put_word(out, bytes_of_text(caller->history));
    redis_put_number(out, caller->seen.generation);
    redis_put_number(out, caller->seen.count);
    put_bytes(out, bytes_after(words, call->keys_bytes));
}

/* ---- Replies ---- */

static bool take_page(const redisReply *reply, struct buffer *rows, struct flow_page *page)
{
    if (reply->type != REDIS_REPLY_ARRAY || reply->elements % 2 != 1)
        return false;
    rows->size = 0;
    for (size_t i = 1; i < reply->elements; i += 2)
        flow_put_pair(rows, &(struct flow_pair){redis_text(reply->element[i]),
                                                redis_text(reply->element[i + 1])});
    page->rows = reader_of(buffer_bytes(rows));
    page->next = redis_text(reply->element[0]);
    return true;
}

static bool take_outcome(struct script_caller *caller, struct bytes text,
                         struct member_answer *answer)
{
    uint64_t count;
    if (!bytes_to_decimal(bytes_cut(&text, ' '), &answer->added) ||
        !bytes_to_decimal(bytes_cut(&text, ' '), &answer->removed) ||
        !bytes_to_decimal(text, &count))
        return false;
    caller->seen.count = max_u64(caller->seen.count, count);
    return true;
}

bool script_take_answer(struct script_caller *caller, const struct script_call *call,
                        const redisReply *reply, struct buffer *rows, struct member_answer *answer)
{
    switch (call->operation) {
    case SCRIPT_UPDATE:
        return take_outcome(caller, redis_text(reply), answer);
    case SCRIPT_COUNT:
        answer->page.count = (uint64_t)reply->integer;
        return reply->type == REDIS_REPLY_INTEGER;
    case SCRIPT_PURGE:
        return reply->type == REDIS_REPLY_STRING;
    default:
        return take_page(reply, rows, &answer->page);
    }
}
