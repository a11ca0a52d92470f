/* One node with tiny files, on the simulated world, and a member that hosts the actor type "A". */
#ifndef KEEL_TESTS_RUNTIME_MACHINE_TOPICS_SITE_H
#define KEEL_TESTS_RUNTIME_MACHINE_TOPICS_SITE_H

#include "engine/base/text.h"
#include "runtime/member/topics.h"
#include "runtime/node/broker/read.h"
#include "runtime/node/node.h"
#include "tests/net/kafka/samples.h"
#include "tests/sim/world.h"

struct site {
    /* The owner's. Zero limits are the defaults. `invoked` must end the invocation. */
    uint64_t seed, memory_budget;
    struct topics_limits limits;
    void (*invoked)(struct invocation *invocation);

    struct world *world;
    struct computer *computer;
    struct node *node;
    struct broker *broker;
    struct topics *topics;
    struct member *member;
};

#define SITE_AWAIT(site, condition) CHECK(WORLD_UNTIL((site)->world, condition, 600 * SECOND))

void site_open(struct site *site);
void site_close(struct site *site);

/* Both cut the node's power and start it again. The second waits until it leads. */
void site_reboot(struct site *site);
void site_restart(struct site *site);

/* Takes a checkpoint, and waits for the trimming. */
void site_trim(struct site *site);

/* Each waits for the outcome. The first two write as the leader, and the last as the member. */
struct topics_result site_propose(struct site *site, struct topics_record record);
struct topics_result site_append(struct site *site, struct bytes topic, uint32_t partition,
                                 struct sample sample);
struct member_answer site_send(struct site *site, struct topics_record record);

#endif
