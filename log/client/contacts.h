/* A client's connections to a cluster: one to every node, kept up with heartbeats and dialled again
 * when it ends or falls silent. Each node says what it knows of the leader as soon as that changes,
 * so a client moves on without first having to find out that the old leader is gone. */
#ifndef KEEL_LOG_CLIENT_CONTACTS_H
#define KEEL_LOG_CLIENT_CONTACTS_H

#include "log/protocol/messages.h"
#include "net/link.h"

enum { CONTACT_SEEDS_MAX = 32, CONTACTS_MAX = CONTACT_SEEDS_MAX + 2 * REPLICA_NODES_MAX };

struct contacts;

/* The owner reads the first group of fields. It may keep the pointer until `lost`. */
struct contact {
    char address[ADDRESS_TEXT_MAX];
    struct link *link;
    bool up; /* The node has answered on this link, with `view`. */
    struct view_message view;
    struct error trouble; /* What ended the last link. The code is 0 until one has ended. */
    bool refused;         /* `trouble` is a refusal that the node sent. */

    struct contacts *contacts;
    bool seed;    /* The user named it, so it is never forgotten. */
    bool foreign; /* When last heard, it belonged to another cluster. */
    uint64_t dialled_at, dial_at, backoff;
    struct list list_link;
};

/* Only `frame` and `beat` may close the contacts. */
struct contacts_handler {
    /* A contact that was up no longer is. `changed` follows. */
    void (*lost)(void *context, struct contact *contact);

    /* A view or a trouble is new. */
    void (*changed)(void *context);

    /* Any frame but a view, a heartbeat or a refusal, from a contact that is up. */
    void (*frame)(void *context, struct contact *contact, uint16_t type, struct bytes body);

    void (*writable)(void *context); /* Optional. */
    void (*beat)(void *context);     /* Optional. Heartbeats have just been sent. */
};

struct contacts_options {
    const char *cluster;      /* "HOST:PORT,...". */
    const char *tls;          /* A directory, and */
    struct bytes credentials; /* a token: as credentials_open() takes them. */
    struct stream *(*dial)(void *dial_context, const char *address); /* Optional. */
    void *dial_context;
};

/* Copies the options, and fails only if they are malformed. Dials in the loop's next turn. */
int contacts_open(struct loop *loop, const struct contacts_options *options,
                  const struct contacts_handler *handler, void *context, struct contacts **opened,
                  struct error *error);
void contacts_close(struct contacts *contacts);

/* These return a contact that is up, or null. Of two that would do, they return `preferred`. */
struct contact *contacts_leader(const struct contacts *contacts, struct contact *preferred);
struct contact *contacts_node(const struct contacts *contacts, uint32_t node,
                              struct contact *preferred);
struct contact *contacts_any(const struct contacts *contacts, struct contact *preferred);

/* From here on, a node of another cluster does not count as up. */
void contacts_pin(struct contacts *contacts, uint64_t cluster);

/* Whether most of the addresses now answer for another cluster than the pinned one. */
bool contacts_cluster_replaced(const struct contacts *contacts);

/* Names the link through which the member is attached. Closing it would start the member's
 * eviction, so if it falls silent it stays open, beside its replacement, until the next call. */
void contacts_set_attached(struct contacts *contacts, struct contact *contact);

/* Ends the link of a node that broke the protocol. `lost` and `changed` run inside the call. */
void contact_reject(struct contact *contact);

/* Whether every address has failed at least once, and none is up. */
bool contacts_exhausted(const struct contacts *contacts);

/* Finds a failure that trying again will not mend: credentials were refused, or no address speaks
 * this protocol. Returns 0, -EACCES or -EPROTO. */
int contacts_permanent_failure(const struct contacts *contacts, struct error *error);

/* Says why nothing is up. Returns -EHOSTUNREACH. */
int contacts_explain(const struct contacts *contacts, struct error *error);

#endif
