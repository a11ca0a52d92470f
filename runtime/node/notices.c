#include "runtime/node/notices.h"

#include "engine/base/report.h"

#define PERIOD (10 * SECOND)

enum { LINES_PER_PERIOD = 20 }; /* Of each kind. */

static const struct {
    enum report_level level;
    const char *summary;
} kinds[FLOW_NOTICES] = {
    [FLOW_NOTICE_DECLINED] = {REPORT_WARNING, "began to wait for a host that has their method; "
                                              "see `keel requests list`"},
    [FLOW_NOTICE_FAILED] = {REPORT_WARNING, "have failed; see `keel failed list`"},
    [FLOW_NOTICE_LOST] = {REPORT_ERROR, "were dropped unhandled from the failed list"},
};

static void end_period(struct timer *timer)
{
    struct notices *notices = CONTAINER_OF(timer, struct notices, period);
    for (size_t kind = 0; kind < FLOW_NOTICES; kind++) {
        if (notices->counts[kind] > LINES_PER_PERIOD)
            report(kinds[kind].level, "further requests (%ju) %s",
                   (uintmax_t)(notices->counts[kind] - LINES_PER_PERIOD), kinds[kind].summary);
        notices->counts[kind] = 0;
    }
}

static void notice(struct flow_observer *observer, enum flow_notice kind, struct bytes sentence)
{
    struct notices *notices = CONTAINER_OF(observer, struct notices, observer);
    if (++notices->counts[kind] <= LINES_PER_PERIOD)
        report(kinds[kind].level, "%.*s", BYTES_ARGS(sentence));
    if (!timer_running(&notices->period))
        timer_start(notices->loop, &notices->period, loop_now(notices->loop) + PERIOD);
}

void notices_start(struct notices *notices, struct loop *loop, struct flow *flow)
{
    notices->observer.notice = notice;
    notices->loop = loop;
    notices->period.fire = end_period;
    flow_observe(flow, &notices->observer);
}

void notices_stop(struct notices *notices)
{
    if (!timer_running(&notices->period))
        return;
    timer_stop(notices->loop, &notices->period);
    end_period(&notices->period);
}
