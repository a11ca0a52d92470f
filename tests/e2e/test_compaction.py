"""Compacted topics, through real clients and processes."""

import json

import confluent_kafka as rdkafka
import kafka
import pytest
from confluent_kafka import KafkaError, TopicPartition
from confluent_kafka import admin as rdadmin

from harness import wait_for
from harness.kafka import KafkaCluster, java_tool

CODECS = ["none", "gzip", "snappy", "lz4", "zstd"]
PATIENCE_S = 60
EAGER = {"cleanup.policy": "compact", "max.compaction.lag.ms": "100", "delete.retention.ms": "100"}


@pytest.fixture
def one(sandbox):
    return KafkaCluster(sandbox, 1).start()


def settings(cluster, **more):
    named = {name.replace("_", "."): value for name, value in more.items()}
    return {"bootstrap.servers": cluster.brokers, "log_level": 0, **named}


def create(cluster, config):
    admin = rdadmin.AdminClient(settings(cluster))
    admin.create_topics([rdadmin.NewTopic("t", 1, config=config)])["t"].result(PATIENCE_S)


def stored_events(cluster):
    return json.loads(cluster.keel("topics", "list", "t", "--json").stdout)[0]["events"]


def read_all(cluster):
    """As (offset, key, value), up to the end."""
    consumer = rdkafka.Consumer(settings(cluster, group_id="g", enable_partition_eof=True))
    consumer.assign([TopicPartition("t", 0, rdkafka.OFFSET_BEGINNING)])
    found = []
    while not (message := consumer.poll(PATIENCE_S)).error():
        found.append((message.offset(), message.key(), message.value()))
    assert message.error().code() == KafkaError._PARTITION_EOF
    consumer.close()
    return found


def test_every_client_reads_the_latest_values_at_their_offsets(sandbox):
    cluster = KafkaCluster(sandbox).start()
    create(cluster, EAGER)
    latest, offset = {}, 0
    for codec in CODECS:
        producer = rdkafka.Producer(settings(cluster, compression_type=codec, linger_ms=100))
        for number in range(400):
            key = f"{codec if number % 3 else 'shared'}-{number % 50}".encode()
            value = None if number % 50 == 7 else f"{offset}-{'x' * 100}".encode()
            producer.produce("t", value, key)
            latest[key] = (offset, key, value)
            offset += 1
        assert producer.flush(PATIENCE_S) == 0
    expected = sorted(event for event in latest.values() if event[2])
    wait_for(lambda: stored_events(cluster) == len(expected), "compaction")
    assert read_all(cluster) == expected
    java = java_tool("org.apache.kafka.tools.consumer.ConsoleConsumer")
    words = ["--bootstrap-server", cluster.brokers, "--topic", "t", "--partition", 0, "--offset", 0]
    read = sandbox.run(*java, *words, "--max-messages", len(expected), timeout_s=120).stdout
    assert read.encode().split() == [event[2] for event in expected]

    old = cluster.leader()
    old.process.kill()
    cluster.leader(other_than=old)
    printed = cluster.keel("consume", "t", "--json").stdout.splitlines()
    assert [json.loads(line)["offset"] for line in printed] == [event[0] for event in expected]
    assert read_all(cluster) == expected


def test_aborted_transactions_and_markers_go(one):
    create(one, EAGER)
    producer = rdkafka.Producer(settings(one, transactional_id="id"))
    producer.init_transactions(PATIENCE_S)
    for value, commit in [(b"first", True), (b"aborted", False), (b"third", True)]:
        producer.begin_transaction()
        for key in [b"a", b"b"] if value != b"third" else [b"b"]:
            producer.produce("t", value, key)
        producer.flush(PATIENCE_S)
        (producer.commit_transaction if commit else producer.abort_transaction)(PATIENCE_S)
    producer.begin_transaction()
    producer.produce("t", b"open", b"a")
    producer.flush(PATIENCE_S)

    # Two values, the marker before the open transaction, and that one's event.
    wait_for(lambda: stored_events(one) == 4, "compaction")
    assert read_all(one) == [(0, b"a", b"first"), (6, b"b", b"third")]
    producer.abort_transaction(PATIENCE_S)
    wait_for(lambda: stored_events(one) == 3, "compaction")
    consumer = kafka.KafkaConsumer(bootstrap_servers=one.brokers)  # It reads uncommitted events.
    consumer.assign([kafka.TopicPartition("t", 0)])
    consumer.seek_to_beginning()
    assert [next(consumer).value for _ in range(2)] == [b"first", b"third"]
    consumer.close()


def test_a_record_without_a_key_is_refused(one):
    one.keel("topics", "create", "t", "--compact")
    row = json.loads(one.keel("topics", "list", "--json").stdout)[0]
    assert (row["compacted"], row["retention_ms"]) == (True, -1)
    producer, errors = rdkafka.Producer(settings(one)), []
    producer.produce("t", b"value", on_delivery=lambda error, _: errors.append(error.code()))
    producer.flush(PATIENCE_S)
    assert errors == [KafkaError.INVALID_RECORD]
    refused = one.keel("produce", "t", stdin="value\n", check=False)
    assert refused.returncode == 1
    assert "needs a key" in refused.stderr
    assert stored_events(one) == 0


def test_compaction_goes_on_after_a_salvage_gave_up_a_pack(one):
    (node,) = one.nodes
    create(one, EAGER)
    produce = ["produce", "t", "--key-separator", " "]
    one.keel(*produce, stdin="a old\na doomed\n")
    wait_for(lambda: stored_events(one) == 1, "compaction")
    one.keel("backup", "backup")
    node.process.stop()
    for path in node.data.glob("*.segment"):
        path.write_bytes(path.read_bytes().replace(b"doomed", b"broken"))
    one.keel("salvage", node.data)

    one.start()
    one.keel(*produce, stdin="b first\nb second\n")
    wait_for(lambda: one.keel("consume", "t").stdout == "second\n", "compaction")
    wait_for(lambda: stored_events(one) == 1, "the lost pack to go")
