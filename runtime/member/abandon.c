/* Calls whose answers nobody will read. These records ask for no admission, since there are no more
 * of them than there were calls. */
#include <stdlib.h>

#include "runtime/member/internal.h"

enum { CALLS_PER_RECORD = 4096 };

void member_abandon_calls(struct member *member, const struct invocation *from)
{
    if (serving(member))
        requests_put(member, &(struct flow_record){FLOW_ABANDON, .ticket = from->delivery.ticket},
                     NULL);
}

static int compare_numbers(const void *left, const void *right)
{
    const uint64_t a = load_u64(left), b = load_u64(right);
    return (a > b) - (a < b);
}

static void send_abandoned(struct task *task)
{
    struct member *member = CONTAINER_OF(task, struct member, requests.abandoning);
    struct buffer *calls = &member->requests.abandoned;
    qsort(calls->data, calls->size / sizeof(uint64_t), sizeof(uint64_t), compare_numbers);
    if (serving(member))
        requests_put(
            member, &(struct flow_record){FLOW_ABANDON, .message.body = buffer_bytes(calls)}, NULL);
    calls->size = 0;
}

/* The flow goes through all of a member's calls for each record, so those of a turn share one. */
void member_abandon_call(struct member *member, const struct member_request *request)
{
    struct requests *requests = &member->requests;
    if (!request->sequence)
        return;
    if (requests->abandoned.size == CALLS_PER_RECORD * sizeof(uint64_t))
        send_abandoned(&requests->abandoning);
    put_u64(&requests->abandoned, request->sequence);
    requests->abandoning.run = send_abandoned;
    loop_defer(member->loop, &requests->abandoning);
}
