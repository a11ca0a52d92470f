/* A member's deliveries, from whichever node it subscribed at. Every node holds the same outbox, so
 * a subscription is only a cursor into it, and a member that does not read costs no memory here.
 *
 * Each frame also carries a receipt for the member's own records. A frame is sent for the receipt
 * alone only if the member asked for one, or with a heartbeat. */
#include <inttypes.h>

#include "engine/base/report.h"
#include "log/service/internal.h"
#include "log/service/payload_reader.h"

static void drop_payload_reader(struct subscription *subscription)
{
    if (subscription->payload_reader)
        payload_reader_close(subscription->payload_reader);
    subscription->payload_reader = NULL;
}

/* ---- Subscribing ---- */

void subscription_close(struct connection *connection)
{
    struct subscription *subscription = &connection->subscription;
    queries_cancel(connection);
    drop_payload_reader(subscription);
    list_remove(&subscription->early_link);
    if (subscription->presence) {
        subscription->presence->subscribed = NULL;
        connection->service->subscriptions--;
    }
    *subscription = (struct subscription){0};
}

/* Binds the subscription to its member, unless this node has yet to apply the join. */
static void admit(struct connection *connection)
{
    const struct ledger *ledger = &connection->service->ledger;
    struct subscription *subscription = &connection->subscription;
    if (subscription->request.member > ledger->epoch)
        return;

    const struct ledger_member *member = ledger_find(ledger, subscription->request.member);
    if (!member || !connection_speaks_for(connection, member, subscription->request.token)) {
        subscription_close(connection);
        connection_send_gone(connection, 0);
        return;
    }
    if (!connection_may_resume(connection, member))
        return;

    list_remove(&subscription->early_link);
    subscription->presence = member->presence;
    if (subscription->presence->subscribed)
        connection_dismiss(subscription->presence->subscribed);
    subscription->presence->subscribed = connection;
    connection->service->subscriptions++;
    subscription->next = subscription->request.received + 1;
    subscription->receipt_due = true;
    connection_mark_dirty(connection);
}

bool subscription_open(struct connection *connection, struct bytes body)
{
    struct resume_message request;
    if (!resume_decode(body, &request) || connection->admin.pending)
        return false;
    subscription_close(connection);
    connection->subscription.request = request;
    list_append(&connection->service->early, &connection->subscription.early_link);
    admit(connection);
    return true;
}

void subscriptions_admit_early(struct service *service)
{
    LIST_EACH(link, &service->early)
        admit(CONTAINER_OF(link, struct connection, subscription.early_link));
}

/* ---- Sending ---- */

static void on_payloads_read(void *context, int status, uint64_t position)
{
    struct connection *connection = context;
    if (status == 0)
        connection_mark_dirty(connection);
    else
        report(REPORT_WARNING,
               "cannot read record %" PRIu64 " for member %" PRIu64 " (%s); trying again", position,
               connection->subscription.request.member, strerror(-status));
}

enum payload_state { PAYLOAD_AWAITED, PAYLOAD_FOUND, PAYLOAD_LOST };

/* Finds the payload of the next delivery, if there is one, or has it read. */
static enum payload_state find_payload(struct connection *connection, struct bytes *payload)
{
    struct service *service = connection->service;
    struct subscription *subscription = &connection->subscription;
    const struct outbox *outbox = &subscription->presence->member->outbox;
    if (subscription->next >= outbox->next)
        return PAYLOAD_AWAITED;
    if (subscription->payload_reader &&
        payload_reader_covers(subscription->payload_reader, subscription->next)) {
        if (payload_reader_state(subscription->payload_reader) != PAYLOAD_READER_READY)
            return PAYLOAD_AWAITED;
        service->stats.payloads_read++;
        return payload_reader_payload(subscription->payload_reader, subscription->next, payload)
                   ? PAYLOAD_FOUND
                   : PAYLOAD_LOST;
    }

    drop_payload_reader(subscription);
    if (service_peek(service, outbox_at(outbox, subscription->next)->payload, payload))
        return PAYLOAD_FOUND;
    subscription->payload_reader = payload_reader_start(
        service->replica, outbox, subscription->next, on_payloads_read, connection);
    return PAYLOAD_AWAITED;
}

static void add_lost(const struct service *service, struct buffer *out, struct bytes head)
{
    const struct machine_ops *ops = service->ledger.machine->ops;
    CHECK(ops->put_lost);
    struct buffer replacement = {0};
    ops->put_lost(&replacement, head);
    deliveries_add(out, buffer_bytes(&replacement), (struct bytes){0});
    buffer_free(&replacement);
}

/* How many of the member's records have had all their deliveries sent. */
static uint64_t current_receipt(const struct subscription *subscription)
{
    const struct ledger_member *member = subscription->presence->member;
    if (subscription->next < member->outbox.next)
        return outbox_at(&member->outbox, subscription->next)->settled;
    return member->sequence;
}

/* Returns false if there was nothing to send. */
static bool send_frame(struct connection *connection)
{
    struct service_stats *stats = &connection->service->stats;
    struct subscription *subscription = &connection->subscription;
    const struct outbox *outbox = &subscription->presence->member->outbox;

    struct bytes payload = {0};
    enum payload_state state = find_payload(connection, &payload);
    if (state == PAYLOAD_AWAITED &&
        !(subscription->receipt_due && current_receipt(subscription) > subscription->receipt))
        return false;

    struct buffer *out = link_begin(connection->link, MESSAGE_DELIVERIES);
    const size_t start = deliveries_begin(out, subscription->next);
    while (state != PAYLOAD_AWAITED) {
        const struct bytes head = outbox_head(outbox, outbox_at(outbox, subscription->next++));
        if (state == PAYLOAD_FOUND)
            deliveries_add(out, head, payload);
        else
            add_lost(connection->service, out, head);
        stats->deliveries_sent++;
        if (out->size - start >= MESSAGE_FILL_BYTES)
            break;
        state = find_payload(connection, &payload);
    }
    subscription->receipt = current_receipt(subscription);
    deliveries_end(out, start, subscription->receipt);
    link_end(connection->link);
    stats->delivery_frames++;
    return true;
}

void subscription_flush(struct connection *connection)
{
    struct subscription *subscription = &connection->subscription;
    if (!subscription->presence)
        return;

    /* The member may have had these from another node, and acknowledged them. */
    const struct ledger_member *member = subscription->presence->member;
    subscription->next = max_u64(subscription->next, member->outbox.first);

    while (!link_congested(connection->link) && send_frame(connection)) {
    }
    if (subscription->receipt >= member->sequence)
        subscription->receipt_due = false;
    if (subscription->payload_reader &&
        !payload_reader_covers(subscription->payload_reader, subscription->next))
        drop_payload_reader(subscription);
}

void subscription_beat(struct connection *connection)
{
    struct subscription *subscription = &connection->subscription;
    if (!subscription->presence)
        return;
    if (subscription->payload_reader &&
        payload_reader_state(subscription->payload_reader) == PAYLOAD_READER_FAILED)
        drop_payload_reader(subscription);
    subscription->receipt_due = true;
    connection_mark_dirty(connection);
}
