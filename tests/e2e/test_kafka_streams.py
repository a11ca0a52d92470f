"""Kafka Streams, unmodified. `tools/soak streams` is the long form of this."""

import pytest

from soaking.streams import WordCount


@pytest.mark.timeout(600)
def test_word_count_is_exact_though_leaders_and_the_instance_are_killed(sandbox):
    application = WordCount(sandbox, instances=1, seed=1)
    application.feed(50)
    application.await_exact()
    application.get_busy(600)
    application.cluster.replace_leader()
    application.get_busy(600)
    application.kill_instance(0, lose_state=False)
    application.cluster.replace_leader()
    application.await_exact()
    assert application.fed.total() == 6250
