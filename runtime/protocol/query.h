/* Questions that any replica answers from its flow, and the pages of rows that come back. The
 * conventions are those of runtime/protocol/flow.h. */
#ifndef KEEL_RUNTIME_PROTOCOL_QUERY_H
#define KEEL_RUNTIME_PROTOCOL_QUERY_H

#include "runtime/protocol/flow.h"

/* A page ends at either limit, but always has room for one row. */
enum { FLOW_PAGE_ROWS_MAX = 4096, FLOW_PAGE_BYTES = 256 * 1024 };

/* Each type with the fields that it uses, and its rows. In a listing, an empty application or
 * type means all of them, and `from` is empty or the `next` of the page before. */
enum flow_query_type {
    FLOW_QUERY_GET = 1,   /* application, target, key: one flow_pair, or none */
    FLOW_QUERY_SCAN = 2,  /* application, target, key (a prefix), from, to: flow_pairs in order */
    FLOW_QUERY_COUNT = 3, /* The same fields: no rows, and the number of keys in `count`. */

    /* application, target, from: flow_reminder_rows. FLOW_ONE_ACTOR makes target.id count, and
     * FLOW_ONE_KEY then asks for the reminder `key` alone. */
    FLOW_QUERY_REMINDERS = 4,
    FLOW_QUERY_ACTORS = 5,   /* application, target, from: flow_actor_rows */
    FLOW_QUERY_MEMBERS = 6,  /* application, from: flow_member_rows, oldest first */
    FLOW_QUERY_REQUESTS = 7, /* application, target, from: flow_request_rows, oldest first */

    /* application, request: flow_request_rows for it, then its callers outwards, then its own
     * nested calls, and then what it waits for in turn, for up to 32 steps: a first nested call,
     * the holder of a lock, or the first request with a key. None if it has ended. */
    FLOW_QUERY_STACK = 8,
    FLOW_QUERY_DEADLOCKS = 9, /* application: flow_pairs, the key empty and the value a sentence */
    FLOW_QUERY_STATS = 10,    /* flow_pairs: a counter's name, and its value as a varint */

    /* application, target, from: flow_failure_rows, each application's oldest first. If `request`
     * is set, only the failure of that number. */
    FLOW_QUERY_FAILURES = 11,
    FLOW_QUERY_STORES = 12, /* application, from: flow_store_rows, of those that have chosen one */
    FLOW_QUERY_KEY = 13,    /* application, key (an idempotency key): one flow_key_row, or none */

    /* application and target, or else request and perhaps application. The answer is no page, but
     * the JSON of the latest invocations in the node's history. */
    FLOW_QUERY_HISTORY = 14,
};

enum flow_query_flags {
    /* Leave out values, results, reminders' messages, failures' arguments and error attributes, and
     * all but the first FLOW_ERROR_BYTES_BRIEF of their errors. */
    FLOW_KEYS_ONLY = 1 << 0,
    FLOW_ONE_ACTOR = 1 << 1,
    FLOW_ONE_KEY = 1 << 2,
    FLOW_PLACED_ONLY = 1 << 3, /* Leave out actors that are on no host. */
    FLOW_NO_ERRORS = 1 << 4,   /* Leave out failures' errors altogether. */

    /* Give only the first FLOW_ABRIDGED_BYTES of values, and of failures' arguments and errors.
     * Leave out the errors' attributes. */
    FLOW_ABRIDGED = 1 << 5,
};

enum { FLOW_ERROR_BYTES_BRIEF = 1024, FLOW_ABRIDGED_BYTES = 16 * 1024 };
enum { FLOW_HISTORY_ROWS_USUAL = 100, FLOW_HISTORY_ROWS_MAX = 1000 };

struct flow_query {
    enum flow_query_type type;
    uint64_t flags;
    struct bytes application;
    struct flow_target target;
    struct bytes key;
    struct bytes from, to; /* `to` is excluded; if empty, there is no end. */
    uint64_t request;
    uint64_t limit; /* Rows. 0: as many as fit. */
};

void flow_put_query(struct buffer *out, const struct flow_query *query);
bool flow_take_query(struct bytes in, struct flow_query *query);

struct flow_page {
    struct reader rows;
    uint64_t count;
    struct bytes next; /* Empty on the last page. Any other page may have no rows. */
    uint64_t epoch;
};

/* Append the rows between these two calls. `start` is what the first returned. */
size_t flow_begin_page(struct buffer *out);
void flow_end_page(struct buffer *out, size_t start, const struct flow_page *page);
bool flow_take_page(struct bytes in, struct flow_page *page);

struct flow_pair {
    struct bytes key, value;
};

struct flow_reminder_row {
    struct bytes application;
    struct flow_target target;
    struct bytes id, method;
    uint64_t due; /* Since 1970. */
    uint64_t period;
    uint64_t firings;
    uint64_t request; /* Its unfinished firing, or 0. */
    struct flow_message message;
};

struct flow_actor_row {
    struct bytes application;
    struct flow_target target;
    uint64_t host;   /* Or 0. */
    uint64_t holder; /* The oldest request that is inside its lock, or 0. */
    uint64_t queued, keys, reminders;
};

struct flow_member_row {
    uint64_t member;
    struct flow_greeting greeting; /* With all that it has offered since. */
    bool draining;
    uint64_t actors, running;
    uint64_t sent; /* Its unfinished requests. */
};

enum flow_wait {
    FLOW_WAIT_METHOD = 0,   /* Running on `host`; `waits_for` is its oldest nested call, or 0. */
    FLOW_WAIT_LOCK = 1,     /* Queued behind `waits_for`. */
    FLOW_WAIT_HOST = 2,     /* Nobody offers its type. */
    FLOW_WAIT_NESTED = 3,   /* An attempt is over, but its nested call `waits_for` is not. */
    FLOW_WAIT_BACKOFF = 4,  /* To be retried in `retry_in`. */
    FLOW_WAIT_KEY = 5,      /* Repeats the idempotency key of `waits_for`. */
    FLOW_WAIT_DECLINED = 6, /* No host that it can go to has its method. */
    FLOW_WAIT_ROOM = 7,     /* The window of its host, or of every host of its type, is full. */
};

const char *flow_wait_name(enum flow_wait wait);
const char *flow_origin_name(enum flow_origin origin);

/* The method, or "(delete)" or "(deactivate)". */
struct bytes flow_step_name(enum flow_action action, struct bytes method);

struct flow_request_row {
    uint64_t request, parent;
    struct bytes application;
    struct flow_target target;
    struct bytes method;
    enum flow_action action;
    enum flow_origin origin;
    enum flow_wait wait;
    enum flow_outcome abort_reason; /* Why it is being stopped, or FLOW_OK. */
    bool holds_lock;
    uint64_t waits_for;
    uint64_t sender, host; /* Live members, or 0. */
    uint64_t attempts;     /* Started, at this step. */
    uint64_t age, retry_in;
    uint64_t position; /* Of the record that has its arguments, or 0 if it has none. */
};

struct flow_failure_row {
    uint64_t number, request;
    struct bytes application;
    struct flow_target target;
    struct bytes method;
    enum flow_action action;
    enum flow_origin origin;
    enum flow_outcome outcome;
    uint64_t attempts;
    uint64_t time;                 /* Since 1970. */
    struct bytes arguments, error; /* The messages' bodies. */
    struct bytes error_attributes;
    bool error_cut; /* The query's flags left out some of `error`. */
};

struct flow_key_row {
    uint64_t request; /* While it is unfinished. Once this is 0, the rest says how it ended. */
    enum flow_outcome outcome;
    struct flow_message result;
};

/* The method's own words, or else what the outcome means. */
struct bytes flow_failure_text(const struct flow_failure_row *row);

void flow_put_pair(struct buffer *rows, const struct flow_pair *row);
void flow_put_actor_row(struct buffer *rows, const struct flow_actor_row *row);
void flow_put_member_row(struct buffer *rows, const struct flow_member_row *row);
void flow_put_request_row(struct buffer *rows, const struct flow_request_row *row);

/* Takes only the sizes from the message, and ends the row with room for it. */
void flow_put_reminder_row(struct buffer *rows, const struct flow_reminder_row *row);

/* The same for its result. */
void flow_put_key_row(struct buffer *rows, const struct flow_key_row *row);

/* The same for its arguments and then its error. */
void flow_put_failure_row(struct buffer *rows, const struct flow_failure_row *row);

/* These return false at the end of the rows, and on failure of the reader. */
bool flow_take_pair(struct reader *rows, struct flow_pair *row);
bool flow_take_actor_row(struct reader *rows, struct flow_actor_row *row);
bool flow_take_member_row(struct reader *rows, struct flow_member_row *row);
bool flow_take_request_row(struct reader *rows, struct flow_request_row *row);
bool flow_take_reminder_row(struct reader *rows, struct flow_reminder_row *row);
bool flow_take_key_row(struct reader *rows, struct flow_key_row *row);
bool flow_take_failure_row(struct reader *rows, struct flow_failure_row *row);

#endif
