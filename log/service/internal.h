/* What the files of the service share. Nothing outside log/service/ includes this.
 *
 *   service.c           opening and closing, the replica's and the ledger's events, proposals
 *   connection.c        accepting, the hello, views and heartbeats
 *   intake.c            on the leader: joins, and members' records
 *   failure_detector.c  on the leader: who is still there, and evictions
 *   subscription.c      on any node: deliveries; payload_reader.c reads old payloads for it
 *   query.c             on any node: questions, held until the node is fresh enough
 *   admin.c             administrators' requests, with backup.c
 *   scan.c              reading the log
 *   inspect.c           status and statistics */
#ifndef KEEL_LOG_SERVICE_INTERNAL_H
#define KEEL_LOG_SERVICE_INTERNAL_H

#include "log/protocol/messages.h"
#include "log/service/ledger.h"
#include "log/service/service.h"

/* What this node knows of a live member beyond the replicated state. */
struct presence {
    struct service *service;
    struct ledger_member *member;
    struct connection *attached;   /* Where its records come from, while this node leads. */
    struct connection *subscribed; /* Where its deliveries go. */

    uint64_t heard_at; /* When its last connection ended, or else when it joined. */
    struct timer grace;
    unsigned grace_steps;
    bool evicting;
};

/* A connection's subscription. */
struct subscription {
    struct resume_message request; /* The member is 0 if there is no subscription. */
    struct presence *presence;     /* Null until this node has applied the member's join. */
    struct list early_link;        /* In the service's `early` list until then. */

    uint64_t next;    /* The delivery to send. */
    uint64_t receipt; /* The last one sent. */
    bool receipt_due;
    struct payload_reader *payload_reader;
};

struct queries {
    struct list waiting, running;
    size_t count, running_count, bytes;
    size_t expected_bytes; /* Of the answers of those that run. */
};

/* An administrator's request that waits for the log. */
struct pending_admin {
    bool pending;
    uint64_t id;
    unsigned verb;
    struct buffer question;
    struct service_proposal proposal;
    struct replica_backup backup;
    struct timer stall;
};

struct connection {
    struct service *service;
    struct link *link;
    struct principal principal;
    bool greeted;
    uint64_t listening_since; /* Silence from before this is not the client's doing. */
    struct list all_link, dirty_link;
    struct turn_sender sender;
    struct quota_user buffers;

    bool joining;
    struct table_entry join_entry; /* Hashed by token. */
    struct presence *attached;

    struct subscription subscription;
    struct queries queries;
    struct pending_admin admin;
};

/* What may still be added to full disks. */
struct allowance {
    bool counting;
    uint64_t bytes;
};

struct service {
    struct loop *loop;
    struct replica *replica; /* Null while it opens. */
    struct listener *listener;
    struct guard *guard;
    void (*put_refused)(struct buffer *out, struct bytes record);
    struct allowance allowance;
    struct ledger ledger;
    struct service_handler handler;
    void *context;

    uint64_t member_timeout, grace;
    size_t payload_max, connections_max;
    uint64_t memory_budget; /* This node's own. */

    struct view_message view; /* As clients were last told. */
    bool stopped;

    struct list handshaking, clients; /* Connections before and after their hello, oldest first. */
    size_t handshaking_count, client_count;
    struct list dirty; /* Those that may have something to be sent. */
    struct turns turns;
    struct timer turn_timer;
    struct quota quota;
    size_t subscriptions; /* Members that take their deliveries here. */
    struct list early;
    struct table joining;
    struct connection *changing; /* Whoever waits for the change of nodes that is under way. */
    struct task flush;
    struct task loaded; /* Tells the owner that a peer's checkpoint replaced the state. */

    struct timer sweep;
    uint64_t sweep_at, beat_at;
    uint64_t awake_since; /* The start of the term as leader, or the end of this node's stall. */

    struct list proposals; /* By position. */
    struct timer tick;
    struct log_time tick_deadline; /* What the timer was set for. */
    struct service_proposal tick_proposal;

    struct list scans;
    struct record applying; /* The latest, for the callback of its proposal. */

    struct departure_status departures[DEPARTURES_KEPT]; /* A ring. */
    uint64_t departure_count;
    struct service_stats stats;
};

/* ---- service.c ---- */

int propose_as_leader(struct service *service, enum record_kind kind, uint64_t member,
                      struct bytes body, struct service_proposal *proposal);

/* ---- connection.c ---- */

/* A listener's `accepted`, with the service as its context. */
void connection_accept(void *context, struct stream *stream);
void connection_close(struct connection *connection);

/* Closes it for a reason of the node's own. That is no sign of a failure, so its member has the
 * member timeout to come back in, and not just the grace. */
void connection_dismiss(struct connection *connection);

/* Tells the client why, then closes. */
void connection_refuse(struct connection *connection, const struct error *reason);

/* Asks the owner's permit(), or the guard. */
int connection_permit(struct connection *connection, enum service_action action,
                      struct bytes subject, struct error *refusal);

/* Refuses and closes the connection if its member has lost the right that it joined with. */
bool connection_may_resume(struct connection *connection, const struct ledger_member *member);

void connection_send_gone(struct connection *connection, enum departure why);
void connection_answer(struct connection *connection, uint64_t id, int status, struct bytes answer);

/* Has its subscription and queries served after this run of records, or as the turn ends. */
void connection_mark_dirty(struct connection *connection);

/* When it last showed life. A connection that this node is not reading cannot be silent. */
uint64_t connection_heard_at(const struct connection *connection);

void connections_flush(struct service *service);
void connections_announce(struct service *service); /* The view. */
void connections_beat(struct service *service);
void connections_close(struct service *service);

/* Whether the sender of the message is the member that it names. */
bool connection_speaks_for(const struct connection *connection, const struct ledger_member *member,
                           uint64_t token);

/* The functions that take a frame return false if it breaks the protocol. Otherwise they may have
 * closed the connection. */

/* ---- intake.c ---- */

bool intake_join(struct connection *connection, struct bytes body);
bool intake_attach(struct connection *connection, struct bytes body);
bool intake_records(struct connection *connection, struct bytes body);
void intake_joined(struct presence *presence);
void intake_refused(struct service *service, uint64_t token, const struct error *reason);
void intake_gap(struct service *service, uint64_t member);

/* Resumes the senders whose turn has come. */
void intake_take_turns(struct service *service);
void intake_resume(struct turn_sender *sender); /* A connection's. */

/* Ends the connection's join or attachment. */
void intake_detach(struct connection *connection);

/* ---- failure_detector.c ---- */

void detector_init(struct service *service);

/* Keeps the sweep going while there is anybody to watch. */
void detector_wake(struct service *service);

void detector_note_leadership(struct service *service);
struct presence *presence_open(struct service *service, struct ledger_member *member);
void presence_close(struct presence *presence);
void presence_start_grace(struct presence *presence);
uint64_t presence_silence(const struct presence *presence);

/* ---- subscription.c ---- */

bool subscription_open(struct connection *connection, struct bytes body);
void subscription_close(struct connection *connection);
void subscription_flush(struct connection *connection);
void subscription_beat(struct connection *connection);

/* Looks again at the subscriptions of members that this node had not heard of. */
void subscriptions_admit_early(struct service *service);

/* ---- query.c ---- */

bool queries_take(struct connection *connection, struct bytes body);
void queries_add(struct connection *connection, const struct query_message *message);
void queries_run(struct connection *connection);
void queries_cancel(struct connection *connection);

/* ---- admin.c ---- */

bool admin_take(struct connection *connection, struct bytes body);
void admin_conclude(struct connection *connection, int status, struct bytes answer);
void admin_abandon(struct connection *connection);

/* ---- backup.c ---- */

void backup_start(struct connection *connection);
void backup_flush(struct connection *connection);
void backup_cancel(struct connection *connection);

#endif
