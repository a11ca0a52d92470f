/* What the parts of a trial share. */
#ifndef KEEL_TESTS_SIM_CAMPAIGN_INTERNAL_H
#define KEEL_TESTS_SIM_CAMPAIGN_INTERNAL_H

#include "engine/base/table.h"
#include "runtime/node/node.h"
#include "tests/sim/campaign/trial.h"
#include "tests/sim/checker/audit.h"
#include "tests/sim/checker/judge.h"

struct accounts;
struct instance;
struct invocation;
struct workloads;

enum { SERVERS_MAX = 8, HOSTS_MAX = 4, ACTORS_MAX = 12 };

#define APPLICATION "trial"
#define DATA_DIRECTORY "/data"

/* What the seed chose. */
struct plan {
    struct world_options world;
    struct replica_options replica; /* Its durability, times and sizes. */
    uint64_t member_timeout, grace, idle;
    enum orphan_policy policy;
    unsigned founders, hosts, actors, episodes;
    bool atomic;         /* The hosts have accounts too, */
    size_t state_cache;  /* and cache so many bytes of their state. 0: the default. */
    size_t slice_bytes;  /* Of a checkpoint, in one turn, */
    uint64_t slice_time; /* which takes up to so long. */

    /* Faults stay within what the cluster promises to survive. */
    unsigned fewest_voters; /* Removals stop here. */
    unsigned fragile;       /* So many disks at a time, a minority, may be damaged or wiped. */
    bool scattered;  /* Instead, any number are damaged, and each record keeps a good copy, */
    bool one_keeper; /* which is always on the first node. */
    bool lossy;      /* Replicated mode, yet a majority may lose power together. */
    bool reshaping;  /* Nodes are added and removed. */
    bool disastrous; /* The cluster is lost, and then restored or salvaged. */
    bool upgrading;  /* It is founded with version 1. */
    bool budgeted;   /* Its nodes have small memory budgets. */
    unsigned ambush_percent;
    uint64_t fault_kinds; /* A bit for each kind in use: few at a time reach deeper. */
};

enum standing { SERVER_SPARE, SERVER_JOINING, SERVER_VOTER, SERVER_LEAVING, SERVER_REMOVED };

/* A computer that runs a node. */
struct server {
    struct trial *trial;
    struct computer *computer;
    uint32_t id;
    char address[16];
    enum standing standing;
    bool founder;
    uint32_t version;  /* The highest, at its next start. */
    struct node *node; /* Null while it is down. */
    bool stopped;      /* Its last callback has come. */
    bool stopping;     /* It was asked to. */
    bool troubled;     /* Its disk was made to fail, so it may stop or refuse to start. */
    bool has_stored;   /* Anything, ever. */
    uint64_t downtime; /* Before its next start. */
    uint64_t term;
    uint32_t leader;
    bool untried;         /* It leads, and has committed nothing yet. */
    struct budget memory; /* As it was after the record at `memory_at`. */
    uint64_t memory_at;

    /* How far it can be relied on. */
    bool damaged;         /* Its disk may hold damage that it has not noticed, */
    uint64_t repairs;     /* until it has made more repairs than these, */
    struct buffer harmed; /* and none of these paths exists, each with a zero after it. */
    bool gutted;          /* It may lack anything, or */
    bool unsound;         /* writes that it acknowledged and did not sync, */
    uint64_t sound_past;  /* until it is out of doubt and has applied more than this. */
};

/* A computer that runs a member. The last one hosts nothing, and only calls. */
struct host {
    struct trial *trial;
    struct computer *computer;
    unsigned index;
    struct member *member; /* Null while it is down. */
    uint64_t id;           /* 0 until it has joined. */
    struct buffer offers;
    struct flow_window window;
    bool ended, leaving;
    uint64_t downtime;
    unsigned backlog; /* Requests that it has yet to make. */
    struct timer pace;
    struct list runs, activated;
    unsigned errands; /* Requests that wait for an answer. */
};

/* A change of nodes, which is asked for again until it is made. */
struct order {
    bool pending;
    enum replica_change_kind kind;
    struct server *subject;
    struct server *asked; /* The leader that is at it, or null. */
};

typedef void action(struct trial *trial, void *subject);

struct trial {
    struct plan plan;
    struct world *world;
    struct random *random;
    struct tally *tally;
    struct error verdict;
    struct heap agenda;
    uint64_t agenda_count;
    bool calm;      /* The faults have stopped. */
    unsigned storm; /* So many more leaders will be ambushed. */

    struct server servers[SERVERS_MAX];
    struct host hosts[HOSTS_MAX];
    unsigned server_count;
    struct buffer cluster; /* Every server's address. */
    struct order order;
    struct server *changing; /* Its version, or null. */
    bool rebuilding;         /* After a disaster, the nodes are not all back yet. */
    struct buffer spoilt;    /* damage.c */
    struct disasters *disasters;
    struct snapshots *snapshots;

    struct audit *audit;
    struct judge *judge;
    struct workloads *workloads;
    struct stocks *stocks;
    struct accounts *accounts;
    uint32_t calls, values, reads;
    uint32_t keys[2]; /* Calls whose number is their idempotency key. */
    struct dispatch {
        uint64_t member;
        struct flow_ticket ticket;
    } * dispatches; /* Of each run, from run 1. */
    size_t run_count, run_capacity;
    struct buffer scratch;
};

#define EACH_SERVER(name, trial)                                                                   \
    for (struct server * (name) = (trial)->servers;                                                \
         (name) < (trial)->servers + (trial)->server_count; (name)++)
#define EACH_HOST(name, trial)                                                                     \
    for (struct host * (name) = (trial)->hosts; (name) < (trial)->hosts + (trial)->plan.hosts;     \
         (name)++)

/* ---- trial.c ---- */

void trial_fail(struct trial *trial, const char *format, ...) PRINTF_LIKE(2);
void trial_hear(struct trial *trial, struct fact fact);

/* Runs the action between turns. When the faults stop, all that are left run at once. */
void trial_after(struct trial *trial, uint64_t delay, action *act, void *subject);

static inline uint32_t pick(struct trial *trial, uint64_t bound)
{
    return (uint32_t)random_below(trial->random, bound);
}

static inline bool chance(struct trial *trial, unsigned percent)
{
    return pick(trial, 100) < percent;
}

/* Between the two, with each order of magnitude about as likely. */
uint64_t pick_scaled(struct random *random, uint64_t low, uint64_t high);

/* ---- plan.c ---- */

struct plan plan_from_seed(uint64_t seed);

/* ---- servers.c ---- */

void servers_open(struct trial *trial);
void servers_tend(struct trial *trial); /* After each turn: buries the dead, and watches terms. */
bool servers_settled(struct trial *trial, struct error *why_not);
bool servers_may_elect(struct trial *trial); /* For a cause that outlasts the faults. */
void servers_compare(struct trial *trial);
void servers_close(struct trial *trial);

void server_start(struct trial *trial, void *subject);
struct replica *server_replica(const struct server *server);
struct server *servers_leader(struct trial *trial); /* Or null. */
void servers_order(struct trial *trial, enum replica_change_kind kind, struct server *subject);

/* ---- snapshots.c ---- */

/* Fills an answer's holes from the log as it was committed. */
void snapshots_fill(const struct trial *trial, const struct flow_answer *answer);

void snapshots_open(struct trial *trial);
void snapshots_close(struct trial *trial);
void snapshots_note_record(struct trial *trial, const struct record *record);
void snapshots_tap(struct server *server); /* As its node opens: samples each of its checkpoints. */
void snapshots_sample(
    struct server *server); /* Its present state. Only as it opens, or at the end. */
void snapshots_compare(struct trial *trial); /* The samples so far. */

/* ---- disasters.c ---- */

void disasters_open(struct trial *trial);
void disasters_tend(struct trial *trial);
void disasters_leave_node(struct server *server);
void disasters_close(struct trial *trial);

/* damage.c */
void damage_scatter(struct trial *trial);
void damage_note_file(struct server *server, const char *path); /* Which may be null. */
bool damage_is_known(const struct server *server); /* To its node, and not yet mended. */
bool damage_is_over(struct server *server);

/* Whether the only whole copy of an uncommitted record is damaged, and a power cut has torn another
 * log at that point. The nodes cannot tell that from a loss, so they rightly wait for a salvage. */
bool damage_is_undecidable(struct trial *trial);

/* Each returns false if it cannot be done at the moment. */
bool disasters_back_up(struct trial *trial, struct server *server);
bool disasters_restore(struct trial *trial, struct server *server);
bool disasters_salvage(struct trial *trial, struct server *server);

/* ---- upgrades.c ---- */

bool upgrades_step(struct trial *trial, struct server *server); /* False if it cannot now. */
void upgrades_tend(struct trial *trial); /* Finishes the upgrade once the faults stop. */
void upgrades_note_record(struct server *server, const struct record *record);
bool upgrades_excuse_refusal(struct server *server, const struct error *refusal);
bool upgrades_settled(struct trial *trial, struct error *why_not);

/* ---- hosts.c ---- */

void hosts_open(struct trial *trial);
void hosts_tend(struct trial *trial);
bool hosts_settled(struct trial *trial, struct error *why_not);
void hosts_close(struct trial *trial);
void hosts_load(struct trial *trial, unsigned requests);

/* ---- program.c ---- */

void program_invoke(void *context, struct invocation *invocation);
void program_dropped(void *context, struct instance *instance);
bool program_request(struct host *host); /* From outside any actor. False if it has to wait. */
void program_abandon(struct host *host);

/* ---- messages.c ---- */

/* A method's arguments. */
struct job {
    uint32_t call, step;
    uint32_t held; /* A bit for each actor in its callers' stack. */
    uint32_t fuel; /* Bounds the calls that come of it. */
    bool leaf;     /* It makes no nested call. */
    bool keyed;
};

#define STATE_KEY "value"

/* Actor 0 is the service. There are two types, so that hosts can differ in what they offer. */
struct flow_target target_of(uint32_t actor);
uint32_t actor_of(const struct flow_target *target);

/* Messages are padded to a random size, with bytes that the reader verifies. They are valid until
 * the next one is made. */
struct bytes message_of_job(struct trial *trial, const struct job *job);
struct bytes message_of_number(struct trial *trial, uint32_t number);
struct job job_of_message(struct trial *trial, struct bytes message);
uint32_t number_of_message(struct trial *trial, struct bytes message);
uint32_t value_of_page(struct trial *trial, struct flow_page page);
uint32_t value_written(struct trial *trial, const struct flow_record *update);

/* ---- witness.c ---- */

/* Tells the checkers of a record that a replica applied. */
void witness_record(struct server *server, const struct record *record, bool effective);
void witness_refused_tail_call(struct trial *trial, const struct record *record);

/* ---- nemesis.c ---- */

void nemesis_strike(struct trial *trial);

/* When a fault does most harm to a server. */
enum moment { MOMENT_NEW_TERM, MOMENT_ELECTED, MOMENT_FIRST_COMMIT };

void nemesis_ambush(struct trial *trial, struct server *server, enum moment moment);

#endif
