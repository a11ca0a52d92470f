/* What the flow tells a node about each request's life, for its history. The records alone do not
 * say it: a request's number, its attempts and whose result a return holds all come from applying.
 *
 * A witness is called while a record is applied. It must not touch the flow, and nothing that the
 * flow does depends on it. */
#ifndef KEEL_RUNTIME_MACHINE_FLOW_WITNESS_H
#define KEEL_RUNTIME_MACHINE_FLOW_WITNESS_H

#include "log/format/record.h"
#include "runtime/protocol/flow.h"

struct flow;

/* A method of an actor, or a path of a service. */
struct flow_callee {
    struct flow_target target;
    struct bytes method;
};

/* The body of a message. `bytes` is empty unless it lies in the record that is being applied. */
struct flow_body {
    struct excerpt excerpt;
    struct bytes bytes;
};

struct flow_subject {
    struct bytes application;
    uint64_t request;
    uint64_t wall;
};

struct flow_step {
    struct flow_callee callee;
    struct flow_body arguments;
    enum flow_origin origin;
    bool tail;       /* A tail call issued it, and so ended the request's step before. */
    uint64_t member; /* Who sent it, or 0. */
    struct bytes member_name;
    uint64_t parent;           /* The request whose method sent it, or 0. */
    struct flow_callee caller; /* That method, or for a tail call the step before. */
};

/* Why an attempt was not the last. These numbers are stored. */
enum flow_setback {
    FLOW_SETBACK_FAILED = 0,
    FLOW_SETBACK_INTERRUPTED = 1,
    FLOW_SETBACK_DECLINED = 2,
};

struct flow_witness {
    /* The witness may fill in the bytes of the arguments. */
    void (*issued)(struct flow_witness *witness, const struct flow_subject *subject,
                   struct flow_step *step);
    void (*started)(struct flow_witness *witness, const struct flow_subject *subject,
                    uint64_t host);

    /* The outcome counts only for FLOW_SETBACK_FAILED. */
    void (*set_back)(struct flow_witness *witness, const struct flow_subject *subject,
                     enum flow_setback setback, enum flow_outcome outcome,
                     const struct flow_body *error);
    void (*ended)(struct flow_witness *witness, const struct flow_subject *subject,
                  enum flow_outcome outcome, const struct flow_body *result);
    void (*purged)(struct flow_witness *witness, struct bytes application);

    /* The state is about to be replaced, so the witness will miss some records. */
    void (*reset)(struct flow_witness *witness);
};

/* Borrows the witness. Null removes it. */
void flow_set_witness(struct flow *flow, struct flow_witness *witness);

#endif
