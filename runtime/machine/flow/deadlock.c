/* Finds cycles of waits. A request waits for its nested calls, a queued one for those inside its
 * actor, and a repeat for the first request with its key. Only a nested call that starts to queue
 * or repeat can close a cycle, so those are the suspects from which a search starts.
 *
 * This is outside the replicated state: a node searches when it likes, and off the path of calls.
 */
#include <stdlib.h>

#include "runtime/machine/flow/sentences.h"

enum {
    CYCLES_MAX = 256,     /* Looked at by one search. */
    STEPS_SHOWN_MAX = 12, /* Of one cycle. */
};

struct frame {
    struct request *request;
    const struct list *edge; /* The last that it followed, or null. */
};

/* Depth first. A request is on the path while its `visit` is the flow's, and done with at one more.
 * An actor's is the latter once all that is inside it is done with. */
struct search {
    struct flow *flow;
    bool suspects_only;
    void (*found)(void *context, struct bytes sentence);
    void *context;
    struct frame *path;
    size_t depth, capacity;
    size_t cycles;
};

void flow_suspect(struct flow *flow, struct request *request)
{
    if (request->parent)
        list_append(&flow->suspects, &request->suspect);
}

bool flow_may_deadlock(const struct flow *flow)
{
    return !list_empty(&flow->suspects);
}

static const char *verb_of(const struct request *request)
{
    if (flow_is_repeat(request))
        return "repeats";
    return flow_is_queued(request) ? "queues behind" : "calls";
}

static void describe(const struct search *search, const struct frame *cycle, size_t length)
{
    struct buffer out = {0};
    flow_put_application(&out, tree_key(&cycle->request->type->application->name));
    for (size_t i = 0; i < min_u64(length, STEPS_SHOWN_MAX); i++) {
        flow_put_request(&out, cycle[i].request);
        buffer_printf(&out, "%s %s ", i ? ", which" : "", verb_of(cycle[i].request));
    }
    if (length > STEPS_SHOWN_MAX)
        buffer_printf(&out, "%zu more, the last of which waits for ", length - STEPS_SHOWN_MAX);
    buffer_printf(&out, "request %ju", (uintmax_t)cycle->request->id);
    search->found(search->context, buffer_bytes(&out));
    buffer_free(&out);
}

/* The path has come back to `request`. */
static void close_cycle(struct search *search, const struct request *request)
{
    if (search->cycles++ >= CYCLES_MAX)
        return;
    bool suspected = false;
    size_t start = search->depth;
    do
        suspected |= list_linked(&search->path[--start].request->suspect);
    while (search->path[start].request != request);
    if (suspected || !search->suspects_only)
        describe(search, search->path + start, search->depth - start);
}

/* The next request that the frame's waits for, or null. */
static struct request *follow(const struct search *search, struct frame *frame)
{
    const struct request *request = frame->request;
    const uint32_t done = search->flow->visit + 1;
    if (flow_is_repeat(request)) {
        const bool first = !frame->edge;
        frame->edge = &request->lock;
        return first && request->abort_reason == FLOW_OK ? request->key->request : NULL;
    }
    if (!flow_is_queued(request)) {
        frame->edge = (frame->edge ? frame->edge : &request->children)->next;
        return frame->edge == &request->children ? NULL : REQUEST_OF(frame->edge, sibling);
    }
    struct actor *actor = request->actor;
    if (actor->visit == done || request->abort_reason != FLOW_OK)
        return NULL;
    frame->edge = (frame->edge ? frame->edge : &actor->inside)->next;
    if (frame->edge != &actor->inside)
        return REQUEST_OF(frame->edge, lock);
    actor->visit = done;
    return NULL;
}

static void step_to(struct search *search, struct request *request)
{
    const uint32_t on_path = search->flow->visit;
    if (request->visit == on_path) {
        close_cycle(search, request);
    } else if (request->visit != on_path + 1) {
        request->visit = on_path;
        search->path =
            must_grow(search->path, &search->capacity, search->depth + 1, sizeof *search->path);
        search->path[search->depth++] = (struct frame){.request = request};
    }
}

static void search_from(struct search *search, struct request *start)
{
    step_to(search, start);
    while (search->depth > 0) {
        struct request *next = follow(search, &search->path[search->depth - 1]);
        if (next)
            step_to(search, next);
        else
            search->path[--search->depth].request->visit++;
    }
}

static void begin_search(struct flow *flow)
{
    flow->visit += 2;
    if (flow->visit == 0) /* Which is what new requests and actors have. */
        flow->visit += 2;
}

void flow_find_deadlocks(struct flow *flow, void (*found)(void *context, struct bytes sentence),
                         void *context)
{
    struct search search = {flow, .suspects_only = true, .found = found, .context = context};
    begin_search(flow);
    LIST_EACH(link, &flow->suspects)
        search_from(&search, REQUEST_OF(link, suspect));
    while (list_pop(&flow->suspects))
        continue;
    free(search.path);
}

void flow_list_deadlocks(struct flow *flow, const struct application *application,
                         void (*found)(void *context, struct bytes sentence), void *context)
{
    struct search search = {flow, .found = found, .context = context};
    begin_search(flow);
    LIST_EACH(link, &flow->requests) {
        struct request *request = REQUEST_OF(link, link);
        if (!list_empty(&request->children) &&
            (!application || request->type->application == application))
            search_from(&search, request);
    }
    free(search.path);
}
