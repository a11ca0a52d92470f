/* What a node says about itself and its cluster, to its own process or to an administrator. */
#ifndef KEEL_LOG_PROTOCOL_STATUS_H
#define KEEL_LOG_PROTOCOL_STATUS_H

#include "engine/base/buffer.h"
#include "log/format/budget.h"
#include "log/format/record.h"
#include "log/protocol/replica.h"

enum {
    MEMBER_LABEL_MAX = 128, /* With its zero. */
    DEPARTURES_KEPT = 64,
};

struct member_status {
    uint64_t member;
    char label[MEMBER_LABEL_MAX]; /* The member's own words: treat it as outside input. */
    uint64_t joined_wall;
    uint64_t sequence;       /* Of its last applied record. */
    uint64_t deliveries;     /* Made so far. */
    uint64_t unacknowledged; /* Those that are still in its outbox. */
    bool subscribed;         /* It takes its deliveries from this node. */

    /* Known on the leader only. */
    bool connected;
    uint64_t silence;
};

/* The phases of one departure, by this node's wall clock. */
struct departure_status {
    uint64_t member;
    enum departure why;
    uint64_t epoch;           /* The one that it began. */
    uint64_t detected_wall;   /* The leader wrote the record. By the leader's clock. */
    uint64_t agreed_wall;     /* The record was committed, and this node began to apply it. */
    uint64_t reconciled_wall; /* The state machine had dealt with the member's work. */
};

struct service_status {
    struct replica_status replica;
    uint64_t term;
    uint32_t leader;   /* 0 if none is known. */
    uint32_t quickest; /* Where members are told to subscribe. */
    bool leading;
    bool disk_full;
    uint64_t epoch;
    uint64_t member_timeout;
    uint64_t payload_max;

    struct budget memory; /* The cluster's. */
    uint64_t own_budget;  /* What this node could spare. */
    size_t holder_count;  /* 0 unless an administrator asks. */
    struct budget_holder holders[BUDGET_HOLDERS_LISTED];

    size_t member_count;
    struct member_status *members; /* Oldest first. */

    size_t departure_count;
    struct departure_status departures[DEPARTURES_KEPT]; /* The latest seen here, oldest first. */
};

void service_status_free(struct service_status *status);

/* Of replica.nodes[node]: "leader", "follower" and so on; "up", "in doubt", "disk full", "differs"
 * or "unreachable"; and how many records it has yet to store, which only a leader knows. */
const char *status_role(const struct service_status *status, size_t node);
const char *status_health(const struct service_status *status, size_t node);
uint64_t status_lag(const struct service_status *status, size_t node);

/* Of the node that the status is from. */
bool status_own_disk_full(const struct replica_status *status);

/* "left", "disconnected", "silent", "fenced", "recovery" or "overrun". */
const char *departure_name(enum departure why);

void status_encode(struct buffer *out, const struct service_status *status);

/* Returns false, with nothing to free, if the bytes are malformed. */
bool status_decode(struct bytes encoded, struct service_status *status);

#endif
