/* Judges what the replicas apply. The first to apply a position fixes its record for good, and all
 * others, and the same one after a restart, must find that record there. Whether a record takes
 * effect is worked out here afresh, from the rule for epochs, and compared with the replica's word.
 *
 * An acknowledged record has been applied somewhere, so its loss shows as another record at its
 * position: the next leader's first, at the latest. */
#ifndef KEEL_TESTS_SIM_CHECKER_AUDIT_H
#define KEEL_TESTS_SIM_CHECKER_AUDIT_H

#include "engine/base/error.h"
#include "log/format/record.h"

struct audit;

enum audit_news {
    AUDIT_KNOWN,
    AUDIT_NEXT,    /* Nobody has applied this position before. */
    AUDIT_REWOUND, /* Only where a loss is allowed: it replaces this position and all later. */
};

struct audit *audit_open(void);
void audit_close(struct audit *audit);

/* Returns an enum audit_news, or fails with -EPROTO. */
int audit_apply(struct audit *audit, const struct record *record, bool effective,
                struct error *verdict);

/* A replica's digest after a record that audit_apply() has just taken from it. Fails with -EPROTO
 * if any replica had another there. */
int audit_digest(struct audit *audit, uint64_t position, uint64_t digest, struct error *verdict);

/* Fails with -EPROTO if another node has led in this term. */
int audit_lead(struct audit *audit, uint32_t node, uint64_t term, struct error *verdict);

/* A majority has lost unsynced writes, which a cluster in replicated mode may not survive whole. A
 * tail may then go, provided that a RECORD_RECOVERY follows. Records that an earlier leader took
 * and never committed may come between the two, and their epochs may repeat those of the lost tail.
 */
void audit_allow_loss(struct audit *audit);

/* A restore or a salvage founds another cluster on this log. What follows `kept` may go, once, and
 * a RECORD_RECOVERY has to follow in any case. */
void audit_refound(struct audit *audit, uint64_t kept);

/* A process has been told that it is this member. Fails with -EPROTO if another one ever was. */
int audit_admit(struct audit *audit, uint64_t member, struct error *verdict);

/* Fails with -EPROTO if that RECORD_RECOVERY is still missing. */
int audit_finished(const struct audit *audit, struct error *verdict);

uint64_t audit_last(const struct audit *audit);

/* The cluster's version once the record at this position is applied. */
uint32_t audit_version(const struct audit *audit, uint64_t position);

/* The latest wall time that any record had, lost ones too. */
uint64_t audit_latest_wall(const struct audit *audit);

#endif
