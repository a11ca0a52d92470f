/* The names under which the flow remembers a transaction's calls and its effects outside Keel. A
 * name is a digest of what was asked, and then the count of equal ones before it in this attempt.
 *
 * A call that never ran gives its number back. Otherwise a method that tries until it succeeds
 * would have its success remembered under a number that the next attempt never reaches. An effect
 * that fails keeps its number, since the next of that name may be for something else. */
#include <errno.h>
#include <inttypes.h>
#include <openssl/evp.h>
#include <stdio.h>
#include <stdlib.h>

#include "runtime/member/transaction.h"

/* These numbers go into stored names. */
enum memory_kind { MEMORY_OF_CALL = 1, MEMORY_OF_EFFECT = 2 };

_Static_assert((int)MEMORY_DIGEST_BYTES == FLOW_MEMORY_DIGEST_BYTES, "the flow groups names by it");

struct tally {
    uint64_t count;
    struct list unanswered; /* Calls. */
    struct list unused;     /* Calls that never ran, by rising ordinal. */
    struct tree node;
};

struct named_call {
    struct tally *tally;
    uint64_t ordinal;
    struct list link;
    struct table_entry entry; /* In `named_calls`, while it is unanswered. */
};

struct memory_name {
    uint8_t bytes[MEMORY_DIGEST_BYTES + VARINT_BYTES_MAX];
};

/* Users choose the arguments, and a collision would hand one call another's result. */
static void hash(struct hosting *hosting, struct bytes tail, uint8_t digest[MEMORY_DIGEST_BYTES])
{
    const bool first = !hosting->hasher;
    if (first)
        hosting->hasher = EVP_MD_CTX_new();
    CHECK(hosting->hasher &&
          EVP_DigestInit_ex2(hosting->hasher, first ? EVP_sha256() : NULL, NULL) &&
          EVP_DigestUpdate(hosting->hasher, hosting->scratch.data, hosting->scratch.size) &&
          EVP_DigestUpdate(hosting->hasher, tail.data, tail.size) &&
          EVP_DigestFinal_ex(hosting->hasher, digest, NULL));
}

/* Append to it what hash() is to take before its `tail`. */
static struct buffer *begin_hash(struct hosting *hosting)
{
    buffer_reset(&hosting->scratch, SCRATCH_BYTES_KEPT);
    return &hosting->scratch;
}

static struct tally *tally_of(struct transaction *transaction, const struct member_memory *memory)
{
    const struct bytes digest = bytes_of(memory->digest, sizeof memory->digest);
    struct tree *node = tree_find(transaction->tallies, digest);
    if (node)
        return CONTAINER_OF(node, struct tally, node);
    struct tally *tally = NEW_NAMED(struct tally, digest, (struct bytes){0});
    list_init(&tally->unanswered);
    list_init(&tally->unused);
    CHECK(!tree_insert(&transaction->tallies, &tally->node));
    return tally;
}

static struct bytes name_of(const struct member_memory *memory, struct memory_name *name)
{
    memcpy(name->bytes, memory->digest, sizeof memory->digest);
    const uint8_t *end = store_varint(name->bytes + sizeof memory->digest, memory->ordinal);
    return bytes_of(name->bytes, (size_t)(end - name->bytes));
}

void memories_clear(struct transaction *transaction)
{
    struct hosting *hosting = &transaction->execution->member->hosting;
    while (transaction->tallies) {
        struct tally *tally =
            CONTAINER_OF(tree_dismantle(&transaction->tallies), struct tally, node);
        LIST_EACH(link, &tally->unanswered)
            table_remove(&hosting->named_calls,
                         &CONTAINER_OF(link, struct named_call, link)->entry);
        list_splice(&tally->unused, &tally->unanswered);
        LIST_EACH(link, &tally->unused)
            free(CONTAINER_OF(link, struct named_call, link));
        free(tally);
    }
}

void memories_free(struct member *member)
{
    table_free(&member->hosting.named_calls);
    EVP_MD_CTX_free(member->hosting.hasher);
}

/* ---- Calls ---- */

int memories_call(struct transaction *transaction, const struct flow_record *call,
                  struct member_request *request, struct error *error)
{
    struct member *member = transaction->execution->member;
    struct hosting *hosting = &member->hosting;
    struct buffer *head = begin_hash(hosting);
    put_u8(head, MEMORY_OF_CALL);
    flow_put_target(head, &call->target);
    put_blob(head, call->name);
    put_blob(head, call->message.attributes);
    struct member_memory memory;
    hash(hosting, call->message.body, memory.digest);
    struct tally *tally = tally_of(transaction, &memory);
    struct named_call *unused = list_empty(&tally->unused)
                                    ? NULL
                                    : CONTAINER_OF(tally->unused.next, struct named_call, link);
    memory.ordinal = unused ? unused->ordinal : tally->count;

    struct memory_name name;
    struct flow_record named = *call;
    named.flags |= FLOW_REMEMBERED;
    named.key = name_of(&memory, &name);
    const int status =
        requests_send(member, &transaction->execution->invocation, &named, request, error);
    if (status < 0)
        return status;
    struct named_call *sent = unused ? unused : NEW(struct named_call);
    tally->count += !unused;
    sent->tally = tally;
    sent->ordinal = memory.ordinal;
    list_remove(&sent->link);
    list_append(&tally->unanswered, &sent->link);
    table_insert(&hosting->named_calls, &sent->entry, hash_counter(request->sequence));
    return 0;
}

void memories_answered(struct member *member, const struct flow_delivery *answer)
{
    struct table *calls = &member->hosting.named_calls;
    struct table_entry *entry = table_find(calls, hash_counter(answer->sequence));
    if (!entry)
        return;
    struct named_call *call = CONTAINER_OF(entry, struct named_call, entry);
    table_remove(calls, entry);
    list_remove(&call->link);
    if (answer->outcome == FLOW_OK || (answer->flags & FLOW_REMEMBERS)) {
        free(call);
        return;
    }
    struct list *unused = &call->tally->unused, *before = unused->previous;
    while (before != unused &&
           CONTAINER_OF(before, struct named_call, link)->ordinal > call->ordinal)
        before = before->previous;
    list_insert_before(before->next, &call->link);
}

/* ---- Effects outside Keel ---- */

/* Not of the cluster's id, which a restore or a salvage changes between two attempts. */
static void make_key(struct member *member, const struct flow_delivery *delivery, struct bytes name,
                     struct member_memory *memory)
{
    struct buffer *head = begin_hash(&member->hosting);
    put_u64(head, delivery->first_request ? delivery->first_request : delivery->ticket.request);
    put_u64(head, delivery->step);
    uint8_t digest[MEMORY_DIGEST_BYTES];
    hash(&member->hosting, name, digest);
    (void)snprintf(memory->key, sizeof memory->key, "%016" PRIx64 "%016" PRIx64, load_u64(digest),
                   load_u64(digest + sizeof(uint64_t)));
}

int member_recall(struct member *member, const struct invocation *from, struct bytes name,
                  struct member_memory *memory, struct member_request *request, struct error *error)
{
    if (!from || !from->atomic)
        return fail(error, -EINVAL, "only an atomic method has steps; make this one atomic");
    int status = requests_check_asker(member, from, error);
    if (status == 0)
        status = transaction_confirm(from, error);
    if (status < 0)
        return status;

    put_u8(begin_hash(&member->hosting), MEMORY_OF_EFFECT);
    hash(&member->hosting, name, memory->digest);
    struct tally *tally = tally_of(execution_of(from)->transaction, memory);
    memory->ordinal = tally->count;
    struct memory_name stored;
    const struct flow_record recall = {FLOW_RECALL, FLOW_WANTS_ANSWER,
                                       .ticket = from->delivery.ticket,
                                       .key = name_of(memory, &stored)};
    make_key(member, &from->delivery, recall.key, memory);
    status = from->delivery.flags & FLOW_REMEMBERS
                 ? requests_send(member, from, &recall, request, error)
                 : MEMBER_DONE;
    tally->count += status >= 0;
    return status;
}

int member_remember(struct member *member, const struct invocation *from,
                    const struct member_memory *memory, struct flow_message result,
                    struct member_request *request, struct error *error)
{
    struct memory_name stored;
    const struct flow_record record = {FLOW_REMEMBER, FLOW_WANTS_ANSWER,
                                       .ticket = from->delivery.ticket,
                                       .key = name_of(memory, &stored), .message = result};
    const int status = requests_check_asker(member, from, error);
    return status < 0 ? status : requests_send(member, from, &record, request, error);
}
