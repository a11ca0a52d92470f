#include "runtime/node/console/page.h"

#include <inttypes.h>

#include "engine/base/quantity.h"
#include "engine/base/text.h"
#include "engine/base/utf8.h"

enum { ROWS_SHOWN = 50, NAME_BYTES_SHOWN = 120, SENTENCE_BYTES_SHOWN = 2000 };

static const char head[] =
    "<!doctype html><html lang=en><meta charset=utf-8><title>Keel</title>"
    "<meta name=viewport content='width=device-width,initial-scale=1'>"
    "<meta http-equiv=refresh content=5><link rel=icon href=data:,><style>"
    ":root{color-scheme:light dark;--line:#8884}"
    "body{font:15px/1.45 system-ui,sans-serif;max-width:72rem;margin:2rem auto;padding:0 1rem}"
    "h1{margin:0}h2{font-size:1.1rem;margin:2rem 0 .4rem}small,dt,th{opacity:.7;font-weight:400}"
    "dl{display:flex;flex-wrap:wrap;gap:.6rem}dd{margin:0;font-size:1.4rem}"
    "dl div{border:1px solid var(--line);border-radius:6px;padding:.5rem 1rem;min-width:6rem}"
    "table{border-collapse:collapse;width:100%;font-variant-numeric:tabular-nums}"
    "th,td{text-align:left;padding:.25rem .8rem .25rem 0;border-bottom:1px solid var(--line);"
    "overflow-wrap:anywhere}tr:target{background:#fc03}"
    ".alarm{border-left:4px solid #d33;background:#d332;padding:.5rem 1rem}</style>\n";

/* The only way by which anybody's text enters the page. */
static void put_escaped(struct buffer *out, struct bytes text, size_t bytes_max)
{
    struct buffer printable = {0};
    put_printable(&printable, bytes_of(text.data, min_u64(text.size, bytes_max)));
    for (size_t i = 0; i < printable.size; i++) {
        if (strchr("&<>\"'", printable.data[i]))
            buffer_printf(out, "&#%d;", printable.data[i]);
        else
            put_u8(out, printable.data[i]);
    }
    put_text(out, text.size > bytes_max ? "&hellip;" : "");
    buffer_free(&printable);
}

static void put_cell(struct buffer *out, struct bytes text)
{
    put_text(out, "<td>");
    put_escaped(out, text, NAME_BYTES_SHOWN);
}

/* Where 0 means none, the cell stays empty. */
static void put_id_cell(struct buffer *out, uint64_t id)
{
    buffer_printf(out, "<td>%s", id ? number_text(id).text : "");
}

static void put_request_link(struct buffer *out, uint64_t request)
{
    if (request)
        buffer_printf(out, " <a href='#request-%" PRIu64 "'>%" PRIu64 "</a>", request, request);
}

static void put_target_cell(struct buffer *out, const struct flow_target *target)
{
    put_cell(out, target->type);
    put_text(out, target->kind == FLOW_ACTOR ? " / " : " <small>service</small>");
    if (target->kind == FLOW_ACTOR)
        put_escaped(out, target->id, NAME_BYTES_SHOWN);
}

static void put_alarm(struct buffer *out, struct bytes sentence)
{
    put_text(out, "<p class=alarm role=alert>");
    put_escaped(out, sentence, SENTENCE_BYTES_SHOWN);
    put_text(out, "</p>\n");
}

/* Each of these puts the next row, or returns false if there is none. */

static bool put_deadlock(struct buffer *out, struct reader *rows)
{
    struct flow_pair row;
    if (!flow_take_pair(rows, &row))
        return false;
    put_alarm(out, row.value);
    return true;
}

static bool put_member(struct buffer *out, struct reader *rows)
{
    struct flow_member_row row;
    if (!flow_take_member_row(rows, &row))
        return false;
    buffer_printf(out, "<tr><td>%" PRIu64, row.member);
    put_cell(out, row.greeting.application);
    put_cell(out, row.greeting.name);
    put_text(out, row.draining ? " <small>draining</small><td>" : "<td>");
    struct reader offers = reader_of(row.greeting.offers);
    struct flow_target offer;
    for (int count = 0; count < ROWS_SHOWN && flow_take_offer(&offers, &offer); count++) {
        put_text(out, count ? ", " : "");
        put_escaped(out, offer.type, NAME_BYTES_SHOWN);
    }
    buffer_printf(out, "<td>%" PRIu64 "<td>%" PRIu64 "<td>%" PRIu64 "\n", row.actors, row.running,
                  row.sent);
    return true;
}

static bool put_actor(struct buffer *out, struct reader *rows)
{
    struct flow_actor_row row;
    if (!flow_take_actor_row(rows, &row))
        return false;
    put_text(out, "<tr>");
    put_cell(out, row.application);
    put_target_cell(out, &row.target);
    put_id_cell(out, row.host);
    put_text(out, "<td>");
    put_request_link(out, row.holder);
    buffer_printf(out, "<td>%" PRIu64 "<td>%" PRIu64 "<td>%" PRIu64 "\n", row.queued, row.keys,
                  row.reminders);
    return true;
}

static const char *describe_wait(const struct flow_request_row *row)
{
    switch (row->wait) {
    case FLOW_WAIT_METHOD:
        return row->waits_for ? "its nested call" : "its method, which is running";
    case FLOW_WAIT_LOCK:
        return "the lock, behind";
    case FLOW_WAIT_HOST:
        return "a host of its type";
    case FLOW_WAIT_NESTED:
        return "an earlier attempt's call";
    case FLOW_WAIT_BACKOFF:
        return "its next retry";
    case FLOW_WAIT_KEY:
        return "the first use of its key,";
    case FLOW_WAIT_ROOM:
        return "room on a host";
    case FLOW_WAIT_DECLINED:
        return "a host that has its method";
    }
    UNREACHABLE();
}

static bool put_request(struct buffer *out, struct reader *rows)
{
    struct flow_request_row row;
    if (!flow_take_request_row(rows, &row))
        return false;
    buffer_printf(out, "<tr id='request-%" PRIu64 "'><td>%" PRIu64 "<td>", row.request,
                  row.request);
    put_request_link(out, row.parent);
    put_cell(out, row.application);
    put_target_cell(out, &row.target);
    put_cell(out, row.method);
    put_id_cell(out, row.host);
    buffer_printf(out, "<td>%" PRIu64 "<td>%s<td>%s", row.attempts, duration_text(row.age).text,
                  describe_wait(&row));
    put_request_link(out, row.waits_for);
    put_u8(out, '\n');
    return true;
}

static bool put_failure(struct buffer *out, struct reader *rows)
{
    struct flow_failure_row row;
    if (!flow_take_failure_row(rows, &row))
        return false;
    buffer_printf(out, "<tr><td>%" PRIu64, row.number);
    put_cell(out, row.application);
    put_target_cell(out, &row.target);
    put_cell(out, flow_step_name(row.action, row.method));
    buffer_printf(out, "<td>%s<td>%" PRIu64, flow_origin_name(row.origin), row.attempts);
    if (row.error.size && !row.error.data[0]) /* Its hole is not filled. */
        buffer_printf(out, "<td><small>see keel failed show %" PRIu64 "</small>", row.number);
    else
        put_cell(out, flow_failure_text(&row));
    put_u8(out, '\n');
    return true;
}

/* The page does not wait for the disk, so it has only what is in the log's recent tail. */
static void fill_holes(struct node *node, struct flow_answer *answer)
{
    for (size_t i = 0; i < answer->hole_count; i++) {
        struct bytes bytes;
        if (service_peek(node_service(node), answer->holes[i].excerpt, &bytes))
            bytes_copy(answer->page.data + answer->holes[i].offset, bytes);
    }
}

static void put_rows(struct buffer *out, struct node *node, enum flow_query_type type,
                     bool (*put_row)(struct buffer *out, struct reader *rows))
{
    struct flow_answer answer = {0};
    struct flow_page page;
    const struct flow_query query = {.type = type, .flags = FLOW_KEYS_ONLY, .limit = ROWS_SHOWN};
    CHECK(node_inspect(node, &query, &answer, NULL) == 0);
    fill_holes(node, &answer);
    CHECK(flow_take_page(buffer_bytes(&answer.page), &page));
    while (put_row(out, &page.rows))
        continue;
    flow_answer_free(&answer);
}

/* `headings` has a bar between columns. */
static void begin_table(struct buffer *out, const char *id, const char *title, uint64_t count,
                        const char *headings)
{
    buffer_printf(out, "<h2>%s <small>", title);
    if (count > ROWS_SHOWN)
        buffer_printf(out, "%d of ", ROWS_SHOWN);
    buffer_printf(out, "%" PRIu64 "</small></h2><table id=%s><thead><tr>", count, id);
    for (struct bytes rest = bytes_of_text(headings); rest.size;) {
        put_text(out, "<th>");
        put_bytes(out, bytes_cut(&rest, '|'));
    }
    put_text(out, "<tbody>\n");
}

static void put_nodes(struct buffer *out, const struct service_status *status)
{
    const struct replica_status *replica = &status->replica;
    begin_table(out, "nodes", "Nodes", replica->node_count,
                "Node|Address|Role|State|Records behind");
    for (size_t i = 0; i < replica->node_count; i++) {
        buffer_printf(out, "<tr><td>%" PRIu32, replica->nodes[i].node.id);
        put_cell(out, bytes_of_text(replica->nodes[i].node.address));
        buffer_printf(out, "<td>%s<td>%s<td>%s\n", status_role(status, i), status_health(status, i),
                      status->leading ? number_text(status_lag(status, i)).text
                                      : "<small>ask the leader</small>");
    }
    put_text(out, "</table>");
}

static void put_summary(struct buffer *out, const struct service_status *status,
                        const struct flow_stats *stats)
{
    const struct replica_status *replica = &status->replica;
    buffer_printf(out,
                  "<h1>Keel <small>node %" PRIu32 " of cluster %016" PRIx64 "</small></h1><dl>",
                  replica->id, replica->cluster);
    const struct {
        const char *name;
        struct quantity_text value;
    } tiles[] = {
        {"Term", number_text(status->term)},
        {"Epoch", number_text(status->epoch)},
        {"Committed", number_text(replica->committed)},
        {"On disk", size_text(replica->disk_bytes)},
        {"Running", number_text(stats->running)},
        {"Retries", number_text(stats->retries)},
        {"Failed", number_text(stats->failed)},
        {"Reminders", number_text(stats->reminders)},
    };
    for (size_t i = 0; i < COUNT_OF(tiles); i++)
        buffer_printf(out, "<div><dt>%s<dd>%s</div>", tiles[i].name, tiles[i].value.text);
    put_text(out, "</dl>\n");

    if (!status->leader)
        put_alarm(out, BYTES("This node knows of no leader, so this page may be out of date."));
    if (*replica->trouble)
        put_alarm(out, bytes_of_text(replica->trouble));
    if (status->disk_full)
        put_alarm(out, BYTES("The disks are full: new work is refused until there is space."));
    for (size_t i = 0; i < replica->node_count && !status->disk_full; i++)
        if (replica->nodes[i].disk_full && replica->nodes[i].node.id != replica->id) {
            put_alarm(out, BYTES("A node's disk is full, and the others go on without it."));
            break;
        }
}

void page_write(struct buffer *out, struct node *node)
{
    struct service_status status;
    service_status(node_service(node), &status);
    const struct flow_stats stats = flow_stats(node_flow(node));
    put_text(out, head);
    put_summary(out, &status, &stats);
    put_rows(out, node, FLOW_QUERY_DEADLOCKS, put_deadlock);
    put_nodes(out, &status);
    service_status_free(&status);

    begin_table(out, "members", "Members", stats.members,
                "Member|Application|Name|Hosts|Actors|Running|Waiting calls");
    put_rows(out, node, FLOW_QUERY_MEMBERS, put_member);
    put_text(out, "</table>");
    begin_table(out, "requests", "Unfinished requests, oldest first", stats.requests,
                "Request|Caller|Application|Target|Method|Member|Attempts|Age|Waits for");
    put_rows(out, node, FLOW_QUERY_REQUESTS, put_request);
    put_text(out, "</table>");
    begin_table(out, "failed", "Failed requests", stats.failed,
                "Failure|Application|Target|Method|Origin|Attempts|Error");
    put_rows(out, node, FLOW_QUERY_FAILURES, put_failure);
    put_text(out, "</table>");
    begin_table(out, "actors", "Actors", stats.actors,
                "Application|Actor|Member|Lock held by|Queued|Keys|Reminders");
    put_rows(out, node, FLOW_QUERY_ACTORS, put_actor);
    put_text(out, "</table></html>\n");
}
