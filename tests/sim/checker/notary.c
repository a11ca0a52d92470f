#include "tests/sim/checker/notary.h"

#include <string.h>

#include "tests/sim/checker/internal.h"

enum fate { FATE_OPEN, FATE_COMMITTED, FATE_ABORTED };

struct deal {
    enum fate fate;
    uint64_t deadline;
    bool unmarked[NOTARY_PARTITIONS], written[NOTARY_PARTITIONS];
    uint64_t first[NOTARY_PARTITIONS]; /* Where the partition ended before it wrote there. */
    uint32_t staged[NOTARY_PARTITIONS];
};

struct entry {
    uint32_t event, partition;
    uint64_t offset;
    uint64_t batch; /* If it is the first of one. */
    size_t deal;    /* Counted from 1. It is 0 outside a transaction. */
    bool handled, succeeded;
};

struct model {
    struct {
        uint64_t holder; /* 0 if nobody may use it. */
        uint64_t timeout;
        size_t deal; /* The latest. */
    } ids[NOTARY_IDS];
    ARRAY(uint64_t) holders;
    ARRAY(struct deal) deals;
    ARRAY(struct entry) entries;
    uint64_t ends[NOTARY_PARTITIONS];
    uint32_t offsets[NOTARY_PARTITIONS];
    bool subscribed;
};

struct notary {
    struct model model;
    ARRAY(struct deed) history; /* What made the model. */
};

typedef int clause(struct model *model, const struct deed *deed, struct error *verdict);

static struct deal *latest_deal(const struct model *model, uint32_t id)
{
    return model->ids[id].deal ? &model->deals.at[model->ids[id].deal - 1] : NULL;
}

static struct deal *open_deal(const struct model *model, uint32_t id)
{
    struct deal *deal = latest_deal(model, id);
    return deal && deal->fate == FATE_OPEN ? deal : NULL;
}

static bool awaits_markers(const struct deal *deal)
{
    return deal && memchr(deal->unmarked, true, sizeof deal->unmarked);
}

static struct entry *entry_of(const struct model *model, uint32_t event)
{
    for (size_t i = model->entries.count; i-- > 0;)
        if (model->entries.at[i].event == event)
            return &model->entries.at[i];
    return NULL;
}

static enum fate fate_of(const struct model *model, const struct entry *entry)
{
    return entry->deal ? model->deals.at[entry->deal - 1].fate : FATE_COMMITTED;
}

static uint64_t stable_of(const struct model *model, uint32_t partition)
{
    uint64_t stable = model->ends[partition];
    for (uint32_t id = 0; id < NOTARY_IDS; id++) {
        const struct deal *deal = latest_deal(model, id);
        if (deal && deal->unmarked[partition] && deal->written[partition])
            stable = min_u64(stable, deal->first[partition]);
    }
    return stable;
}

/* ---- Who holds an id ---- */

static void dispossess(struct model *model, uint32_t id)
{
    struct deal *deal = open_deal(model, id);
    if (deal)
        deal->fate = FATE_ABORTED;
    model->ids[id].holder = 0;
}

/* One that has to wait for an earlier decision's markers has not taken the id yet. */
static int hear_claimed(struct model *model, const struct deed *deed, struct error *verdict)
{
    if (open_deal(model, deed->id))
        dispossess(model, deed->id);
    return 0;
}

static int hear_granted(struct model *model, const struct deed *deed, struct error *verdict)
{
    const bool repeat =
        deed->renewal && deed->holder == model->ids[deed->id].holder && !open_deal(model, deed->id);
    for (size_t i = 0; !repeat && i < model->holders.count; i++)
        if (model->holders.at[i] == deed->holder)
            return BREACH("T3: id %u was granted an epoch for the second time", deed->id);
    if (awaits_markers(latest_deal(model, deed->id)))
        return BREACH("T3: id %u was granted before its last transaction had ended", deed->id);
    dispossess(model, deed->id);
    APPEND(model->holders, deed->holder);
    model->ids[deed->id].holder = deed->holder;
    model->ids[deed->id].timeout = deed->timeout;
    return 0;
}

static int hear_recovered(struct model *model, const struct deed *deed, struct error *verdict)
{
    for (uint32_t id = 0; id < NOTARY_IDS; id++)
        dispossess(model, id);
    return 0;
}

/* ---- A transaction ---- */

static int hear_enlisted(struct model *model, const struct deed *deed, struct error *verdict)
{
    if (!open_deal(model, deed->id)) {
        if (awaits_markers(latest_deal(model, deed->id)))
            return BREACH("T1: id %u began a transaction before its last had ended", deed->id);
        APPEND(model->deals,
               (struct deal){.deadline = deed->steady + model->ids[deed->id].timeout});
        model->ids[deed->id].deal = model->deals.count;
    }
    open_deal(model, deed->id)->unmarked[deed->partition] = true;
    return 0;
}

static int hear_staged(struct model *model, const struct deed *deed, struct error *verdict)
{
    struct deal *deal = open_deal(model, deed->id);
    if (!deal)
        return BREACH("T1: id %u staged an offset outside a transaction", deed->id);
    deal->staged[deed->partition] = deed->value;
    return 0;
}

static int hear_decided(struct model *model, const struct deed *deed, struct error *verdict)
{
    struct deal *deal = latest_deal(model, deed->id);
    const enum fate fate = deed->commit ? FATE_COMMITTED : FATE_ABORTED;
    if (!deal || (deal->fate != FATE_OPEN && deal->fate != fate))
        return BREACH("T1: id %u was told of a decision that was not taken", deed->id);
    for (size_t i = 0; deal->fate == FATE_OPEN && deed->commit && i < NOTARY_PARTITIONS; i++)
        model->offsets[i] = deal->staged[i] ? deal->staged[i] : model->offsets[i];
    deal->fate = fate;
    return 0;
}

/* A batch is known by its sequence number, whatever events a producer has put in it this time. */
static bool is_resent(const struct model *model, const struct deed *deed)
{
    for (size_t i = 0; deed->batch && i < model->entries.count; i++) {
        const struct entry *entry = &model->entries.at[i];
        if (entry->batch == deed->batch && entry->partition == deed->partition &&
            entry->offset == deed->offset)
            return true;
    }
    return false;
}

static int hear_written(struct model *model, const struct deed *deed, struct error *verdict)
{
    const struct entry *old = entry_of(model, deed->event);
    if (old)
        return old->offset == deed->offset ? 0 : BREACH("T1: event %u is there twice", deed->event);
    if (is_resent(model, deed))
        return 0;
    if (deed->offset < model->ends[deed->partition])
        return BREACH("T1: event %u was given an offset that is taken", deed->event);
    struct deal *deal = deed->holder ? open_deal(model, deed->id) : NULL;
    if (deed->holder && (!deal || !deal->unmarked[deed->partition]))
        return BREACH("T1: event %u was written outside its transaction", deed->event);
    if (deal && !deal->written[deed->partition]) {
        deal->written[deed->partition] = true;
        deal->first[deed->partition] = model->ends[deed->partition];
    }
    for (uint32_t i = 0; i < deed->count; i++)
        APPEND(model->entries, (struct entry){deed->event + i, deed->partition, deed->offset + i,
                                              .batch = i ? 0 : deed->batch,
                                              .deal = deal ? model->ids[deed->id].deal : 0});
    model->ends[deed->partition] = deed->offset + deed->count;
    return 0;
}

/* A timeout has no record of its own, so its first marker is the first that is heard of it. */
static int hear_marked(struct model *model, const struct deed *deed, struct error *verdict)
{
    struct deal *deal = latest_deal(model, deed->id);
    if (deal && deal->fate == FATE_OPEN && deed->steady >= deal->deadline)
        dispossess(model, deed->id);
    if (!deal || !deal->unmarked[deed->partition] ||
        deal->fate != (deed->commit ? FATE_COMMITTED : FATE_ABORTED))
        return BREACH("T1: the marker at %u/%" PRIu64 " follows from no decision", deed->partition,
                      deed->offset);
    deal->unmarked[deed->partition] = false;
    model->ends[deed->partition] = deed->offset + 1;
    return 0;
}

/* ---- What others see ---- */

static int hear_subscribed(struct model *model, const struct deed *deed, struct error *verdict)
{
    model->subscribed = true;
    return 0;
}

static int check_visible(const struct model *model, uint32_t event, struct error *verdict)
{
    const struct entry *entry = entry_of(model, event);
    if (!entry || fate_of(model, entry) != FATE_COMMITTED)
        return BREACH("T2: event %u shows, and has not committed", event);
    if (entry->offset >= stable_of(model, entry->partition))
        return BREACH("T2: event %u shows ahead of an open transaction", event);
    return 0;
}

static int hear_handled(struct model *model, const struct deed *deed, struct error *verdict)
{
    if (check_visible(model, deed->event, verdict) < 0)
        return -EPROTO;
    struct entry *entry = entry_of(model, deed->event);
    if (entry->succeeded)
        return BREACH("T2: the subscriber got event %u twice", deed->event);
    entry->handled = true;
    entry->succeeded = !deed->failed;
    return 0;
}

static int check_shown(struct model *model, const struct deed *deed, struct error *verdict)
{
    if (deed->offset != stable_of(model, deed->partition))
        return BREACH("T2: partition %u is stable up to %" PRIu64 ", and should be to %" PRIu64,
                      deed->partition, deed->offset, stable_of(model, deed->partition));
    if (deed->value != model->offsets[deed->partition])
        return BREACH("T1: the group is at %u in partition %u, and committed %u", deed->value,
                      deed->partition, model->offsets[deed->partition]);
    return 0;
}

static int check_passage(struct model *model, const struct deed *deed, struct error *verdict)
{
    if (deed->event && check_visible(model, deed->event, verdict) < 0)
        return -EPROTO;
    for (size_t i = 0; i < model->entries.count; i++) {
        const struct entry *entry = &model->entries.at[i];
        const bool here = entry->partition == deed->partition;
        if (entry->event == deed->event && (!here || entry->offset + 1 != deed->end))
            return BREACH("T2: event %u shows in the wrong place", entry->event);
        if (entry->event != deed->event && here && entry->offset >= deed->offset &&
            entry->offset < deed->end && fate_of(model, entry) != FATE_ABORTED)
            return BREACH("T2: a reader was taken past event %u", entry->event);
    }
    return 0;
}

/* ---- The interface ---- */

static int hear(struct model *model, const struct deed *deed, struct error *verdict)
{
    static clause *const clauses[] = {
        [DEED_CLAIMED] = hear_claimed,       [DEED_GRANTED] = hear_granted,
        [DEED_ENLISTED] = hear_enlisted,     [DEED_STAGED] = hear_staged,
        [DEED_DECIDED] = hear_decided,       [DEED_WRITTEN] = hear_written,
        [DEED_MARKED] = hear_marked,         [DEED_RECOVERED] = hear_recovered,
        [DEED_SUBSCRIBED] = hear_subscribed, [DEED_HANDLED] = hear_handled,
        [DEED_SHOWN] = check_shown,          [DEED_READ] = check_passage,
    };
    if (deed->holder && deed->kind != DEED_GRANTED && deed->holder != model->ids[deed->id].holder)
        return BREACH("T3: a producer that no longer holds id %u was heard", deed->id);
    return clauses[deed->kind](model, deed, verdict);
}

static void model_clear(struct model *model)
{
    free(model->holders.at);
    free(model->deals.at);
    free(model->entries.at);
    *model = (struct model){0};
}

struct notary *notary_open(void)
{
    return NEW(struct notary);
}

void notary_close(struct notary *notary)
{
    model_clear(&notary->model);
    free(notary->history.at);
    free(notary);
}

int notary_hear(struct notary *notary, const struct deed *deed, struct error *verdict)
{
    const int status = hear(&notary->model, deed, verdict);
    if (status == 0 && deed->kind < DEED_SHOWN)
        APPEND(notary->history, *deed);
    return status;
}

void notary_rewind(struct notary *notary, uint64_t position)
{
    while (notary->history.count &&
           notary->history.at[notary->history.count - 1].position >= position)
        notary->history.count--;
    model_clear(&notary->model);
    for (size_t i = 0; i < notary->history.count; i++)
        CHECK(hear(&notary->model, &notary->history.at[i], NULL) == 0);
}

int notary_finished(const struct notary *notary, struct error *verdict)
{
    const struct model *model = &notary->model;
    for (uint32_t id = 0; id < NOTARY_IDS; id++)
        if (awaits_markers(latest_deal(model, id)))
            return BREACH("T4: the transaction of id %u has not ended", id);
    for (size_t i = 0; model->subscribed && i < model->entries.count; i++) {
        const struct entry *entry = &model->entries.at[i];
        if (!entry->handled && fate_of(model, entry) == FATE_COMMITTED)
            return BREACH("T2: the subscriber never got event %u", entry->event);
    }
    return 0;
}
