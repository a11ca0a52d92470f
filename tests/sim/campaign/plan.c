#include "tests/sim/campaign/internal.h"

uint64_t pick_scaled(struct random *random, uint64_t low, uint64_t high)
{
    const int doublings = __builtin_clzll(low) - __builtin_clzll(high);
    const uint64_t base = low << random_below(random, (uint64_t)doublings + 1);
    return min_u64(random_between(random, base, 2 * base), high);
}

static bool one_in(struct random *random, unsigned count)
{
    return random_below(random, count) == 0;
}

/* Here and elsewhere each draw is a statement of its own: C leaves the order within an initializer
 * or an argument list open, and a seed has to mean the same to every compiler. */
static void plan_world(struct world_options *world, struct random *random)
{
    world->network_delay = pick_scaled(random, 20 * MICROSECOND, 2 * MILLISECOND);
    world->disk_delay = pick_scaled(random, 20 * MICROSECOND, 2 * MILLISECOND);
    if (one_in(random, 4))
        world->window_bytes = pick_scaled(random, 4 * KIB, 64 * KIB);
    if (one_in(random, 3))
        world->split_percent = (unsigned)random_between(random, 1, 30);
    if (one_in(random, 3))
        world->lag_per_mille = (unsigned)random_between(random, 1, 10);
}

static void plan_nodes(struct plan *plan, struct random *random)
{
    struct replica_options *replica = &plan->replica;
    replica->durability = one_in(random, 2) ? DURABILITY_SYNC : DURABILITY_REPLICATED;
    replica->election_timeout = random_between(random, 300, 1000) * MILLISECOND;
    replica->stall_timeout = 2 * replica->election_timeout;
    if (one_in(random, 2))
        replica->lazy_interval = pick_scaled(random, MILLISECOND, 50 * MILLISECOND);
    replica->segment_bytes = 16 * KIB << random_below(random, 5);
    replica->checkpoint_bytes = pick_scaled(random, 2 * KIB, 256 * KIB);
    if (one_in(random, 2))
        replica->cache_bytes = pick_scaled(random, 256, 32 * KIB);
    if (one_in(random, 4))
        replica->window_bytes = pick_scaled(random, KIB, 64 * KIB);
    plan->slice_bytes = pick_scaled(random, 16, KIB);
    plan->slice_time =
        pick_scaled(random, 10 * MICROSECOND, plan->world.network_delay + plan->world.disk_delay);
    plan->member_timeout = random_between(random, 800, 2000) * MILLISECOND;
    plan->grace = pick_scaled(random, 20 * MILLISECOND, 200 * MILLISECOND);
}

static void plan_faults(struct plan *plan, struct random *random)
{
    plan->episodes = (unsigned)random_between(random, 4, 12);
    plan->lossy = plan->replica.durability == DURABILITY_REPLICATED && one_in(random, 3);
    plan->reshaping = !plan->lossy && one_in(random, 3);
    plan->disastrous = !plan->lossy && one_in(random, 4);
    plan->upgrading = one_in(random, 4);
    plan->fewest_voters = plan->founders;
    if (one_in(random, 2))
        plan->fragile = (plan->founders - 1) / 2;
    else if (plan->reshaping)
        plan->fewest_voters = (unsigned)random_between(random, 1, plan->founders);
    if (one_in(random, 2))
        plan->ambush_percent = (unsigned)random_between(random, 5, 30);
    plan->fault_kinds = one_in(random, 4) ? UINT64_MAX : random_next(random);
    if (one_in(random, 3))
        plan->fault_kinds &= random_next(random);
}

/* A keeper must stay in the cluster, keep its log and understand a request for records. */
static void plan_scattered_damage(struct plan *plan, struct random *random)
{
    plan->scattered = plan->founders > 1 && !plan->fragile && !plan->lossy && !plan->reshaping &&
                      !plan->disastrous && !plan->upgrading && !one_in(random, 4);
    plan->one_keeper = plan->scattered && one_in(random, 3);
}

struct plan plan_from_seed(uint64_t seed)
{
    static const unsigned sizes[] = {1, 3, 3, 3, 3, 5};
    struct random random = {hash_number(seed)};
    struct plan plan = {.world.seed = seed};
    plan.founders = sizes[random_below(&random, COUNT_OF(sizes))];
    plan.hosts = (unsigned)random_between(&random, 2, HOSTS_MAX);
    plan.actors = (unsigned)random_between(&random, 2, ACTORS_MAX);
    plan.policy = (enum orphan_policy)random_below(&random, ORPHANS_PREEMPTED + 1);
    if (one_in(&random, 2))
        plan.idle = pick_scaled(&random, MILLISECOND, SECOND);
    plan_world(&plan.world, &random);
    plan_nodes(&plan, &random);
    plan_faults(&plan, &random);
    plan_scattered_damage(&plan, &random);
    plan.atomic = !plan.upgrading && one_in(&random, 2);
    if (one_in(&random, 2))
        plan.state_cache = pick_scaled(&random, 64, 4 * KIB);
    plan.budgeted = !plan.atomic && one_in(&random, 3);
    return plan;
}
