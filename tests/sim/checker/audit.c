#include "tests/sim/checker/audit.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#include "engine/base/reader.h"
#include "engine/base/table.h"
#include "log/format/version.h"

#define BREACH(...) fail(verdict, -EPROTO, __VA_ARGS__)

struct line {
    uint64_t hash;
    enum record_kind kind;
    uint64_t member;
    uint64_t steady;
    uint32_t version;
    bool effective;
    bool digested;
    uint64_t digest;
};

struct account {
    uint64_t member, sequence;
};

struct reign {
    uint64_t term;
    uint32_t node;
};

struct audit {
    struct line *lines;
    size_t line_count, line_capacity;
    struct account *accounts; /* Of the live members. */
    size_t account_count, account_capacity;
    struct reign *reigns;
    size_t reign_count, reign_capacity;
    uint64_t *admitted;
    size_t admitted_count, admitted_capacity;
    uint64_t newest_member, latest_wall; /* In any history, lost ones too. */
    uint64_t kept;                       /* By a restore or a salvage under way, or NEVER. */
    bool loss_allowed, recovery_due;
};

struct audit *audit_open(void)
{
    struct audit *audit = NEW(struct audit);
    audit->kept = NEVER;
    return audit;
}

void audit_close(struct audit *audit)
{
    free(audit->lines);
    free(audit->accounts);
    free(audit->reigns);
    free(audit->admitted);
    free(audit);
}

static struct account *find_account(const struct audit *audit, uint64_t member)
{
    for (size_t i = 0; i < audit->account_count; i++)
        if (audit->accounts[i].member == member)
            return &audit->accounts[i];
    return NULL;
}

static bool is_numbered(const struct line *line)
{
    return line->member && (line->kind == RECORD_DATA || line->kind == RECORD_BARRIER ||
                            line->kind == RECORD_LEAVE);
}

static void book(struct audit *audit, const struct line *line)
{
    struct account *account = find_account(audit, line->member);
    if (line->kind == RECORD_RECOVERY)
        audit->account_count = 0;
    if (!line->effective)
        return;
    if (line->kind == RECORD_JOIN) {
        audit->accounts = must_grow(audit->accounts, &audit->account_capacity,
                                    audit->account_count + 1, sizeof *account);
        audit->accounts[audit->account_count++] = (struct account){.member = line->member};
    } else if (account && (line->kind == RECORD_LEAVE || line->kind == RECORD_EVICT)) {
        *account = audit->accounts[--audit->account_count];
    } else if (account && is_numbered(line)) {
        account->sequence++;
    }
}

static int check_effect(const struct audit *audit, const struct line *line,
                        const struct record *record, struct error *verdict)
{
    if (line->kind == RECORD_JOIN && line->effective && line->member <= audit->newest_member &&
        !audit->recovery_due)
        return BREACH("epochs: member %" PRIu64 " joins after member %" PRIu64, line->member,
                      audit->newest_member);
    if (!is_numbered(line))
        return 0;
    const struct account *account = find_account(audit, line->member);
    if (!account && line->effective)
        return BREACH("G7: record %" PRIu64 " of the fenced member %" PRIu64 " took effect",
                      record->position, line->member);
    if (account && line->effective != (record->sequence == account->sequence + 1))
        return BREACH("epochs: number %" PRIu64 " of member %" PRIu64 " %s after number %" PRIu64,
                      record->sequence, line->member,
                      line->effective ? "took effect" : "was skipped", account->sequence);
    return 0;
}

static void rewind_to(struct audit *audit, uint64_t position)
{
    /* Founding may be repeated, at the cost of nothing but the first leader's term and version. */
    const bool versioned = audit->line_count > 1 && audit->lines[1].kind == RECORD_VERSION;
    audit->recovery_due |= audit->line_count > (versioned ? 2 : 1);
    audit->kept = NEVER;
    audit->line_count = position - 1;
    audit->account_count = 0;
    for (size_t i = 0; i < audit->line_count; i++)
        book(audit, &audit->lines[i]);
}

static struct line line_of(const struct audit *audit, const struct record *record, bool effective)
{
    const uint64_t fields[] = {record->kind,      record->member,      record->sequence,
                               record->time.wall, record->time.steady, effective};
    struct reader body = reader_of(record->body);
    return (struct line){
        .hash = hash_bytes(record->body, hash_bytes(bytes_of(fields, sizeof fields), 0)),
        .kind = record->kind,
        .member = record->member,
        .steady = record->time.steady,
        .version = record->kind == RECORD_VERSION ? (uint32_t)take_varint(&body)
                                                  : audit_version(audit, record->position - 1),
        .effective = effective,
    };
}

static void append(struct audit *audit, const struct line *line)
{
    audit->lines =
        must_grow(audit->lines, &audit->line_capacity, audit->line_count + 1, sizeof *line);
    audit->lines[audit->line_count++] = *line;
    book(audit, line);
    if (line->kind == RECORD_JOIN && line->effective)
        audit->newest_member = max_u64(audit->newest_member, line->member);
    if (line->kind == RECORD_RECOVERY) {
        audit->recovery_due = false;
        audit->kept = NEVER;
    }
}

int audit_apply(struct audit *audit, const struct record *record, bool effective,
                struct error *verdict)
{
    const uint64_t position = record->position;
    if (position == 0 || position > audit->line_count + 1)
        return BREACH("log: position %" PRIu64 " is applied after %zu", position,
                      audit->line_count);

    const struct line line = line_of(audit, record, effective);
    enum audit_news news = AUDIT_NEXT;
    if (position <= audit->line_count) {
        if (audit->lines[position - 1].hash == line.hash)
            return AUDIT_KNOWN;
        if (!audit->loss_allowed && position <= audit->kept)
            return BREACH("log: the committed record at %" PRIu64 " changed (kind %d, then %d)",
                          position, audit->lines[position - 1].kind, line.kind);
        rewind_to(audit, position);
        news = AUDIT_REWOUND;
    }
    if (position > 1 && line.steady < audit->lines[position - 2].steady)
        return BREACH("log: steady time goes back at %" PRIu64, position);
    if (line.version < audit_version(audit, position - 1))
        return BREACH("versions: the version falls at %" PRIu64, position);
    if (check_effect(audit, &line, record, verdict) < 0)
        return -EPROTO;
    audit->latest_wall = max_u64(audit->latest_wall, record->time.wall);
    append(audit, &line);
    return news;
}

int audit_digest(struct audit *audit, uint64_t position, uint64_t digest, struct error *verdict)
{
    struct line *line = &audit->lines[position - 1];
    if (line->digested && line->digest != digest)
        return BREACH("digests: replicas differ after position %" PRIu64, position);
    line->digested = true;
    line->digest = digest;
    return 0;
}

int audit_admit(struct audit *audit, uint64_t member, struct error *verdict)
{
    for (size_t i = 0; i < audit->admitted_count; i++)
        if (audit->admitted[i] == member)
            return BREACH("epochs: two processes were told that they are member %" PRIu64, member);
    audit->admitted = must_grow(audit->admitted, &audit->admitted_capacity,
                                audit->admitted_count + 1, sizeof *audit->admitted);
    audit->admitted[audit->admitted_count++] = member;
    return 0;
}

int audit_lead(struct audit *audit, uint32_t node, uint64_t term, struct error *verdict)
{
    for (size_t i = audit->reign_count; i-- > 0;) {
        if (audit->reigns[i].term != term)
            continue;
        if (audit->reigns[i].node == node)
            return 0;
        return BREACH("log: nodes %u and %u both lead in term %" PRIu64, audit->reigns[i].node,
                      node, term);
    }
    audit->reigns = must_grow(audit->reigns, &audit->reign_capacity, audit->reign_count + 1,
                              sizeof *audit->reigns);
    audit->reigns[audit->reign_count++] = (struct reign){term, node};
    return 0;
}

void audit_allow_loss(struct audit *audit)
{
    audit->loss_allowed = true;
}

void audit_refound(struct audit *audit, uint64_t kept)
{
    audit->kept = kept;
    audit->recovery_due = true;
    audit->reign_count = 0;
}

int audit_finished(const struct audit *audit, struct error *verdict)
{
    return audit->recovery_due ? BREACH("log: a tail was lost, and nobody was told") : 0;
}

uint64_t audit_last(const struct audit *audit)
{
    return audit->line_count;
}

uint32_t audit_version(const struct audit *audit, uint64_t position)
{
    return position ? audit->lines[position - 1].version : CLUSTER_VERSION_1;
}

uint64_t audit_latest_wall(const struct audit *audit)
{
    return audit->latest_wall;
}
