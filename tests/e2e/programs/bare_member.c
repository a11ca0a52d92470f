/* A program on the member's core alone, as an SDK for another language would be.
 * Usage: bare-member CLUSTER TEXT. It calls its own echo service, prints the answer and leaves. */
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/text.h"
#include "runtime/member/member.h"

struct program {
    struct member *member;
    const char *text;
    struct member_request call;
    bool ended;
};

static void answered(struct member_request *request, const struct member_answer *answer)
{
    CHECK(answer->status == 0);
    printf("%.*s\n", BYTES_ARGS(answer->message.body));
    member_leave(CONTAINER_OF(request, struct program, call)->member);
}

static void joined(void *context, uint64_t member)
{
    struct program *program = context;
    const struct flow_record call = {
        .type = FLOW_REQUEST,
        .flags = FLOW_WANTS_ANSWER,
        .target = {.kind = FLOW_SERVICE, .type = BYTES("echo")},
        .name = BYTES("say"),
        .message.body = bytes_of_text(program->text),
    };
    struct error error;
    CHECK(member_send(program->member, NULL, &call, &program->call, &error) == 0);
}

static void invoke(void *context, struct invocation *invocation)
{
    member_return(invocation, FLOW_OK, invocation->delivery.message);
}

static void ended(void *context, const struct error *error)
{
    struct program *program = context;
    CHECK(error->code == 0);
    program->ended = true;
}

int main(int count, char **arguments)
{
    static const struct member_handler handler = {
        .joined = joined, .invoke = invoke, .ended = ended};
    CHECK(count == 3);
    struct program program = {.text = arguments[2], .call.done = answered};
    struct buffer offers = {0};
    flow_put_offer(&offers, FLOW_SERVICE, BYTES("echo"));
    const struct member_options options = {
        .session.cluster = arguments[1],
        .greeting = {.application = BYTES("bare"), .offers = buffer_bytes(&offers)},
    };

    struct loop *loop;
    struct error error;
    CHECK(loop_open(&(struct loop_options){0}, &loop, &error) == 0);
    CHECK(member_open(loop, &options, &handler, &program, &program.member, &error) == 0);
    while (!program.ended)
        loop_turn(loop, NEVER);
    member_close(program.member);
    loop_close(loop);
    buffer_free(&offers);
    return EXIT_SUCCESS;
}
