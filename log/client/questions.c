#include "log/client/questions.h"

#include <stdlib.h>

static struct question *question_of(struct list *link)
{
    return link ? CONTAINER_OF(link, struct question, link) : NULL;
}

void questions_init(struct questions *questions)
{
    *questions = (struct questions){0};
    list_init(&questions->unsent);
    list_init(&questions->sent);
    list_init(&questions->oversized);
}

void questions_add(struct questions *questions, const struct query_message *message,
                   void (*answered)(void *context, int status, struct bytes answer), void *context)
{
    const bool fits = message->question.size <= MESSAGE_QUESTION_MAX;
    const struct bytes text = fits ? message->question : (struct bytes){0};
    struct question *question = must_alloc(sizeof *question + text.size);
    *question = (struct question){.answered = answered, .context = context, .message = *message};
    bytes_copy(question->text, text);
    question->message.question = bytes_of(question->text, text.size);
    list_append(fits ? &questions->unsent : &questions->oversized, &question->link);
}

const struct query_message *questions_next(struct questions *questions)
{
    if (list_empty(&questions->unsent) || questions->sent_count == MESSAGE_QUERIES_MAX)
        return NULL;
    struct question *question = question_of(questions->unsent.next);
    const size_t size = question->message.question.size;
    if (questions->sent_bytes + size > MESSAGE_QUERIES_BYTES_MAX)
        return NULL;

    list_remove(&question->link);
    list_append(&questions->sent, &question->link);
    questions->sent_count++;
    questions->sent_bytes += size;
    question->message.id = ++questions->last_id;
    return &question->message;
}

void questions_recall(struct questions *questions)
{
    list_splice(&questions->sent, &questions->unsent);
    list_splice(&questions->unsent, &questions->sent);
    questions->sent_count = questions->sent_bytes = 0;
}

struct question *questions_take(struct questions *questions, uint64_t id)
{
    LIST_EACH(link, &questions->sent) {
        struct question *question = question_of(link);
        if (question->message.id == id) {
            list_remove(link);
            questions->sent_count--;
            questions->sent_bytes -= question->message.question.size;
            return question;
        }
    }
    return NULL;
}

struct question *questions_take_oversized(struct questions *questions)
{
    return question_of(list_pop(&questions->oversized));
}

struct question *questions_take_any(struct questions *questions)
{
    questions_recall(questions);
    list_splice(&questions->unsent, &questions->oversized);
    return question_of(list_pop(&questions->unsent));
}

void question_answer(struct question *question, int status, struct bytes answer)
{
    question->answered(question->context, status, answer);
    free(question);
}
