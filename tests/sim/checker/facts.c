#include "tests/sim/checker/judge.h"

#include <inttypes.h>
#include <stdio.h>

const char *fact_format(const struct fact *fact, char text[FACT_TEXT_MAX])
{
    static const char *const kinds[] = {
        [FACT_JOINED] = "joined",
        [FACT_REWOUND] = "is misled",
        [FACT_GONE] = "is gone",
        [FACT_CALLED] = "called",
        [FACT_TOLD] = "told",
        [FACT_REMINDED] = "set a reminder for",
        [FACT_RETURNED] = "returned",
        [FACT_TAIL_CALLED] = "tail-called",
        [FACT_WROTE] = "wrote",
        [FACT_LACKED] = "lacked the method of",
        [FACT_INTERRUPTED] = "interrupted",
        [FACT_REISSUED] = "retried the failed",
        [FACT_DISCARDED] = "dropped the failed",
        [FACT_STARTED] = "starts",
        [FACT_DEACTIVATING] = "deactivates",
        [FACT_ANSWERED] = "has the result of",
        [FACT_WITHDRAWN] = "hears the withdrawal of",
        [FACT_TELL_DONE] = "has told",
        [FACT_WRITING] = "writes",
        [FACT_WRITE_DONE] = "has written",
        [FACT_REFUSED] = "finds no room for",
        [FACT_READING] = "reads",
        [FACT_READ] = "has read",
    };
    const struct {
        const char *name;
        uint64_t number;
    } fields[] = {
        {"call", fact->call},       {"step", fact->step},   {"run", fact->run},
        {"attempt", fact->attempt}, {"actor", fact->actor}, {"read", fact->read},
        {"value", fact->value},     {"at", fact->position},
    };
    int size =
        snprintf(text, FACT_TEXT_MAX, "member %" PRIu64 " %s", fact->member, kinds[fact->kind]);
    for (size_t i = 0; i < COUNT_OF(fields) && size < FACT_TEXT_MAX; i++)
        if (fields[i].number)
            size += snprintf(text + size, FACT_TEXT_MAX - (size_t)size, " %s %" PRIu64,
                             fields[i].name, fields[i].number);
    return text;
}
