#include "tools/cli/kar/client.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "engine/base/report.h"
#include "engine/base/text.h"
#include "runtime/sidecar/format/envelope.h"
#include "tools/cli/inventory.h"

#define LEAVE_TIME_MAX (5 * SECOND)
#define SILENCE_MAX SECOND /* Before it asks why a call waits. */

static void raise_flag(struct kar_client *client, bool *flag)
{
    *flag = true;
    loop_hurry(client->kar->loop);
}

static void await_flag(struct kar_client *client, bool *flag)
{
    while (!*flag)
        loop_turn(client->kar->loop, NEVER);
    *flag = false;
}

static void on_joined(void *context, uint64_t member)
{
    struct kar_client *client = context;
    raise_flag(client, &client->joined);
}

static void on_invoke(void *context, struct invocation *invocation)
{
    member_return(invocation, FLOW_FAILED,
                  (struct flow_message){.body = BYTES("this member hosts nothing")});
}

static void on_admitting(void *context)
{
    struct kar_client *client = context;
    raise_flag(client, &client->admitting);
}

static void on_ended(void *context, const struct error *error)
{
    struct kar_client *client = context;
    if (error->code && !client->leaving)
        kar_fatal("%s", error->message);
    raise_flag(client, &client->ended);
}

static struct bytes keep(struct buffer *buffer, struct bytes data)
{
    buffer->size = 0;
    put_bytes(buffer, data);
    return buffer_bytes(buffer);
}

static void on_answer(struct member_request *request, const struct member_answer *answer)
{
    struct kar_client *client = CONTAINER_OF(request, struct kar_client, request);
    client->answer = *answer;
    client->answer.message.attributes = keep(&client->attributes, answer->message.attributes);
    client->answer.message.body = keep(&client->body, answer->message.body);
    client->answer.page.next = keep(&client->next, answer->page.next);
    client->answer.page.rows = (struct reader){0};
    put_bytes(&client->rows, answer->page.rows.rest);
    raise_flag(client, &client->answered);
}

void kar_client_open(struct kar_client *client, struct kar *kar, struct member_options options)
{
    static const struct member_handler handler = {
        .joined = on_joined,
        .invoke = on_invoke,
        .admitting = on_admitting,
        .ended = on_ended,
    };
    *client = (struct kar_client){.kar = kar, .request.done = on_answer};
    if (!options.store) /* It only calls and asks, which any cluster can serve. */
        options.greeting.version = CLUSTER_VERSION_1;
    options.leave_timeout = LEAVE_TIME_MAX;
    struct error error;
    if (member_open(kar->loop, &options, &handler, client, &client->member, &error) < 0)
        kar_fatal("%s", error.message);
    await_flag(client, &client->joined);
}

void kar_client_close(struct kar_client *client)
{
    client->leaving = true;
    member_leave(client->member);
    await_flag(client, &client->ended);
    member_close(client->member);
    struct buffer *buffers[] = {&client->attributes, &client->body, &client->rows, &client->next,
                                &client->response};
    for (size_t i = 0; i < COUNT_OF(buffers); i++)
        buffer_free(buffers[i]);
}

static _Noreturn void give_up(struct kar_client *client, const char *cause)
{
    struct error error; /* Closing frees the cause. */
    fail(&error, -EIO, "%s", cause);
    kar_client_close(client);
    kar_fatal("%s", error.message);
}

/* Whether to try again, having waited. */
static bool was_deferred(struct kar_client *client, int status, const struct error *error)
{
    if (status == -EAGAIN)
        await_flag(client, &client->admitting);
    else if (status < 0)
        give_up(client, error->message);
    return status == -EAGAIN;
}

static const struct member_answer *await_answer(struct kar_client *client)
{
    await_flag(client, &client->answered);
    if (!envelope_is_from_application(&client->answer))
        give_up(client, buffer_text(&client->body));
    return &client->answer;
}

void kar_client_post(struct kar_client *client, const struct flow_record *record,
                     struct member_request *request)
{
    struct error error;
    while (was_deferred(client, member_send(client->member, NULL, record, request, &error), &error))
        continue;
}

const struct member_answer *kar_client_send(struct kar_client *client,
                                            const struct flow_record *record)
{
    kar_client_post(client, record, &client->request);
    return await_answer(client);
}

/* The call would wait for a host without a word. */
static void warn_if_stopped(const struct kar_client *client)
{
    struct remote remote = kar_remote(client->kar);
    struct inventory found = {0};
    if (inventory_add_store(&found, &remote, client->kar->application) == 0 && found.loss[0])
        report(REPORT_ERROR, "the application is stopped, so this call waits: %s", found.loss);
}

struct host_search {
    struct member_request request;
    struct loop *loop;
    struct flow_target target;
    bool asking;
};

/* A client that may not list the members, or a list of several pages, settles nothing. */
static void warn_if_no_host(struct member_request *request, const struct member_answer *answer)
{
    enum { LISTED_BYTES_ENOUGH = 200 };
    struct host_search *search = CONTAINER_OF(request, struct host_search, request);
    const struct flow_target *wanted = &search->target;
    search->asking = false;
    loop_hurry(search->loop);
    if (answer->status < 0 || answer->page.next.size)
        return;
    struct buffer others = {0};
    bool offered = false;
    struct reader rows = answer->page.rows;
    for (struct flow_member_row row; flow_take_member_row(&rows, &row);) {
        struct reader offers = reader_of(row.greeting.offers);
        for (struct flow_target offer; !row.draining && flow_take_offer(&offers, &offer);) {
            if (offer.kind != wanted->kind)
                continue;
            offered |= bytes_equal(offer.type, wanted->type);
            char *word = must_format(" '%.*s'", BYTES_ARGS(offer.type));
            if (others.size < LISTED_BYTES_ENOUGH && !strstr(buffer_text(&others), word))
                put_text(&others, word);
            free(word);
        }
    }
    if (!offered)
        report(REPORT_ERROR,
               "no host offers the %s '%.*s', so this call waits for one; the application has%s",
               wanted->kind == FLOW_ACTOR ? "actor type" : "service", BYTES_ARGS(wanted->type),
               others.size ? buffer_text(&others) : " none");
    buffer_free(&others);
}

static void explain_long_wait(struct kar_client *client, struct flow_target target)
{
    struct loop *loop = client->kar->loop;
    const uint64_t deadline = loop_now(loop) + SILENCE_MAX;
    while (!client->answered && loop_now(loop) < deadline)
        loop_turn(loop, deadline);
    struct host_search search = {.request.done = warn_if_no_host, .loop = loop, .target = target};
    const struct flow_query query = {FLOW_QUERY_MEMBERS,
                                     .application = bytes_of_text(client->kar->application)};
    search.asking =
        !client->answered && member_query(client->member, NULL, &query, &search.request, NULL) == 0;
    while (search.asking)
        loop_turn(loop, NEVER);
}

struct http_response kar_client_call(struct kar_client *client, struct flow_record record)
{
    warn_if_stopped(client);
    record.type = FLOW_REQUEST;
    record.flags |= FLOW_WANTS_ANSWER;
    kar_client_post(client, &record, &client->request);
    explain_long_wait(client, record.target);
    return envelope_response(await_answer(client), record.target.kind, &client->response);
}

void kar_client_purge_store(struct kar_client *client)
{
    struct error error;
    while (
        was_deferred(client, member_purge_store(client->member, &client->request, &error), &error))
        continue;
    await_answer(client);
}

struct reader kar_client_query(struct kar_client *client, struct flow_query query)
{
    struct error error;
    query.application = bytes_of_text(client->kar->application);
    client->rows.size = 0;
    do {
        while (was_deferred(
            client, member_query(client->member, NULL, &query, &client->request, &error), &error))
            continue;
        query.from = await_answer(client)->page.next;
    } while (query.from.size);
    return reader_of(buffer_bytes(&client->rows));
}

void kar_print(struct bytes text)
{
    if (text.size)
        (void)fwrite(text.data, 1, text.size, stdout);
}

void kar_print_error(const char *heading, struct bytes text)
{
    (void)fprintf(stderr, "[STDERR] %s%.*s\n", heading, BYTES_ARGS(text));
}

void kar_print_failure(const struct http_response *response)
{
    (void)fprintf(stderr, "[STDERR] HTTP status: %u\n", response->status);
    kar_print_error("", response->body);
}
