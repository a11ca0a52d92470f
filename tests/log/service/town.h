/* A simulated cluster of post offices (post.h), and members that write to each other through it.
 * Every letter is numbered, and its addressee checks that each sender's come once and in order. */
#ifndef KEEL_TESTS_LOG_SERVICE_TOWN_H
#define KEEL_TESTS_LOG_SERVICE_TOWN_H

#include "tests/unit.h"

#include "log/client/admin.h"
#include "log/client/session.h"
#include "log/service/service.h"
#include "tests/log/service/post.h"
#include "tests/sim/world.h"

#define PATIENCE (60 * SECOND)
#define AWAIT(town, condition) assert_true(WORLD_UNTIL((town)->world, condition, PATIENCE))

enum { OFFICES_MAX = 5, CITIZENS_MAX = 8 };

struct office {
    struct town *town;
    uint32_t id;
    char address[16];
    struct computer *computer;
    struct service *service; /* Null while it is down. */
    struct post post;
    uint64_t limit; /* What its post office begins with. */
    bool stopped;
    struct error outcome;       /* Of opening or stopping. */
    struct service_query *held; /* The question "hold" is not answered. */
};

struct citizen {
    struct town *town;
    struct computer *computer;
    struct session *session;
    uint64_t member;
    bool ended;
    struct error end;

    uint64_t numbered, applied;
    uint64_t written[CITIZENS_MAX], read[CITIZENS_MAX]; /* By the other's index. */
    uint64_t foreseen, received;
    uint64_t last_wanted; /* Unless 0, it closes its session on receiving so many. */
    bool replies;         /* It answers each letter, quietly. */
};

/* The outcome of a query or an administrator's request. */
struct reply {
    bool arrived;
    struct error outcome;
    uint64_t letters; /* What a post office answers to a query. */
    struct service_status status;
};

struct town {
    struct world *world;
    struct service_options options; /* A pattern for the offices. */
    struct service_handler handler;
    struct office offices[OFFICES_MAX];
    size_t founders;
    struct citizen citizens[CITIZENS_MAX];
    size_t citizen_count;
    struct computer *visitor; /* For administrators and raw connections. */
};

/* Change `options` and `handler` between these two. town_start() waits for a leader. */
struct town *town_open(const struct world_options *options);
void town_start(struct town *town, size_t offices);
void town_close(struct town *town);

/* With three offices, for cmocka. */
int town_set_up(void **state);
int town_set_up_unstarted(void **state);
int town_tear_down(void **state);
#define TOWN_TEST(name) cmocka_unit_test_setup_teardown(name, town_set_up, town_tear_down)
#define UNSTARTED_TEST(name)                                                                       \
    cmocka_unit_test_setup_teardown(name, town_set_up_unstarted, town_tear_down)

int office_try_start(struct office *office);
void office_start(struct office *office);
void office_kill(struct office *office);
struct service_stats office_stats(const struct office *office);

/* Of the live offices: the leader with the highest term or null, and where it sends subscribers. */
struct office *town_leader(struct town *town);
struct office *town_await_leader(struct town *town);
struct office *town_quickest(struct town *town);

/* Waits until the live offices have applied the same, and checks that they agree. */
void town_await_agreement(struct town *town);

/* With no cluster in the options, it is given the first office's address alone. */
struct citizen *citizen_open(struct town *town, struct session_options options);
struct citizen *citizen_join(struct town *town);
void citizen_kill(struct citizen *citizen);

/* `size` is at least 8. */
void citizen_write(struct citizen *from, struct citizen *to, size_t size, bool quietly);
void citizen_ask(struct citizen *citizen, const char *question, enum freshness freshness,
                 struct reply *reply);

/* Waits for the reply. Free its status after ADMIN_STATUS. */
struct reply town_administer(struct town *town, struct admin_request request);

#endif
