/* The frames between a node and its clients, after the hello of log/format/wire.h. Their layouts
 * are drawn in messages.c, and docs/wire-protocol.md tells how they are used.
 *
 * Each decoder borrows from the body that it is given, ignores fields that follow those it knows,
 * and returns false if the body is malformed. */
#ifndef KEEL_LOG_PROTOCOL_MESSAGES_H
#define KEEL_LOG_PROTOCOL_MESSAGES_H

#include "engine/base/reader.h"
#include "log/format/record.h"
#include "log/format/version.h"
#include "log/format/wire.h"
#include "log/protocol/admin.h"
#include "log/protocol/replica.h"

/* These numbers are sent. */
enum message_type {
    MESSAGE_BEAT = WIRE_CLIENT_FIRST, /* Either way, empty: a sign of life. */

    /* From a client. */
    MESSAGE_JOIN = 65,
    MESSAGE_ATTACH = 66,
    MESSAGE_RECORDS = 67,
    MESSAGE_SUBSCRIBE = 68,
    MESSAGE_UNSUBSCRIBE = 69, /* Empty. */
    MESSAGE_QUERY = 70,
    MESSAGE_ADMIN = 71,

    /* From a node. */
    MESSAGE_VIEW = 96,
    MESSAGE_WELCOME = 97,
    MESSAGE_GONE = 98, /* A u8: the enum departure, or 0 if the node no longer knows it. */
    MESSAGE_DELIVERIES = 99,
    MESSAGE_ANSWER = 100,
    MESSAGE_PIECE = 101, /* Of a backup: varint request id, varint estimate of the whole, blob. */
};

enum {
    MESSAGE_ENVELOPE_MAX = 128 * 1024, /* By how much a record may exceed the payload limit. */
    MESSAGE_GREETING_MAX = 1024 * 1024,
    MESSAGE_CLAIM_MAX = 1024,
    MESSAGE_QUESTION_MAX = 1024 * 1024,

    /* A frame of records or deliveries takes no more of them once it is this large. */
    MESSAGE_FILL_BYTES = 64 * 1024,

    /* What one connection may have asked and not had answered. */
    MESSAGE_QUERIES_MAX = 256,
    MESSAGE_QUERIES_BYTES_MAX = 4 * 1024 * 1024,
};

#define MESSAGE_ANSWER_MAX REPLICA_RECORD_BYTES_MAX
#define MESSAGE_TO_NODE_MAX (REPLICA_RECORD_BYTES_MAX + MIB)
#define MESSAGE_TO_CLIENT_MAX (2 * MESSAGE_TO_NODE_MAX) /* A delivery has a head and a payload. */

/* What a node knows of its cluster. It answers the hello, and follows every change. */
struct view_message {
    uint64_t cluster; /* 0 until it is founded or joined. */
    uint32_t node;    /* The sender. */
    uint64_t term;
    uint32_t leader, quickest;
    bool leading, current, disk_full;
    bool local; /* The connection stays within one process. */
    uint64_t beat_interval;
    uint32_t version; /* The cluster's. */
    size_t node_count;
    struct replica_node nodes[REPLICA_NODES_MAX];
};

void view_encode(struct buffer *out, const struct view_message *view);
bool view_decode(struct bytes body, struct view_message *view);

struct join_message {
    uint64_t term; /* Of the view that the client acts on. Any other leader ignores the message. */
    uint64_t token;
    struct bytes label, claim, greeting;
};

void join_encode(struct buffer *out, const struct join_message *join);
bool join_decode(struct bytes body, struct join_message *join);

/* A member that joined before comes to a node: MESSAGE_ATTACH and MESSAGE_SUBSCRIBE. */
struct resume_message {
    uint64_t member, token;
    union {
        uint64_t term;     /* To attach, as in a join. */
        uint64_t received; /* To subscribe: how many deliveries it has. */
    };
};

void resume_encode(struct buffer *out, const struct resume_message *resume);
bool resume_decode(struct bytes body, struct resume_message *resume);

/* The leader's answer to a join or an attach. */
struct welcome_message {
    uint64_t member;
    uint64_t sequence; /* Send the records after this one. */
    uint64_t payload_max;
};

void welcome_encode(struct buffer *out, const struct welcome_message *welcome);
bool welcome_decode(struct bytes body, struct welcome_message *welcome);

struct records_message {
    uint64_t sequence; /* Of the first entry. */
    bool acknowledges; /* After the entries, with a request for a receipt. */
    uint64_t received;
    struct bytes entries;
};

void records_encode(struct buffer *out, const struct records_message *records);
bool records_decode(struct bytes body, struct records_message *records);

enum { ENTRY_HEADER_BYTES = 5 };

/* An entry's body is built in place: append it between these two calls. entry_begin() returns the
 * `start` for entry_end(), which returns the size of the body. */
static inline size_t entry_begin(struct buffer *out, enum record_kind kind)
{
    const size_t start = out->size;
    *buffer_extend(out, ENTRY_HEADER_BYTES) = (uint8_t)kind;
    return start;
}

static inline size_t entry_end(struct buffer *out, size_t start)
{
    const size_t size = out->size - start - ENTRY_HEADER_BYTES;
    CHECK(size <= REPLICA_RECORD_BYTES_MAX);
    store_u32(out->data + start + 1, (uint32_t)size);
    return size;
}

static inline struct bytes entry_take(struct reader *entries, enum record_kind *kind)
{
    *kind = (enum record_kind)take_u8(entries);
    return take_bytes(entries, take_u32(entries));
}

struct deliveries_message {
    uint64_t first;
    uint64_t receipt; /* All deliveries that the member's records up to here caused are sent. */
    struct bytes entries;
};

/* deliveries_begin() returns the `start` for deliveries_end(). */
size_t deliveries_begin(struct buffer *out, uint64_t first);
static inline void deliveries_add(struct buffer *out, struct bytes head, struct bytes payload)
{
    put_blob(out, head);
    put_blob(out, payload);
}

void deliveries_end(struct buffer *out, size_t start, uint64_t receipt);
bool deliveries_decode(struct bytes body, struct deliveries_message *deliveries);
static inline bool deliveries_take(struct reader *entries, struct bytes *head,
                                   struct bytes *payload)
{
    *head = take_blob(entries);
    *payload = take_blob(entries);
    return !entries->failed;
}

struct query_message {
    uint64_t id;
    uint64_t sequence, received; /* To be answered once the node has got this far with the asker. */
    struct bytes question;
};

void query_encode(struct buffer *out, const struct query_message *query);
bool query_decode(struct bytes body, struct query_message *query);

/* An administrator's request. */
struct admin_message {
    uint64_t id;
    unsigned verb;   /* An enum admin_verb. */
    bool for_leader; /* Any other node answers -EREMOTE. */
    uint64_t subject;
    struct bytes body;
};

void admin_message_encode(struct buffer *out, const struct admin_message *message);
bool admin_message_decode(struct bytes body, struct admin_message *message);

struct answer_message {
    uint64_t id;
    int status;
    struct bytes answer;
};

void answer_encode(struct buffer *out, const struct answer_message *answer);
bool answer_decode(struct bytes body, struct answer_message *answer);

/* Copies outside text into a fixed field, cutting it between characters if it is too long. */
void copy_text(char *field, size_t capacity, struct bytes text);

#endif
