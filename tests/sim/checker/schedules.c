/* Periodic reminders. The log shows when a firing has ended, which bounds when it was issued. */
#include "tests/sim/checker/internal.h"

int hear_unremind(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    for (size_t i = 0; i < model->schedules.count; i++)
        model->schedules.at[i].ended |= model->schedules.at[i].reminder == seen->reminder;
    return 0;
}

int hear_remind(struct oracle_model *model, const struct observation *seen, struct error *verdict)
{
    hear_unremind(model, seen, verdict);
    APPEND(model->schedules, (struct schedule){.name = seen->value,
                                               .reminder = seen->reminder,
                                               .first_due = model->elapsed + seen->delay,
                                               .period = seen->period});
    return 0;
}

/* A firing is issued after the one before it has ended, and the next beat lies after that. So a
 * whole period separates the end of one firing from the third after it. */
static int check_firing(struct schedule *schedule, uint64_t now, struct error *verdict)
{
    uint64_t *third_last = &schedule->latest[schedule->firings % COUNT_OF(schedule->latest)];
    if (schedule->fired_since_end)
        return BREACH("reminders: setting %u fires after it was cancelled", schedule->name);
    if (now < schedule->first_due + schedule->firings * schedule->period)
        return BREACH("reminders: setting %u fires early", schedule->name);
    if (schedule->firings >= COUNT_OF(schedule->latest) && now < *third_last + schedule->period)
        return BREACH("reminders: setting %u makes up for the periods that it missed",
                      schedule->name);
    schedule->fired_since_end = schedule->ended;
    schedule->firings++;
    *third_last = now;
    return 0;
}

static struct schedule *find_schedule(const struct oracle_model *model, uint32_t name)
{
    for (size_t i = 0; i < model->schedules.count; i++)
        if (model->schedules.at[i].name == name)
            return &model->schedules.at[i];
    return NULL;
}

int hear_firing_handled(struct oracle_model *model, const struct observation *seen,
                        struct error *verdict)
{
    struct schedule *schedule = find_schedule(model, seen->value);
    if (!schedule)
        return BREACH("reminders: setting %u fires, and is not in the log", seen->value);
    schedule->listed += seen->failed && model->upgraded_at;
    return check_firing(schedule, model->elapsed, verdict);
}

int hear_firing_taken(struct oracle_model *model, const struct observation *seen,
                      struct error *verdict)
{
    struct schedule *schedule = find_schedule(model, seen->value);
    if (!take_failure(model, seen->failure))
        return 0;
    if (!schedule || !schedule->listed)
        return BREACH("failed list: setting %u is there, and no firing has failed", seen->value);
    schedule->listed--;
    return 0;
}

int schedules_ended(const struct oracle_model *model, struct error *verdict)
{
    for (size_t i = 0; i < model->schedules.count; i++) {
        const struct schedule *schedule = &model->schedules.at[i];
        if (schedule->listed)
            return BREACH("failed list: a firing of setting %u is not there", schedule->name);
        if (!schedule->ended)
            return BREACH("reminders: setting %u has stopped firing", schedule->name);
    }
    return 0;
}
