/* What the log knows of an application's store. For Redis that includes how far its acknowledged
 * writes go, which is the evidence of a loss. Every number here is stored. */
#ifndef KEEL_RUNTIME_PROTOCOL_STORE_H
#define KEEL_RUNTIME_PROTOCOL_STORE_H

#include "runtime/protocol/flow.h"

enum { FLOW_LOSS_BYTES_MAX = 255 };

/* What the application asks of its Redis. */
enum flow_durability {
    FLOW_UNDECLARED = 0, /* Release 1 recorded it. Any server will do, but a loss stops it. */
    FLOW_DURABLE = 1,    /* The server must also be set to keep its data. */
    FLOW_DISPOSABLE = 2, /* Any server will do, and a loss stops nothing. */
};

/* A place in the history of an application's writes, ordered by generation and then by count. A
 * generation is a time in which one server takes them all, named by the position of the record that
 * began it. */
struct flow_mark {
    uint64_t generation, count;
};

enum flow_store_event {
    /* server, durability (unless FLOW_UNDECLARED). The member is about to use that server. If it
     * is known to differ from the one in use, a generation begins. Refused with FLOW_KILLED if a
     * loss has been accepted since the member joined. */
    FLOW_STORE_OPENED = 1,

    /* mark. Writes up to there are about to be acknowledged; a count of 0 only says that the server
     * is sound. Refused with FLOW_BUSY if that generation is over. */
    FLOW_STORE_WRITTEN = 2,
    FLOW_STORE_LOST = 3, /* reason */

    /* From an operator, for the application that the record names. `removed` is 1 if there was a
     * loss to accept. */
    FLOW_STORE_ACCEPTED = 4,
};

/* The body of a FLOW_STORE_NOTE. */
struct flow_store_note {
    enum flow_store_event event;
    uint64_t server; /* A hash of its identity, or 0 if that is unknown. */
    enum flow_durability durability;
    struct flow_mark mark;
    struct bytes reason;
};

struct flow_store_row {
    struct bytes application;
    enum flow_store store;
    enum flow_durability durability;
    uint64_t server, generation;
    struct flow_mark written;
    struct bytes loss; /* The reason, if the application is stopped. */
};

void flow_put_store_note(struct buffer *out, const struct flow_store_note *note);
bool flow_take_store_note(struct bytes in, struct flow_store_note *note);

void flow_put_store_row(struct buffer *rows, const struct flow_store_row *row);
bool flow_take_store_row(struct reader *rows, struct flow_store_row *row);

#endif
