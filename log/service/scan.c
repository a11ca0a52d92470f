#include <errno.h>

#include "log/service/internal.h"

/* What one turn of the loop gives to a scan of the cache. */
enum { SLICE_BYTES = 1024 * 1024, RECORD_COST_BYTES = 128 };

uint64_t service_applied(const struct service *service)
{
    return replica_applied(service->replica);
}

bool service_peek(struct service *service, struct excerpt excerpt, struct bytes *bytes)
{
    struct record record;
    if (excerpt.size == 0)
        *bytes = (struct bytes){0};
    else if (replica_peek(service->replica, excerpt.position, &record))
        *bytes = bytes_slice(record.body, excerpt.offset, excerpt.size);
    else
        return false;
    return true;
}

/* There, a record that took no effect could pass for one that did. The machine names nothing so
 * old, so it is as good as trimmed. */
static bool forgotten(const struct service_scan *scan, uint64_t position)
{
    return position <= scan->service->ledger.skipped.forgotten;
}

static void move_past(struct service_scan *scan, uint64_t position)
{
    scan->next = min_u64(position, scan->last) + 1;
    scan->ended |= scan->next > scan->last;
}

static void visit(struct service_scan *scan, const struct record *record)
{
    if (scan->ended || forgotten(scan, scan->next))
        return;
    CHECK(record->position == scan->next || (scan->skip_trimmed && record->position > scan->next));
    const bool effective = record->kind == RECORD_LEADER_DATA ||
                           (record->kind == RECORD_DATA &&
                            !skipped_contains(&scan->service->ledger.skipped, record->position));
    move_past(scan, record->position);
    if (effective && !scan->record(scan, record))
        scan->ended = true;
    if (record->kind == RECORD_LOST && scan->lost) {
        struct reader body = reader_of(record->body);
        scan->lost(scan, record->position, max_u64(take_varint(&body), record->position));
        scan->ended = true;
    }
}

static void finish(struct service_scan *scan, int status)
{
    list_remove(&scan->link);
    scan->done(scan, status);
}

static void go_on(struct service_scan *scan)
{
    struct service *service = scan->service;
    struct record record;
    size_t spent = 0;
    if (scan->last > service_applied(service)) { /* The node set damaged files aside meanwhile. */
        finish(scan, -EIO);
        return;
    }
    if (scan->skip_trimmed && !scan->ended && forgotten(scan, scan->next))
        move_past(scan, service->ledger.skipped.forgotten);
    while (!scan->ended && !forgotten(scan, scan->next)) {
        if (spent >= SLICE_BYTES) {
            timer_start(service->loop, &scan->timer, 0);
            return;
        }
        if (!replica_peek(service->replica, scan->next, &record)) {
            scan->read.first = scan->next;
            scan->read.last = scan->last;
            replica_read(service->replica, &scan->read);
            return;
        }
        spent += RECORD_COST_BYTES + record.body.size;
        visit(scan, &record);
    }
    finish(scan, scan->ended ? 0 : -ENOENT);
}

static void on_timer(struct timer *timer)
{
    go_on(CONTAINER_OF(timer, struct service_scan, timer));
}

static void on_record(struct replica_read *read, const struct record *record)
{
    visit(CONTAINER_OF(read, struct service_scan, read), record);
}

static void on_read(struct replica_read *read, int status)
{
    struct service_scan *scan = CONTAINER_OF(read, struct service_scan, read);
    if (status == -ENOENT && scan->skip_trimmed) {
        move_past(scan, scan->last);
        status = 0;
    }
    if (status < 0)
        finish(scan, status);
    else
        go_on(scan);
}

struct shared *service_scan_memory(const struct service_scan *scan, uint64_t position)
{
    return scan->read.job ? scan->read.memory
                          : replica_peek_memory(scan->service->replica, position);
}

void service_scan(struct service *service, struct service_scan *scan)
{
    CHECK(scan->first >= 1 && scan->first <= scan->last && scan->last <= service_applied(service));
    scan->service = service;
    scan->next = scan->first;
    scan->ended = false;
    scan->read.skip_trimmed = scan->skip_trimmed;
    scan->read.tags = scan->tags;
    scan->read.streaming = scan->first < scan->last;
    scan->read.record = on_record;
    scan->read.done = on_read;
    scan->timer.fire = on_timer;
    list_append(&service->scans, &scan->link);
    if (!service->stopped)
        timer_start(service->loop, &scan->timer, 0);
}

void service_scan_cancel(struct service_scan *scan)
{
    if (!list_linked(&scan->link))
        return;
    list_remove(&scan->link);
    timer_stop(scan->service->loop, &scan->timer);
    replica_read_cancel(&scan->read);
}
