#include "log/client/contacts.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "log/security/credentials.h"

#define BACKOFF_MIN (2 * MILLISECOND)
#define BACKOFF_MAX (250 * MILLISECOND)
#define ANSWER_TIMEOUT (2 * SECOND) /* From dialling to the first view. */
#define BEAT_INTERVAL_MIN MILLISECOND
#define BEAT_INTERVAL_MAX (250 * MILLISECOND)
#define SILENCE_TIMEOUT (4 * BEAT_INTERVAL_MAX)

struct contacts {
    struct loop *loop;
    const struct contacts_handler *handler;
    void *context;
    struct stream *(*dial)(void *dial_context, const char *address);
    void *dial_context;
    struct credentials credentials;
    struct buffer hello;

    struct list all;
    size_t count;
    uint64_t cluster; /* 0 until pinned. */
    struct contact *attached;
    struct link *parked;

    struct timer beat, redial;
    uint64_t beat_interval, beat_due;
};

static struct contact *contact_of(struct list *link)
{
    return CONTAINER_OF(link, struct contact, list_link);
}

/* ---- Links ---- */

static void plan_redial(struct contacts *contacts)
{
    uint64_t soonest = NEVER;
    LIST_EACH(link, &contacts->all)
        if (!contact_of(link)->link)
            soonest = min_u64(soonest, contact_of(link)->dial_at);
    if (soonest != NEVER)
        timer_start(contacts->loop, &contacts->redial, soonest);
}

static void hang_up(struct contact *contact)
{
    struct contacts *contacts = contact->contacts;
    if (contact->link)
        link_close(contact->link);
    contact->link = NULL;
    if (contacts->attached == contact)
        contacts->attached = NULL;
    if (contact->up) {
        contact->up = false;
        contacts->handler->lost(contacts->context, contact);
    }
}

/* The caller has filled in `trouble`. */
static void drop(struct contact *contact, bool refused)
{
    struct contacts *contacts = contact->contacts;
    const uint64_t now = loop_now(contacts->loop);

    /* A node that answers and then hangs up at once is not dialled in a tight loop either. */
    if (contact->up && now - contact->dialled_at >= BACKOFF_MAX)
        contact->backoff = 0;
    contact->dial_at = now + contact->backoff;
    contact->backoff = min_u64(max_u64(2 * contact->backoff, BACKOFF_MIN), BACKOFF_MAX);
    contact->refused = refused;

    hang_up(contact);
    plan_redial(contacts);
    contacts->handler->changed(contacts->context);
}

void contact_reject(struct contact *contact)
{
    fail(&contact->trouble, -EPROTO, "%s sent a frame that is not of Keel's protocol",
         contact->address);
    drop(contact, false);
}

static void ignore_frame(void *context, uint16_t type, struct bytes body)
{
}

static void close_parked(struct contacts *contacts)
{
    if (contacts->parked)
        link_close(contacts->parked);
    contacts->parked = NULL;
}

static void on_parked_ended(void *context, const struct error *error)
{
    close_parked(context);
}

/* A parked link sends no heartbeats, so a member that cannot hear is still evicted for silence. */
static void park(struct contact *contact)
{
    static const struct link_handler events = {.frame = ignore_frame, .ended = on_parked_ended};
    struct contacts *contacts = contact->contacts;
    close_parked(contacts);
    contacts->parked = contact->link;
    contact->link = NULL;
    link_attach(contacts->parked, MESSAGE_TO_CLIENT_MAX, &events, contacts);
}

void contacts_set_attached(struct contacts *contacts, struct contact *contact)
{
    close_parked(contacts);
    contacts->attached = contact;
}

/* ---- Learning the cluster's nodes ---- */

static struct contact *find_address(const struct contacts *contacts, const char *address)
{
    LIST_EACH(link, &contacts->all)
        if (strcmp(contact_of(link)->address, address) == 0)
            return contact_of(link);
    return NULL;
}

static void add(struct contacts *contacts, const char *address, bool seed)
{
    struct contact *contact = NEW(struct contact);
    contact->contacts = contacts;
    contact->seed = seed;
    snprintf(contact->address, sizeof contact->address, "%s", address);
    list_append(&contacts->all, &contact->list_link);
    contacts->count++;
}

static void forget(struct contact *contact)
{
    hang_up(contact);
    list_remove(&contact->list_link);
    contact->contacts->count--;
    free(contact);
}

static void learn_nodes(struct contacts *contacts, const struct view_message *view)
{
    for (size_t i = 0; i < view->node_count; i++) {
        const struct replica_node *node = &view->nodes[i];
        if (contacts->count < CONTACTS_MAX && !contacts_node(contacts, node->id, NULL) &&
            !find_address(contacts, node->address))
            add(contacts, node->address, false);
    }
}

static bool lists_address(const struct view_message *view, const char *address)
{
    for (size_t i = 0; i < view->node_count; i++)
        if (strcmp(view->nodes[i].address, address) == 0)
            return true;
    return false;
}

/* Forgets the nodes that were removed, and second names for nodes that are reached anyway. */
static void prune(struct contacts *contacts, const struct contact *speaker)
{
    const struct contact *leader = contacts_leader(contacts, NULL);
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (contact->seed || contact == speaker || contact == leader ||
            contact == contacts->attached)
            continue;
        const bool twin =
            contact->up && contacts_node(contacts, contact->view.node, NULL) != contact;
        if (twin || (leader && !lists_address(&leader->view, contact->address)))
            forget(contact);
    }
}

/* News of a leader that is not connected is worth a dial ahead of the backoff. */
static void hasten(struct contacts *contacts, const struct view_message *view)
{
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (!contact->link && view->leader != 0 && view->term > contact->view.term &&
            (contact->view.node == view->leader || contact->view.node == 0))
            contact->dial_at = 0;
    }
}

static void plan_beat(struct contacts *contacts)
{
    contacts->beat_due = loop_now(contacts->loop) + contacts->beat_interval;
    timer_start(contacts->loop, &contacts->beat, contacts->beat_due);
}

static void set_beat_interval(struct contacts *contacts)
{
    uint64_t interval = BEAT_INTERVAL_MAX;
    LIST_EACH(link, &contacts->all)
        if (contact_of(link)->up)
            interval = min_u64(interval, contact_of(link)->view.beat_interval);
    interval = max_u64(interval, BEAT_INTERVAL_MIN);
    const bool sooner = interval < contacts->beat_interval;
    contacts->beat_interval = interval;
    if (sooner)
        plan_beat(contacts);
}

static void take_view(struct contact *contact, struct bytes body)
{
    struct contacts *contacts = contact->contacts;
    struct view_message view;
    if (!view_decode(body, &view)) {
        contact_reject(contact);
        return;
    }
    contact->foreign = contacts->cluster && view.cluster && view.cluster != contacts->cluster;
    if (contact->foreign) {
        fail(&contact->trouble, -EXDEV, "%s belongs to another cluster", contact->address);
        drop(contact, false);
        return;
    }

    if (view.local)
        link_trust(contact->link);
    contact->up = true;
    contact->view = view;
    prune(contacts, contact);
    learn_nodes(contacts, &view);
    hasten(contacts, &view);
    plan_redial(contacts);
    set_beat_interval(contacts);
    contacts->handler->changed(contacts->context);
}

/* ---- Events ---- */

static void on_frame(void *context, uint16_t type, struct bytes body)
{
    struct contact *contact = context;
    const struct contacts *contacts = contact->contacts;
    if (type == MESSAGE_VIEW) {
        take_view(contact, body);
    } else if (type == WIRE_REFUSAL) {
        const int code = wire_take_refusal(body, &contact->trouble);
        fail(&contact->trouble, code, "%s refused: %s", contact->address, contact->trouble.message);
        drop(contact, true);
    } else if (!contact->up) {
        contact_reject(contact);
    } else if (type != MESSAGE_BEAT) {
        contacts->handler->frame(contacts->context, contact, type, body);
    }
}

static void on_writable(void *context)
{
    const struct contacts *contacts = ((struct contact *)context)->contacts;
    if (contacts->handler->writable)
        contacts->handler->writable(contacts->context);
}

static bool speaks_otherwise(const struct contact *contact)
{
    const int code = contact->trouble.code;
    return code == -EPROTO || code == -EPROTONOSUPPORT || code == -EBADMSG || code == -EMSGSIZE ||
           code == -EKEYREJECTED;
}

static void on_ended(void *context, const struct error *error)
{
    struct contact *contact = context;
    contact->trouble = *error;
    const bool plain = !contact->contacts->credentials.tls;
    if (!contact->up && error->code == -ECONNRESET)
        fail(&contact->trouble, error->code,
             "%s (its log says why: it may be out of descriptors%s)", error->message,
             plain ? ", or a secured cluster needs KEEL_TLS" : "");
    else if (!contact->up && plain && speaks_otherwise(contact))
        fail(&contact->trouble, error->code, "%s (a secured cluster needs KEEL_TLS)",
             error->message);
    drop(contact, false);
}

static const struct link_handler contact_events = {
    .frame = on_frame,
    .writable = on_writable,
    .ended = on_ended,
};

static void dial(struct contact *contact)
{
    struct contacts *contacts = contact->contacts;
    struct stream *stream =
        contacts->dial ? contacts->dial(contacts->dial_context, contact->address) : NULL;
    if (!stream)
        stream = credentials_connect(&contacts->credentials, contacts->loop, contact->address);
    contact->dialled_at = loop_now(contacts->loop);
    contact->link = link_open(stream, MESSAGE_TO_CLIENT_MAX, &contact_events, contact);
    link_send(contact->link, WIRE_HELLO, buffer_bytes(&contacts->hello));
}

static void on_redial(struct timer *timer)
{
    struct contacts *contacts = CONTAINER_OF(timer, struct contacts, redial);
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (!contact->link && contact->dial_at <= loop_now(contacts->loop))
            dial(contact);
    }
    plan_redial(contacts);
}

static bool overdue(const struct contact *contact, uint64_t now)
{
    if (!contact->up)
        return now >= contact->dialled_at + ANSWER_TIMEOUT;
    return now >= link_heard_at(contact->link) + SILENCE_TIMEOUT;
}

static void on_beat(struct timer *timer)
{
    struct contacts *contacts = CONTAINER_OF(timer, struct contacts, beat);
    const uint64_t now = loop_now(contacts->loop);

    /* After a stall of this process, what the nodes sent meanwhile may not have been read yet. */
    const bool stalled = now > contacts->beat_due + BEAT_INTERVAL_MAX;
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (contact->link && !stalled && overdue(contact, now)) {
            if (contact == contacts->attached)
                park(contact);
            fail(&contact->trouble, -ETIMEDOUT, "%s does not answer", contact->address);
            drop(contact, false);
        } else if (contact->up && !link_congested(contact->link)) {
            link_send(contact->link, MESSAGE_BEAT, (struct bytes){0});
        }
    }
    plan_beat(contacts);
    if (contacts->handler->beat)
        contacts->handler->beat(contacts->context);
}

/* ---- Choosing ---- */

struct contact *contacts_leader(const struct contacts *contacts, struct contact *preferred)
{
    struct contact *best = preferred && preferred->view.leading ? preferred : NULL;
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (contact->up && contact->view.leading && (!best || contact->view.term > best->view.term))
            best = contact;
    }
    return best;
}

struct contact *contacts_node(const struct contacts *contacts, uint32_t node,
                              struct contact *preferred)
{
    if (preferred && preferred->view.node == node)
        return preferred;
    LIST_EACH(link, &contacts->all)
        if (contact_of(link)->up && contact_of(link)->view.node == node)
            return contact_of(link);
    return NULL;
}

struct contact *contacts_any(const struct contacts *contacts, struct contact *preferred)
{
    struct contact *best = preferred;
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (contact->up && (!best || (contact->view.current && !best->view.current)))
            best = contact;
    }
    return best;
}

/* ---- Failures ---- */

void contacts_pin(struct contacts *contacts, uint64_t cluster)
{
    contacts->cluster = cluster;
    LIST_EACH(link, &contacts->all) {
        struct contact *contact = contact_of(link);
        if (contact->up && contact->view.cluster != 0 && contact->view.cluster != cluster)
            hang_up(contact);
    }
    plan_redial(contacts);
}

bool contacts_cluster_replaced(const struct contacts *contacts)
{
    size_t foreign = 0;
    LIST_EACH(link, &contacts->all) {
        if (contact_of(link)->up && contact_of(link)->view.leader != 0)
            return false;
        foreign += contact_of(link)->foreign;
    }
    return 2 * foreign > contacts->count;
}

bool contacts_exhausted(const struct contacts *contacts)
{
    LIST_EACH(link, &contacts->all)
        if (contact_of(link)->up || contact_of(link)->trouble.code == 0)
            return false;
    return true;
}

int contacts_permanent_failure(const struct contacts *contacts, struct error *error)
{
    size_t strange = 0;
    LIST_EACH(link, &contacts->all) {
        const struct contact *contact = contact_of(link);
        const int code = contact->trouble.code;
        if (!contact->up && contact->refused && (code == -EACCES || code == -EPERM))
            return fail(error, -EACCES, "%s", contact->trouble.message);
        strange += !contact->up && speaks_otherwise(contact);
    }
    if (strange < contacts->count)
        return 0;
    return fail(error, -EPROTO, "%s", contact_of(contacts->all.next)->trouble.message);
}

int contacts_explain(const struct contacts *contacts, struct error *error)
{
    struct buffer text = {0};
    const char *remedy = "start one with `keel serve`, or give its address in KEEL_CLUSTER";
    LIST_EACH(link, &contacts->all) {
        const struct contact *contact = contact_of(link);
        if (contact->trouble.code == -EMFILE || contact->trouble.code == -ENFILE)
            remedy = "this process is out of descriptors, so raise `ulimit -n`";
        put_text(&text, text.size ? "; " : "");
        if (contact->trouble.code)
            put_text(&text, contact->trouble.message);
        else
            buffer_printf(&text, "%s does not answer", contact->address);
    }
    fail(error, -EHOSTUNREACH, "no cluster answers (%.400s); %s", buffer_text(&text), remedy);
    buffer_free(&text);
    return -EHOSTUNREACH;
}

/* ---- Life cycle ---- */

static int add_seed(struct contacts *contacts, const char *text, struct error *error)
{
    struct address address;
    char canonical[ADDRESS_TEXT_MAX];
    if (address_parse(text, &address, error) < 0)
        return -EINVAL;
    if (find_address(contacts, address_format(&address, canonical)))
        return 0;
    if (contacts->count == CONTACT_SEEDS_MAX)
        return fail(error, -EINVAL, "the cluster's address lists over %d nodes; a few are enough",
                    CONTACT_SEEDS_MAX);
    add(contacts, canonical, true);
    return 0;
}

static int add_seeds(struct contacts *contacts, const char *cluster, struct error *error)
{
    char *list = must_strdup(cluster ? cluster : "");
    char *rest = list;
    int status = 0;
    for (const char *text; status == 0 && (text = strsep(&rest, ","));)
        if (text[strspn(text, " \t\r\n")] != '\0')
            status = add_seed(contacts, text, error);
    free(list);
    if (status == 0 && contacts->count == 0)
        return fail(error, -EINVAL, "the cluster's address is empty; give HOST:PORT,...");
    return status;
}

int contacts_open(struct loop *loop, const struct contacts_options *options,
                  const struct contacts_handler *handler, void *context, struct contacts **opened,
                  struct error *error)
{
    struct contacts *contacts = NEW(struct contacts);
    contacts->loop = loop;
    contacts->handler = handler;
    contacts->context = context;
    contacts->dial = options->dial;
    contacts->dial_context = options->dial_context;
    contacts->beat.fire = on_beat;
    contacts->redial.fire = on_redial;
    contacts->beat_interval = BEAT_INTERVAL_MAX;
    list_init(&contacts->all);

    int status =
        credentials_open(&contacts->credentials, options->tls, options->credentials, error);
    if (status == 0)
        status = add_seeds(contacts, options->cluster, error);
    if (status < 0) {
        contacts_close(contacts);
        return status;
    }
    wire_put_hello(&contacts->hello, WIRE_ROLE_CLIENT, buffer_bytes(&contacts->credentials.token));
    plan_redial(contacts);
    plan_beat(contacts);
    *opened = contacts;
    return 0;
}

void contacts_close(struct contacts *contacts)
{
    LIST_EACH(link, &contacts->all) {
        contact_of(link)->up = false;
        forget(contact_of(link));
    }
    close_parked(contacts);
    timer_stop(contacts->loop, &contacts->beat);
    timer_stop(contacts->loop, &contacts->redial);
    buffer_free(&contacts->hello);
    credentials_close(&contacts->credentials);
    free(contacts);
}
