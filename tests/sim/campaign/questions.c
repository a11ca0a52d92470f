/* Carries the workloads' records and questions, through a host's member or as an administrator. */
#include "tests/sim/campaign/workload_internal.h"

#include <errno.h>
#include <stdlib.h>

#include "log/client/admin.h"
#include "tests/sim/campaign/budgets.h"

struct errand {
    struct member_request request;
    struct admin *admin; /* Null for a member's. */
    struct list link;    /* Of an administrator's. */
    struct host *host;
    uint64_t rewinds, sequence;
    bool is_command, wants_page, removes;
    struct observation about;
    on_reply *replied;
};

static void conclude(struct errand *errand, const struct reply *reply)
{
    struct host *host = errand->host;
    struct trial *trial = host->trial;
    host->errands--;
    if (errand->replied && errand->rewinds == trial->workloads->rewinds &&
        judge_trusts(trial->judge, errand->admin ? 0 : host->id))
        errand->replied(trial, errand->about, reply);
    list_remove(&errand->link);
    free(errand);
}

static void check_room(const struct errand *errand, int status)
{
    if (status == -ENOSPC && errand->removes)
        trial_fail(errand->host->trial, "full disks: a removal was refused");
}

static void member_done(struct member_request *request, const struct member_answer *answer)
{
    struct errand *errand = CONTAINER_OF(request, struct errand, request);
    check_room(errand, answer->status);
    if (answer->status == -ESHUTDOWN || answer->status == -ESTALE || answer->status == -ENOSPC ||
        budgets_excuse(errand->host->trial, answer))
        errand->replied = NULL;
    conclude(errand,
             &(struct reply){answer->status, answer->added, answer->removed, answer->message.body,
                             answer->page, errand->host, errand->sequence});
}

static void admin_done(void *context, const struct error *outcome, struct bytes answer)
{
    struct errand *errand = context;
    struct reply reply = {
        .status = outcome ? outcome->code : 0, .body = answer, .host = errand->host};
    if (reply.status == 0 && errand->is_command) {
        struct reader counts = reader_of(answer);
        reply.added = take_varint(&counts);
        reply.removed = take_varint(&counts);
    } else if (reply.status == 0 && errand->wants_page) {
        CHECK(flow_take_page(answer, &reply.page));
    }
    if (reply.status == -EHOSTUNREACH || reply.status == -EAGAIN || reply.status == -ETIMEDOUT ||
        reply.status == -ENOLINK)
        errand->replied = NULL;
    conclude(errand, &reply);
}

static struct errand *errand_make(struct host *host, struct observation about, on_reply *replied)
{
    struct errand *errand = NEW(struct errand);
    *errand = (struct errand){.request.done = member_done,
                              .host = host,
                              .rewinds = host->trial->workloads->rewinds,
                              .about = about,
                              .replied = replied};
    errand->about.since = audit_last(host->trial->audit);
    return errand;
}

static void errand_launch(struct errand *errand, int status)
{
    if (status == 0) {
        errand->sequence = errand->request.sequence;
        errand->host->errands++;
        return;
    }
    check_room(errand, status);
    if (status != -EAGAIN && status != -ENOSPC && status != -ESHUTDOWN && status != -ESTALE)
        trial_fail(errand->host->trial, "a workload's request was refused with error %d", -status);
    free(errand);
}

/* It knows one node in some cases, so that it may come upon a leader that has been deposed. */
static void administer(struct errand *errand, struct buffer *body)
{
    struct host *host = errand->host;
    struct trial *trial = host->trial;
    const struct server *server = &trial->servers[pick(trial, trial->server_count)];
    const struct admin_options options = {
        .cluster = chance(trial, 50) ? server->address : buffer_text(&trial->cluster),
        .timeout = 2 * trial->plan.replica.election_timeout};
    const struct admin_request request = {.verb = errand->is_command ? ADMIN_COMMAND : ADMIN_QUERY,
                                          .body = buffer_bytes(body)};
    CHECK(admin_start(computer_loop(host->computer), &options, &request, admin_done, errand,
                      &errand->admin, NULL) == 0);
    buffer_free(body);
    list_append(&trial->workloads->errands[host->index], &errand->link);
    trial->tally->admin_queries += !errand->is_command;
    errand_launch(errand, 0);
}

void send_to_topics(struct host *host, const struct topics_record *record, struct observation about,
                    on_reply *replied)
{
    struct errand *errand = errand_make(host, about, replied);
    errand->removes = record->type == TOPICS_DELETE || record->type == TOPICS_CONFIGURE ||
                      record->type == TOPICS_UNSUBSCRIBE;
    if (record->type < TOPICS_APPEND) {
        errand_launch(errand, topics_send(host->member, NULL, record, &errand->request, NULL));
        return;
    }
    struct buffer command = {0};
    topics_put_head(&command, record);
    put_bytes(&command, record->body);
    errand->is_command = true;
    administer(errand, &command);
}

void send_to_flow(struct host *host, const struct flow_record *record, struct observation about,
                  on_reply *replied)
{
    struct errand *errand = errand_make(host, about, replied);
    errand->removes = record->type == FLOW_DELETE || record->type == FLOW_UNREMIND ||
                      record->type == FLOW_DROP_FAILED;
    errand_launch(errand, member_send(host->member, NULL, record, &errand->request, NULL));
}

void ask_topics(struct host *host, const struct topics_query *query, struct observation about,
                on_reply *replied)
{
    struct errand *errand = errand_make(host, about, replied);
    if (chance(host->trial, 50)) {
        errand_launch(errand, topics_ask(host->member, NULL, query, &errand->request, NULL));
        return;
    }
    struct buffer question = {0};
    topics_put_query(&question, query);
    administer(errand, &question);
}

void ask_flow(struct host *host, const struct flow_query *query, struct observation about,
              on_reply *replied)
{
    struct errand *errand = errand_make(host, about, replied);
    if (chance(host->trial, 30)) {
        errand_launch(errand, member_query(host->member, NULL, query, &errand->request, NULL));
        return;
    }
    struct buffer question = {0};
    flow_put_query(&question, query);
    errand->wants_page = true;
    administer(errand, &question);
}

void questions_abandon(struct host *host)
{
    LIST_EACH(link, &host->trial->workloads->errands[host->index]) {
        struct errand *errand = CONTAINER_OF(link, struct errand, link);
        admin_cancel(errand->admin);
        errand->replied = NULL;
        conclude(errand, NULL);
    }
}
