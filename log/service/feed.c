/* A member's deliveries, from whichever node it subscribed at. Every node holds the same outbox, so
 * a subscription is only a cursor into it, and a member that does not read costs no memory here.
 *
 * Each frame also carries a receipt for the member's own records. A frame is sent for the receipt
 * alone only if the member asked for one, or with a heartbeat. */
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/service/gather.h"
#include "log/service/internal.h"

static void drop_gather(struct feed *feed)
{
    if (feed->gather)
        gather_close(feed->gather);
    feed->gather = NULL;
}

/* ---- Subscribing ---- */

void feed_unsubscribe(struct connection *connection)
{
    struct feed *feed = &connection->feed;
    queries_cancel(connection);
    drop_gather(feed);
    list_remove(&feed->early_link);
    if (feed->presence) {
        feed->presence->subscribed = NULL;
        connection->service->subscriptions--;
    }
    *feed = (struct feed){0};
}

/* Binds the subscription to its member, unless this node has yet to apply the join. */
static void admit(struct connection *connection)
{
    const struct ledger *ledger = &connection->service->ledger;
    struct feed *feed = &connection->feed;
    if (feed->request.member > ledger->epoch)
        return;

    const struct ledger_member *member = ledger_find(ledger, feed->request.member);
    if (!member || !connection_speaks_for(connection, member, feed->request.token)) {
        feed_unsubscribe(connection);
        connection_send_gone(connection, 0);
        return;
    }
    if (!connection_may_resume(connection, member))
        return;

    list_remove(&feed->early_link);
    feed->presence = member->presence;
    if (feed->presence->subscribed)
        connection_dismiss(feed->presence->subscribed);
    feed->presence->subscribed = connection;
    connection->service->subscriptions++;
    feed->next = feed->request.received + 1;
    feed->receipt_due = true;
    connection_stir(connection);
}

bool feed_subscribe(struct connection *connection, struct bytes body)
{
    struct resume_message request;
    if (!resume_decode(body, &request) || connection->errand.pending)
        return false;
    feed_unsubscribe(connection);
    connection->feed.request = request;
    list_append(&connection->service->early, &connection->feed.early_link);
    admit(connection);
    return true;
}

void feeds_admit_early(struct service *service)
{
    LIST_EACH(link, &service->early)
        admit(CONTAINER_OF(link, struct connection, feed.early_link));
}

/* ---- Sending ---- */

static void on_gathered(void *context, int status, uint64_t position)
{
    struct connection *connection = context;
    if (status == 0)
        connection_stir(connection);
    else
        report(REPORT_WARNING,
               "cannot read record %" PRIu64 " for member %" PRIu64 " (%s); trying again", position,
               connection->feed.request.member, strerror(-status));
}

/* Finds the payload of the next delivery, or has it read and returns false. */
static bool find_payload(struct connection *connection, struct bytes *payload)
{
    struct service *service = connection->service;
    struct feed *feed = &connection->feed;
    if (feed->gather && gather_covers(feed->gather, feed->next)) {
        if (gather_state(feed->gather) != GATHER_READY)
            return false;
        *payload = gather_payload(feed->gather, feed->next);
        service->stats.payloads_read++;
        return true;
    }

    drop_gather(feed);
    const struct outbox *outbox = &feed->presence->member->outbox;
    if (service_peek(service, outbox_at(outbox, feed->next)->payload, payload))
        return true;
    feed->gather = gather_start(service->replica, outbox, feed->next, on_gathered, connection);
    return false;
}

/* How many of the member's records have had all their deliveries sent. */
static uint64_t current_receipt(const struct feed *feed)
{
    const struct ledger_member *member = feed->presence->member;
    if (feed->next < member->outbox.next)
        return outbox_at(&member->outbox, feed->next)->settled;
    return member->sequence;
}

/* Returns false if there was nothing to send. */
static bool send_frame(struct connection *connection)
{
    struct service_stats *stats = &connection->service->stats;
    struct feed *feed = &connection->feed;
    const struct outbox *outbox = &feed->presence->member->outbox;

    struct bytes payload = {0};
    bool ready = feed->next < outbox->next && find_payload(connection, &payload);
    if (!ready && !(feed->receipt_due && current_receipt(feed) > feed->receipt))
        return false;

    struct buffer *out = link_begin(connection->link, MESSAGE_DELIVERIES);
    const size_t start = deliveries_begin(out, feed->next);
    while (ready) {
        deliveries_add(out, outbox_head(outbox, outbox_at(outbox, feed->next++)), payload);
        stats->deliveries_sent++;
        ready = feed->next < outbox->next && out->size - start < MESSAGE_FILL_BYTES &&
                find_payload(connection, &payload);
    }
    feed->receipt = current_receipt(feed);
    deliveries_end(out, start, feed->receipt);
    link_end(connection->link);
    stats->delivery_frames++;
    return true;
}

void feed_flush(struct connection *connection)
{
    struct feed *feed = &connection->feed;
    if (!feed->presence)
        return;

    /* The member may have had these from another node, and acknowledged them. */
    const struct ledger_member *member = feed->presence->member;
    feed->next = max_u64(feed->next, member->outbox.first);

    while (!link_congested(connection->link) && send_frame(connection)) {
    }
    if (feed->receipt >= member->sequence)
        feed->receipt_due = false;
    if (feed->gather && !gather_covers(feed->gather, feed->next))
        drop_gather(feed);
}

void feed_beat(struct connection *connection)
{
    struct feed *feed = &connection->feed;
    if (!feed->presence)
        return;
    if (feed->gather && gather_state(feed->gather) == GATHER_FAILED)
        drop_gather(feed);
    feed->receipt_due = true;
    connection_stir(connection);
}
