/* What an administrator can ask of a node, with the `subject` and `body` of each request. */
#ifndef KEEL_LOG_PROTOCOL_ADMIN_H
#define KEEL_LOG_PROTOCOL_ADMIN_H

/* These numbers are sent. */
enum admin_verb {
    ADMIN_STATUS = 1,   /* The answer is for status_decode(). */
    ADMIN_QUERY = 2,    /* `body` goes to the query handler. Linearizable on the leader. */
    ADMIN_COMMAND = 3,  /* `body` becomes a RECORD_LEADER_DATA. The answer is its outcome. */
    ADMIN_EVICT = 4,    /* `subject` is a member. */
    ADMIN_ADD = 5,      /* `subject` is a node, and `body` its address. */
    ADMIN_REMOVE = 6,   /* `subject` is a node. */
    ADMIN_TRANSFER = 7, /* `subject` is a node, or 0 for the best follower. */
    ADMIN_BACKUP = 8,   /* Pieces come first. The answer is their position, as a varint. */
};

#endif
