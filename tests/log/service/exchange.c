/* A session's numbered records, apart from any connection. */
#include "tests/unit.h"

#include "log/client/exchange.h"

static void number_record(struct exchange *exchange)
{
    put_u8(exchange_begin(exchange, RECORD_DATA), 1);
    exchange_end(exchange);
}

/* Its first copy may have committed long ago, at a follower and ahead of what the leader has
 * applied. A read that waited only for that would miss the writes since. */
static void record_that_waits_to_be_resent_is_no_barrier_for_a_read(void **state)
{
    struct exchange exchange;
    struct records_message frame;
    exchange_init(&exchange);
    number_record(&exchange);
    assert_true(exchange_has_unseen(&exchange));
    assert_true(exchange_next_frame(&exchange, &frame));
    assert_false(exchange_has_unseen(&exchange));

    assert_true(exchange_rewind(&exchange, 0));
    assert_false(exchange_has_unseen(&exchange));
    number_record(&exchange);
    assert_true(exchange_has_unseen(&exchange));
    assert_true(exchange_next_frame(&exchange, &frame));
    assert_int_equal(frame.sequence, 1);
    exchange_free(&exchange);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(record_that_waits_to_be_resent_is_no_barrier_for_a_read),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
