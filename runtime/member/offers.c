/* What a member tells the flow of its application: what that can run, and when it has gone. These
 * records ask for no admission: they must keep their order among its declines and results, and
 * there are only as many as its owner has news. */
#include <errno.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "runtime/member/instances.h"

static void offers_done(struct member_request *request, const struct member_answer *answer)
{
    if (answer->status == -ENOBUFS)
        report(REPORT_ERROR,
               "the cluster refused some of this host's types, which get no work until it "
               "restarts: %.*s",
               BYTES_ARGS(answer->message.body));
    free(request);
}

static int send_offers(struct member *member, enum flow_record_type type, struct bytes offers,
                       struct error *error)
{
    const struct flow_record record = {
        .type = type, .flags = FLOW_WANTS_ANSWER, .message.body = offers};
    if (member->phase == MEMBER_JOINING)
        return fail(error, -EAGAIN, "this process has not joined yet");
    if (!serving(member))
        return member_gone(member, error);
    const int status = member_check(member, &record, error);
    if (status < 0)
        return status;
    struct member_request *request = NEW(struct member_request);
    request->done = offers_done;
    requests_put(member, &record, request);
    return 0;
}

int member_offer(struct member *member, struct bytes offers, struct error *error)
{
    return send_offers(member, FLOW_OFFER, offers, error);
}

int member_withdraw(struct member *member, struct bytes offers, struct error *error)
{
    return send_offers(member, FLOW_WITHDRAW, offers, error);
}

void member_withdraw_all(struct member *member)
{
    if (serving(member))
        requests_put(member, &(struct flow_record){.type = FLOW_WITHDRAW, .flags = FLOW_ALL}, NULL);
}

void member_restarted(struct member *member)
{
    if (!serving(member))
        return;
    for (struct instance *at = NULL; (at = member_next_instance(member, at));)
        at->active = false;
    instances_retire_all(member);
    requests_put(member, &(struct flow_record){.type = FLOW_RESTARTED}, NULL);
}
