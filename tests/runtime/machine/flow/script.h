/* Scripted tests of the flow. Each step returns what it made the flow deliver, as text:
 *
 *   2 runs #1 A/a.main(x) attempt 2     member 2 gets request 1; also "deactivates" and "deletes"
 *   1 hears main: ok(y) +1 -0           the answer to its record named "main", with any counts
 *   2 preempts #1; 2 roster 3: 1 2; 1 throttled; 1 unthrottled; 2 drained
 *
 * A target is "Type/id.method(body)" or "$Service.method(body)". A snapshot is begun before every
 * step and finished after it, so each script also tests saving and loading at each of its points.
 */
#ifndef KEEL_TESTS_RUNTIME_MACHINE_FLOW_SCRIPT_H
#define KEEL_TESTS_RUNTIME_MACHINE_FLOW_SCRIPT_H

#include "engine/base/text.h"
#include "tests/runtime/machine/flow/rig.h"
#include "tests/unit.h"

enum { SCRIPT_REQUESTS_MAX = 128 };

struct script {
    struct rig rig;
    struct buffer heard;
    /* Each request's latest FLOW_INVOKE. Only its numbers are valid. */
    struct flow_delivery invoked[SCRIPT_REQUESTS_MAX];
    uint64_t hosts[SCRIPT_REQUESTS_MAX];
};

/* The running test's. */
extern struct script script;

int script_open(void **state);
int script_close(void **state);

/* Starts again, with the rig's owner's fields set as in `settings`. */
void script_reopen(struct rig settings);

#define SCRIPT(name) cmocka_unit_test_setup_teardown(name, script_open, script_close)
#define EXPECT(step, heard) assert_string_equal(step, heard)

/* `offers` are separated by spaces. The application is "app" unless the greeting names one. */
const char *join_as(const char *offers, struct flow_greeting greeting);
const char *join(const char *offers);
const char *evict(uint64_t member);
const char *pass(uint64_t duration);

/* Fills in the record's target, name and body from `target`, if that is given. */
const char *send_record(uint64_t member, const char *target, struct flow_record record);
#define SEND(member, target, ...)                                                                  \
    send_record(member, target, (struct flow_record){.type = __VA_ARGS__})

const char *call(uint64_t member, const char *target);
const char *tell(uint64_t member, const char *target);

/* What the request's latest invocation does. */
const char *nest(uint64_t request, const char *target);
const char *tail(uint64_t request, const char *target);
const char *finish(uint64_t request, const char *result);
struct flow_ticket ticket(uint64_t request);

/* Each unfinished request, as "#2 queued for #1". */
const char *pending(void);

struct flow_stats stats(void);
struct flow_target target_of(const char *text);

#endif
