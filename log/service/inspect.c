#include "log/service/internal.h"

uint64_t service_digest(const struct service *service)
{
    return ledger_digest(&service->ledger);
}

uint64_t service_epoch(const struct service *service)
{
    return service->ledger.epoch;
}

/* A record is copied several times on its way through a node, outside the count. */
size_t service_payload_max(const struct service *service)
{
    enum { PAYLOAD_PART = 8 };
    const uint64_t budget = service->ledger.machine->memory.limit;
    return budget ? min_u64(service->payload_max, budget / PAYLOAD_PART) : service->payload_max;
}

static void describe_member(const struct ledger_member *member, struct member_status *status)
{
    const struct presence *presence = member->presence;
    *status = (struct member_status){
        .member = member->id,
        .joined_wall = member->joined_wall,
        .sequence = member->sequence,
        .deliveries = member->outbox.next - 1,
        .unacknowledged = outbox_count(&member->outbox),
        .subscribed = presence && presence->subscribed,
        .connected = presence && presence->attached,
        .silence = presence && presence->service->view.leading ? presence_silence(presence) : 0,
    };
    copy_text(status->label, sizeof status->label, member->join.label);
}

void service_status(const struct service *service, struct service_status *status)
{
    const struct ledger *ledger = &service->ledger;
    *status = (struct service_status){
        .term = service->view.term,
        .leader = service->view.leader,
        .quickest = service->view.quickest,
        .leading = service->view.leading,
        .disk_full = service->view.disk_full,
        .epoch = ledger->epoch,
        .member_timeout = service->member_timeout,
        .payload_max = service_payload_max(service),
        .memory = ledger->machine->memory,
        .own_budget = service->memory_budget,
        .members = must_calloc(ledger_member_count(ledger) + 1, sizeof *status->members),
        .departure_count = min_u64(service->departure_count, DEPARTURES_KEPT),
    };
    replica_status(service->replica, &status->replica);
    LIST_EACH(link, &ledger->members)
        describe_member(ledger_member_of(link), &status->members[status->member_count++]);

    const uint64_t oldest = service->departure_count - status->departure_count;
    for (size_t i = 0; i < status->departure_count; i++)
        status->departures[i] = service->departures[(oldest + i) % DEPARTURES_KEPT];
}

void service_stats(const struct service *service, struct service_stats *stats)
{
    *stats = service->stats;
    stats->connections = service->handshaking_count + service->client_count;
    stats->members = ledger_member_count(&service->ledger);
    LIST_EACH(link, &service->ledger.members)
        stats->deliveries_unacknowledged += outbox_count(&ledger_member_of(link)->outbox);
}
