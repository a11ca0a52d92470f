/* A state machine for tests: a post office. A letter is a varint addressee and a text, and the text
 * is delivered to the addressee with the sender as its head. */
#ifndef KEEL_TESTS_LOG_SERVICE_POST_H
#define KEEL_TESTS_LOG_SERVICE_POST_H

#include "engine/base/buffer.h"
#include "log/service/machine.h"

enum {
    POST_MEMBERS_MAX = 64,
    POST_UNKNOWN = 0xff, /* A record that begins with this is of a type that it does not know. */
};

struct post {
    struct machine machine;

    /* In the snapshot. */
    uint64_t members[POST_MEMBERS_MAX]; /* 0 where there is none. */
    uint64_t letters;
    uint64_t digest; /* Of every letter and its sender, in order. */

    uint64_t limit; /* Its only one, which limits nothing. */

    /* The test's to set and read. */
    uint64_t keep_from; /* If not 0, the records from here on are kept, up to `last_letter`. */
    uint64_t last_letter;
    struct log_time alarm; /* A tick at or after it clears it. */
    uint64_t ticks;
    struct buffer history; /* "+2" for a join, "-2:silent@5" for a departure. */
};

/* A greeting of "unwelcome" is refused. One of "version N" needs that cluster version. */
void post_init(struct post *post);
void post_free(struct post *post);

void letter_encode(struct buffer *out, uint64_t addressee, struct bytes text);

#endif
