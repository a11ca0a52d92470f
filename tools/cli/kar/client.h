/* A member that joins, asks one thing at a time and leaves, for KAR's commands. Whatever goes wrong
 * with the membership itself is fatal. */
#ifndef KEEL_TOOLS_CLI_KAR_CLIENT_H
#define KEEL_TOOLS_CLI_KAR_CLIENT_H

#include "net/http/message.h"
#include "tools/cli/kar/kar.h"

struct kar_client {
    struct kar *kar;
    struct member *member;
    bool joined, leaving, ended, admitting, answered;
    struct member_request request;

    /* The latest answer, which points into the buffers. */
    struct member_answer answer;
    struct buffer attributes, body, rows, next, response;
};

void kar_client_open(struct kar_client *client, struct kar *kar, struct member_options options);
void kar_client_close(struct kar_client *client);

/* Sends a record, with `request` to answer it. Waits only for it to be admitted. */
void kar_client_post(struct kar_client *client, const struct flow_record *record,
                     struct member_request *request);

/* Each of the rest waits for its answer, which is valid until the next. A failure is fatal, unless
 * it is the application's own. */
const struct member_answer *kar_client_send(struct kar_client *client,
                                            const struct flow_record *record);
struct http_response kar_client_call(struct kar_client *client, struct flow_record record);
void kar_client_purge_store(struct kar_client *client);

/* The rows of all pages. */
struct reader kar_client_query(struct kar_client *client, struct flow_query query);

/* Writes to standard output, or as KAR does to standard error. */
void kar_print(struct bytes text);
void kar_print_error(const char *heading, struct bytes text);
void kar_print_failure(const struct http_response *response);

#endif
