/* A session's unanswered queries. They go out in order, no more at a time than a node accepts.
 * Each sending has its own id, so a late answer never passes for that of a later one. Pure. */
#ifndef KEEL_LOG_CLIENT_QUESTIONS_H
#define KEEL_LOG_CLIENT_QUESTIONS_H

#include "engine/base/list.h"
#include "log/protocol/messages.h"

struct question {
    void (*answered)(void *context, int status, struct bytes answer);
    void *context;
    struct query_message message;
    struct list link;
    uint8_t text[];
};

struct questions {
    struct list unsent, sent, oversized;
    size_t sent_count, sent_bytes;
    uint64_t last_id;
};

void questions_init(struct questions *questions);

/* Copies the message. Its id is chosen later. */
void questions_add(struct questions *questions, const struct query_message *message,
                   void (*answered)(void *context, int status, struct bytes answer), void *context);

/* The next one to send, or null. */
const struct query_message *questions_next(struct questions *questions);

/* The node that had them is lost: they are all to be sent again. */
void questions_recall(struct questions *questions);

/* Each of these removes a question, to be passed to question_answer(), or returns null. */
struct question *questions_take(struct questions *questions, uint64_t id);
struct question *questions_take_oversized(struct questions *questions);
struct question *questions_take_any(struct questions *questions);

/* Runs its callback and frees it. */
void question_answer(struct question *question, int status, struct bytes answer);

#endif
