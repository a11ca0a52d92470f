/* Many subscriptions to one topic. */
#include "tests/unit.h"

#include <stdio.h>
#include <stdlib.h>

#include "runtime/machine/flow/flow.h"
#include "tests/runtime/machine/topics/site.h"

#define T BYTES("t")

enum { SUBSCRIBERS = 100, BLOCK = 16, TELLS = 200, EVENTS = 50 };

static struct site site;
static uint64_t got[SUBSCRIBERS], total;
static struct invocation *held[SUBSCRIBERS];
static bool holding;

static void on_event(struct invocation *invocation)
{
    const size_t number = strtoul((const char *)invocation->delivery.target.id.data, NULL, 10);
    assert_int_equal(load_u64(invocation->delivery.message.body.data), got[number]++);
    total++;
    if (holding)
        held[number] = invocation;
    else
        member_return(invocation, FLOW_OK, (struct flow_message){0});
}

static int set_up(void **state)
{
    memset(got, 0, sizeof got);
    total = 0;
    holding = false;
    site = (struct site){.seed = 1, .limits = topics_default_limits, .invoked = on_event};
    site.limits.block = BLOCK;
    site.limits.tells = TELLS;
    site_open(&site);
    site_propose(&site, (struct topics_record){TOPICS_CREATE, .topic = T, .partitions = 1});
    for (int i = 0; i < SUBSCRIBERS; i++) {
        char id[16];
        (void)snprintf(id, sizeof id, "%d", i);
        const struct topic_subscription terms = {{FLOW_ACTOR, BYTES("A"), bytes_of_text(id)},
                                                 bytes_of_text(id),
                                                 T,
                                                 .method = BYTES("m")};
        site_send(&site, (struct topics_record){TOPICS_SUBSCRIBE, .subscription = terms});
    }
    return 0;
}

static int tear_down(void **state)
{
    site_close(&site);
    return 0;
}

static void publish(uint64_t number)
{
    uint8_t body[sizeof number];
    store_u64(body, number);
    const struct topics_record record = {TOPICS_PUBLISH, .topic = T,
                                         .body = bytes_of(body, sizeof body)};
    assert_int_equal(site_send(&site, record).status, 0);
}

static void test_an_event_reaches_one_block_at_once_and_the_others_by_a_feed_each(void **state)
{
    holding = true;
    const uint64_t before = service_applied(site.broker->service);
    publish(0);
    SITE_AWAIT(&site, total == SUBSCRIBERS);
    assert_int_equal(site.topics->stats.events_fed, SUBSCRIBERS - BLOCK);
    assert_in_range(service_applied(site.broker->service) - before, 0, 3 * SUBSCRIBERS / BLOCK);
}

static void test_events_wait_in_the_topic_and_all_arrive_in_order(void **state)
{
    holding = true;
    for (uint64_t i = 0; i < EVENTS; i++)
        publish(i);
    SITE_AWAIT(&site, total == SUBSCRIBERS);
    world_run(site.world, SECOND);
    assert_in_range(flow_stats(node_flow(site.node)).requests, SUBSCRIBERS, 2 * TELLS);

    holding = false;
    for (size_t i = 0; i < SUBSCRIBERS; i++)
        member_return(held[i], FLOW_OK, (struct flow_message){0});
    SITE_AWAIT(&site, total == (uint64_t)SUBSCRIBERS * EVENTS);
    SITE_AWAIT(&site, site.topics->busy_subscriptions == 0);
}

static enum topics_outcome grow(uint32_t partitions)
{
    const struct topics_record record = {TOPICS_GROW, .topic = T, .partitions = partitions};
    return site_propose(&site, record).outcome;
}

static void test_B1_a_topic_grows_only_with_room_for_its_subscribers_offsets(void **state)
{
    struct budget *budget = &site.topics->machine->memory;
    budget->limit = 4 * MIB; /* Enough for a thousand partitions alone. */
    assert_int_equal(grow(1000), TOPICS_NO_MEMORY);
    assert_int_equal(grow(100), TOPICS_OK);
    assert_int_equal(site.topics->offset_count, 100 * SUBSCRIBERS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(
            test_an_event_reaches_one_block_at_once_and_the_others_by_a_feed_each, set_up,
            tear_down),
        cmocka_unit_test_setup_teardown(test_events_wait_in_the_topic_and_all_arrive_in_order,
                                        set_up, tear_down),
        cmocka_unit_test_setup_teardown(
            test_B1_a_topic_grows_only_with_room_for_its_subscribers_offsets, set_up, tear_down),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
