/* Judges what the replicas apply. The first to apply a position fixes its record for good, and all
 * others, and the same one after a restart, must find that record there. Whether a record takes
 * effect is worked out here afresh, from the rule for epochs, and compared with the replica's word.
 *
 * An acknowledged record has been applied somewhere, so its loss shows as another record at its
 * position: the next leader's first, at the latest. */
#ifndef KEEL_TESTS_SIM_CHECKER_AUDIT_H
#define KEEL_TESTS_SIM_CHECKER_AUDIT_H

#include "engine/error.h"
#include "log/format/record.h"

struct audit;

enum audit_news {
    AUDIT_KNOWN,
    AUDIT_NEXT,    /* Nobody has applied this position before. */
    AUDIT_REWOUND, /* Only after audit_allow_loss(): it replaces this position and all later. */
};

struct audit *audit_open(void);
void audit_close(struct audit *audit);

/* Returns an enum audit_news, or fails with -EPROTO. */
int audit_apply(struct audit *audit, const struct record *record, bool effective,
                struct error *verdict);

/* Fails with -EPROTO if another node has led in this term. */
int audit_lead(struct audit *audit, uint32_t node, uint64_t term, struct error *verdict);

/* A majority has lost unsynced writes, which a cluster in replicated mode may not survive whole. A
 * tail may then go, provided that a RECORD_RECOVERY follows. Records that an earlier leader took
 * and never committed may come between the two. */
void audit_allow_loss(struct audit *audit);

/* Fails with -EPROTO if that RECORD_RECOVERY is still missing. */
int audit_finished(const struct audit *audit, struct error *verdict);

uint64_t audit_last(const struct audit *audit);

#endif
