"""KafkaJS, unmodified, and the harness of `tools/soak kafka`."""

from harness import ROOT
from harness.kafka import KafkaCluster
from soaking.clients.libraries import KAFKAJS, try_library
from soaking.kafka import Comparison
from soaking.kafka.differences import INTENDED


def test_kafkajs_through_a_lost_leader_a_lost_consumer_and_deleted_records(sandbox):
    assert try_library(sandbox, KAFKAJS, rounds=1).startswith("2400 records")


def test_the_comparison_tells_only_brokers_that_differ_apart(sandbox):
    strict, alike, lenient = (
        KafkaCluster(sandbox, 1, ["--kafka-strict-topics", "--kafka-retention", age])
        .start()
        .brokers
        for age in ("168h", "168h", "24h")
    )
    assert Comparison(strict, alike).play(seed=2, steps=100, trace=False) == []
    found = Comparison(strict, lenient).play(seed=2, steps=100, trace=False)
    assert "retention.ms" in found[0].path


def test_the_manual_lists_the_intended_differences():
    manual = " ".join((ROOT / "docs/kafka.md").read_text().split())
    assert [each.text for each in INTENDED if each.text not in manual] == []
