#include "tools/cli/topics/publisher.h"

#include <errno.h>
#include <stdlib.h>

enum { OUTSTANDING_MAX = 16384 };

struct publication {
    struct member_request request;
    struct publisher *publisher;
};

static void note_failure(struct publisher *publisher, int status, struct bytes message)
{
    if (status < 0 && !publisher->failure.code)
        fail(&publisher->failure, status, "%.*s", BYTES_ARGS(message));
}

static void on_joined(void *context, uint64_t member)
{
    const struct publisher *publisher = context;
    loop_hurry(publisher->remote->loop);
}

static void on_invoke(void *context, struct invocation *invocation)
{
    member_return(invocation, FLOW_FAILED,
                  (struct flow_message){.body = bytes_of_text("this member hosts nothing")});
}

static void on_ended(void *context, const struct error *error)
{
    struct publisher *publisher = context;
    publisher->ended = true;
    note_failure(publisher, error->code, bytes_of_text(error->message));
    loop_hurry(publisher->remote->loop);
}

static void on_answer(struct member_request *request, const struct member_answer *answer)
{
    struct publication *publication = CONTAINER_OF(request, struct publication, request);
    struct publisher *publisher = publication->publisher;
    free(publication);
    publisher->outstanding--;
    publisher->succeeded += answer->status == 0;
    publisher->added = answer->added;
    publisher->removed = answer->removed;
    note_failure(publisher, answer->status, answer->message.body);
    loop_hurry(publisher->remote->loop);
}

void publisher_open(struct publisher *publisher, struct remote *remote)
{
    static const struct member_handler handler = {
        .joined = on_joined, .invoke = on_invoke, .ended = on_ended};
    remote_open(remote);
    *publisher = (struct publisher){.remote = remote};
    const struct member_options options = {
        .session = {.cluster = remote->options.cluster,
                    .tls = remote->options.tls,
                    .label = remote->command->name,
                    .join_timeout = remote->options.timeout},
        .greeting = {.version = CLUSTER_VERSION_1, .name = bytes_of_text(remote->command->name)},
        .leave_timeout = SECOND,
    };
    struct error error;
    if (member_open(remote->loop, &options, &handler, publisher, &publisher->member, &error) < 0)
        exit(command_misused(remote->command, "%s", error.message));
    while (!publisher->ended && !member_id(publisher->member))
        loop_turn(remote->loop, NEVER);
}

bool publisher_send(struct publisher *publisher, const struct topics_record *record)
{
    struct publication *publication = NEW(struct publication);
    *publication = (struct publication){.request.done = on_answer, .publisher = publisher};
    while (!publisher->failure.code) {
        struct error error;
        const int status =
            publisher->outstanding == OUTSTANDING_MAX
                ? -EAGAIN
                : topics_send(publisher->member, NULL, record, &publication->request, &error);
        if (status == 0) {
            publisher->outstanding++;
            return true;
        }
        if (status == -EAGAIN)
            loop_turn(publisher->remote->loop, NEVER);
        else
            publisher->failure = error;
    }
    free(publication);
    return false;
}

bool publisher_flush(struct publisher *publisher)
{
    while (publisher->outstanding)
        loop_turn(publisher->remote->loop, NEVER);
    return !publisher->failure.code;
}

bool publisher_close(struct publisher *publisher)
{
    const bool succeeded = publisher_flush(publisher);
    if (!publisher->ended)
        member_leave(publisher->member);
    while (!publisher->ended)
        loop_turn(publisher->remote->loop, NEVER);
    member_close(publisher->member);
    remote_close(publisher->remote);
    return succeeded;
}
