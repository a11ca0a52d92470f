#include "runtime/node/history/format.h"

#include "engine/base/checksum.h"
#include "engine/base/table.h"

enum { ENTRY_OVERHEAD_MAX = 192 }; /* Of all but an entry's texts, with a time and a name. */

/* ---- Summaries ---- */

struct history_probe history_probe_of(const struct flow_target *target)
{
    /* Types of equal length share their ids' bits, which costs only a needless read. */
    const uint64_t hash = checksum_bytes(target->id) + hash_number(target->type.size);
    const uint64_t one = 1;
    return (struct history_probe){
        .word = (hash >> 32) % HISTORY_FILTER_WORDS,
        .bits = one << (hash & 63) | one << (hash >> 6 & 63) | one << (hash >> 12 & 63) |
                one << (hash >> 18 & 63),
    };
}

void history_put_summary(struct buffer *out, struct history_range range, const uint64_t *filter)
{
    uint8_t *at = buffer_extend(out, HISTORY_SUMMARY_BYTES);
    store_u64(at + 8, range.lowest);
    store_u64(at + 16, range.highest);
    for (size_t i = 0; i < HISTORY_FILTER_WORDS; i++)
        store_u64(at + 24 + 8 * i, filter ? filter[i] : UINT64_MAX);
    store_u64(at, checksum_bytes(bytes_of(at + 8, HISTORY_SUMMARY_BYTES - 8)));
}

bool history_take_summary(struct bytes in, struct history_probe probe, struct history_range *range,
                          bool *admits)
{
    if (in.size != HISTORY_SUMMARY_BYTES || load_u64(in.data) != checksum_bytes(bytes_after(in, 8)))
        return false;
    *range = (struct history_range){load_u64(in.data + 8), load_u64(in.data + 16)};
    *admits = (load_u64(in.data + 24 + 8 * probe.word) & probe.bits) == probe.bits;
    return true;
}

/* ---- Writing ---- */

static void begin_chunk(struct history_draft *draft, const struct flow_subject *subject)
{
    store_u64(buffer_extend(&draft->bytes, HISTORY_CHUNK_HEADER_BYTES) + 20, subject->wall);
    put_blob(&draft->bytes, subject->application);
    draft->wall = subject->wall;
}

HOT uint8_t *reserve(struct history_draft *draft, const struct flow_subject *subject,
                     size_t text_bytes)
{
    if (draft->bytes.size == 0)
        begin_chunk(draft, subject);
    uint8_t *at = buffer_reserve(&draft->bytes, ENTRY_OVERHEAD_MAX + text_bytes);
    __builtin_prefetch(at + ENTRY_OVERHEAD_MAX, 1); /* The draft is too large to stay cached. */
    if (draft->wall == subject->wall)
        return at;
    draft->wall = subject->wall;
    *at = HISTORY_TIME;
    store_u64(at + 1, subject->wall);
    return at + 9;
}

HOT uint8_t *store_head(uint8_t *at, struct history_draft *draft, enum history_kind kind,
                        uint64_t request)
{
    const uint64_t change = request - draft->request;
    draft->request = request;
    *at = (uint8_t)kind;
    return store_varint(at + 1, change << 1 ^ -(change >> 63));
}

static inline size_t callee_bytes(const struct flow_callee *callee)
{
    return callee->target.type.size + callee->target.id.size + callee->method.size;
}

HOT uint8_t *store_callee(uint8_t *at, const struct flow_callee *callee)
{
    *at = (uint8_t)callee->target.kind;
    at = store_blob(at + 1, callee->target.type);
    return store_blob(store_blob(at, callee->target.id), callee->method);
}

static inline size_t kept_bytes(const struct flow_body *body)
{
    return min_u64(body->bytes.size, HISTORY_BODY_BYTES);
}

HOT uint8_t *store_body(uint8_t *at, const struct flow_body *body)
{
    at = store_varint(at, body->excerpt.size);
    at = store_blob(at, bytes_of(body->bytes.data, kept_bytes(body)));
    if (body->bytes.size || !body->excerpt.size)
        return at;
    return store_varint(store_varint(at, body->excerpt.position), body->excerpt.offset);
}

void history_put_issue(struct history_draft *draft, const struct flow_subject *subject,
                       const struct flow_step *step)
{
    const bool has_caller = step->parent || step->tail;
    uint8_t *at =
        reserve(draft, subject,
                step->member_name.size + callee_bytes(&step->callee) +
                    kept_bytes(&step->arguments) + (has_caller ? callee_bytes(&step->caller) : 0));
    uint64_t *named = &draft->named[step->member % HISTORY_NAMES];
    if (step->member && *named != step->member) {
        *named = step->member;
        *at = HISTORY_NAME;
        at = store_blob(store_varint(at + 1, step->member), step->member_name);
    }
    at = store_head(at, draft, HISTORY_ISSUE, subject->request);
    *at = (uint8_t)(step->origin * 2 + step->tail);
    at = store_varint(store_varint(at + 1, step->member), step->parent);
    at = store_body(store_callee(at, &step->callee), &step->arguments);
    buffer_end_at(&draft->bytes, has_caller ? store_callee(at, &step->caller) : at);
}

void history_put_start(struct history_draft *draft, const struct flow_subject *subject,
                       uint64_t host)
{
    uint8_t *at = store_head(reserve(draft, subject, 0), draft, HISTORY_START, subject->request);
    buffer_end_at(&draft->bytes, store_varint(at, host));
}

void history_put_setback(struct history_draft *draft, const struct flow_subject *subject,
                         enum flow_setback setback, enum flow_outcome outcome,
                         const struct flow_body *error)
{
    uint8_t *at = reserve(draft, subject, kept_bytes(error));
    at = store_head(at, draft, HISTORY_SETBACK, subject->request);
    at[0] = (uint8_t)setback;
    at[1] = (uint8_t)outcome;
    buffer_end_at(&draft->bytes, store_body(at + 2, error));
}

void history_put_end(struct history_draft *draft, const struct flow_subject *subject,
                     enum flow_outcome outcome, const struct flow_body *result)
{
    uint8_t *at = reserve(draft, subject, kept_bytes(result));
    at = store_head(at, draft, HISTORY_END, subject->request);
    *at = (uint8_t)outcome;
    buffer_end_at(&draft->bytes, store_body(at + 1, result));
}

struct buffer history_seal(struct history_draft *draft, uint64_t position)
{
    const struct buffer chunk = draft->bytes;
    CHECK(chunk.size > HISTORY_CHUNK_HEADER_BYTES && chunk.size <= UINT32_MAX);
    store_u32(chunk.data + 8, (uint32_t)chunk.size);
    store_u64(chunk.data + 12, position);
    store_u64(chunk.data, checksum_bytes(bytes_after(buffer_bytes(&chunk), 8)));
    *draft = (struct history_draft){0};
    return chunk;
}

/* ---- Reading ---- */

static bool take_header(struct reader *reader, struct history_header *header)
{
    take_u64(reader);
    header->size = take_u32(reader);
    header->position = take_u64(reader);
    header->wall = take_u64(reader);
    header->application = take_blob(reader);
    return !reader->failed && header->application.size > 0 &&
           header->size > HISTORY_CHUNK_HEADER_BYTES + header->application.size;
}

bool history_peek_header(struct bytes in, struct history_header *header)
{
    struct reader reader = reader_of(in);
    return take_header(&reader, header);
}

bool history_next_chunk(struct history_cursor *cursor)
{
    struct history_header header;
    if (!history_peek_header(cursor->rest, &header) || header.size > cursor->rest.size)
        return false;
    const struct bytes chunk = bytes_of(cursor->rest.data, header.size);
    if (load_u64(chunk.data) != checksum_bytes(bytes_after(chunk, 8)))
        return false;
    *cursor = (struct history_cursor){
        .rest = bytes_after(cursor->rest, header.size),
        .entries = reader_of(chunk),
        .wall = header.wall,
    };
    return take_header(&cursor->entries, &cursor->header);
}

static inline void take_callee(struct reader *reader, struct flow_callee *callee)
{
    callee->target.kind = take_u8(reader) ? FLOW_SERVICE : FLOW_ACTOR;
    callee->target.type = take_blob(reader);
    callee->target.id = take_blob(reader);
    callee->method = take_blob(reader);
}

static inline void take_body(struct reader *reader, struct flow_body *body)
{
    body->excerpt = (struct excerpt){.size = (uint32_t)take_up_to(reader, UINT32_MAX)};
    body->bytes = take_blob(reader);
    if (body->bytes.size || !body->excerpt.size)
        return;
    body->excerpt.position = take_varint(reader);
    body->excerpt.offset = (uint32_t)take_up_to(reader, UINT32_MAX);
}

static void take_step(struct history_cursor *cursor, struct flow_step *step)
{
    struct reader *reader = &cursor->entries;
    const uint64_t manner = take_up_to(reader, FLOW_FROM_EVENT * 2 + 1);
    step->origin = (enum flow_origin)(manner / 2);
    step->tail = manner % 2;
    step->member = take_varint(reader);
    step->member_name = cursor->names[step->member % HISTORY_NAMES];
    step->parent = take_varint(reader);
    take_callee(reader, &step->callee);
    take_body(reader, &step->arguments);
    if (step->parent || step->tail)
        take_callee(reader, &step->caller);
}

static void take_fields(struct history_cursor *cursor, struct history_entry *entry)
{
    struct reader *reader = &cursor->entries;
    const uint64_t zigzag = take_varint(reader);
    entry->request = cursor->request += zigzag >> 1 ^ -(zigzag & 1);
    entry->wall = cursor->wall;
    if (entry->kind == HISTORY_ISSUE) {
        take_step(cursor, &entry->step);
    } else if (entry->kind == HISTORY_START) {
        entry->host = take_varint(reader);
    } else {
        if (entry->kind == HISTORY_SETBACK)
            entry->setback = (enum flow_setback)take_up_to(reader, FLOW_SETBACK_DECLINED);
        entry->outcome = (enum flow_outcome)take_u8(reader);
        take_body(reader, &entry->body);
    }
}

bool history_next_entry(struct history_cursor *cursor, struct history_entry *entry)
{
    struct reader *reader = &cursor->entries;
    while (reader->rest.size || history_next_chunk(cursor)) {
        const unsigned kind = take_u8(reader);
        if (kind == HISTORY_TIME) {
            cursor->wall = take_u64(reader);
        } else if (kind == HISTORY_NAME) {
            const uint64_t member = take_varint(reader);
            cursor->names[member % HISTORY_NAMES] = take_blob(reader);
        } else if (kind >= HISTORY_ISSUE && kind <= HISTORY_END) {
            entry->kind = (enum history_kind)kind;
            take_fields(cursor, entry);
            if (!reader->failed)
                return true;
        } else {
            reader_fail(reader);
        }
    }
    return false;
}
