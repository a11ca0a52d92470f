/* Who holds the most of the memory budget. */
#include <stdio.h>

#include "runtime/machine/machine.h"

struct ranking {
    const struct flow *flow;
    struct budget_holder *holders; /* The largest first. */
    size_t count;
};

static void rank(struct ranking *ranking, struct bytes application, uint64_t bytes)
{
    struct budget_holder *holders = ranking->holders;
    size_t at = ranking->count;
    while (at > 0 && holders[at - 1].bytes < bytes)
        at--;
    if (at == BUDGET_HOLDERS_LISTED || bytes == 0)
        return;
    ranking->count += ranking->count < BUDGET_HOLDERS_LISTED;
    memmove(&holders[at + 1], &holders[at], (ranking->count - 1 - at) * sizeof *holders);
    holders[at].bytes = bytes;
    (void)snprintf(holders[at].application, sizeof holders[at].application, "%.*s",
                   (int)application.size, application.size ? (const char *)application.data : "");
}

/* Members of no application can hold only the keys of events, which go with the topics here. */
static void rank_application(void *context, struct bytes application)
{
    struct ranking *ranking = context;
    if (application.size)
        rank(ranking, application, flow_memory_of(ranking->flow, application));
}

size_t runtime_machine_holders(const struct machine *machine,
                               struct budget_holder holders[BUDGET_HOLDERS_LISTED])
{
    const struct runtime_machine *runtime = CONTAINER_OF(machine, struct runtime_machine, machine);
    struct ranking ranking = {runtime->flow, holders, 0};
    const struct bytes none = {0};
    rank(&ranking, none, runtime->topics->memory + flow_memory_of(runtime->flow, none));
    flow_list_holders(runtime->flow, rank_application, &ranking);
    return ranking.count;
}
