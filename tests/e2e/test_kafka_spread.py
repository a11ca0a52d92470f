"""A consumer with a backlog is served by all the nodes, and by the leader once it has caught up."""

import json
import re

import confluent_kafka as rdkafka
import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from harness import wait_for
from harness.kafka import KafkaCluster, java_tool
from harness.kafka_wire import Connection
from harness.proxy import Network

PATIENCE_S = 60
PARTITIONS, COUNT, VALUE = 3, 50, b"x" * 100_000
OUT_OF_RANGE, NOT_LEADER, FENCED_EPOCH = 1, 6, 74


class Fetcher(Connection):
    def __init__(self, cluster, node, software=b"librdkafka"):
        super().__init__(cluster.broker(node))
        self.call(18, 3, ClientSoftwareName=software, ClientSoftwareVersion=b"1")

    def fetch(self, offsets, version=12, topic=b"t", epoch=-1, **more):
        """`offsets` are by partition."""
        partitions = [
            {"Partition": index, "FetchOffset": offset, "CurrentLeaderEpoch": epoch}
            for index, offset in offsets.items()
        ]
        topics = [{"Topic": topic, "Partitions": partitions}]
        answer = self.call(1, version, MaxBytes=1, Topics=topics, **more)
        return answer["Responses"][0]["Partitions"]

    def moves(self, offsets):
        return [each["PreferredReadReplica"] for each in self.fetch(offsets)]

    def error(self, offset, **more):
        return self.fetch({0: offset}, **more)[0]["ErrorCode"]


def config(cluster, **more):
    return {"bootstrap.servers": cluster.brokers, "log_level": 0, **more}


def fill(cluster, count=COUNT):
    producer = rdkafka.Producer(config(cluster, **{"enable.idempotence": True, "batch.size": 1}))
    for number in range(count * PARTITIONS):
        producer.produce("t", VALUE, partition=number % PARTITIONS)
    assert producer.flush(PATIENCE_S) == 0


def with_backlog(cluster):
    admin = AdminClient(config(cluster.start()))
    wait_for(lambda: len(admin.list_topics(timeout=PATIENCE_S).brokers) == 3, "all addresses")
    admin.create_topics([NewTopic("t", PARTITIONS)])["t"].result(PATIENCE_S)
    fill(cluster)
    for node in cluster.nodes:
        fetcher = Fetcher(cluster, node)
        wait_for(lambda f=fetcher: f.error(COUNT - 1) == 0, "every node to serve the backlog")
    return cluster


@pytest.fixture
def three(sandbox):
    return with_backlog(KafkaCluster(sandbox))


def test_only_a_backlog_moves_and_only_once(three):
    leader, start = three.leader(), dict.fromkeys(range(PARTITIONS), 0)
    fetcher = Fetcher(three, leader)
    assert fetcher.moves(dict.fromkeys(start, COUNT - 1)) == [-1] * 3
    assert fetcher.moves({0: 0}) == [-1]
    stays, *moved = fetcher.fetch(start)
    assert stays["Records"] and stays["PreferredReadReplica"] == -1
    assert {each["PreferredReadReplica"] for each in moved} == {n.id for n in three.followers()}
    assert [(each["ErrorCode"], each["Records"]) for each in moved] == [(0, b"")] * 2
    assert fetcher.moves(start) == [-1] * 3
    assert Fetcher(three, leader, b"sarama").moves(start) == [-1] * 3
    assert Fetcher(three, leader, b"apache-kafka-java").moves(start) == [-1] * 3

    down, up = three.followers()
    down.process.kill()
    wait_for(lambda: Fetcher(three, leader).moves(start) == [-1, up.id, -1], "one follower less")


def test_a_follower_gives_records_and_leaves_all_else_to_the_leader(sandbox):
    cluster = KafkaCluster(sandbox)
    with Network(cluster) as network:
        leader, follower = with_backlog(cluster).leader(), cluster.followers()[0]
        producer = rdkafka.Producer(config(cluster, **{"transactional.id": "open"}))
        producer.init_transactions(PATIENCE_S)
        producer.begin_transaction()
        producer.produce("t", b"undecided", partition=0)
        assert producer.flush(PATIENCE_S) == 0

        fetcher = Fetcher(cluster, follower)
        wait_for(lambda: fetcher.error(COUNT) == 0, "the open transaction's record")
        wait_for(lambda: fetcher.fetch({0: 7}) == Fetcher(cluster, leader).fetch({0: 7}), "a match")
        assert fetcher.error(COUNT, IsolationLevel=1) == NOT_LEADER
        assert [fetcher.error(offset) for offset in (-1, COUNT + 1, COUNT + 2)] == [NOT_LEADER] * 3
        assert Fetcher(cluster, leader).error(COUNT + 2) == OUT_OF_RANGE
        assert fetcher.error(0, topic=b"unknown") == NOT_LEADER
        wait_for(lambda: fetcher.error(0, epoch=0) == FENCED_EPOCH, "an old epoch to be fenced")
        assert fetcher.error(0, version=10) == NOT_LEADER
        assert fetcher.fetch({0: COUNT + 1}, version=11)[0]["PreferredReadReplica"] == leader.id

        for other in cluster.nodes:
            if other is not follower:
                network.block(follower, other)
                network.block(other, follower)
        wait_for(lambda: fetcher.error(0) == NOT_LEADER, "the cut-off follower to refuse")
        way_back = fetcher.fetch({0: 0}, version=11)[0]["PreferredReadReplica"]
        assert way_back not in (-1, follower.id)


def test_older_librdkafka_and_java_use_the_followers_and_come_back(three):
    kcat = ["kcat", "-b", three.brokers, "-t", "t", "-C", "-e", "-d", "topic", "-f", "%p %o\n"]
    done = three.sandbox.run(*kcat, "-X", "max.partition.fetch.bytes=1")
    expected = sorted(f"{index} {offset}" for index in range(PARTITIONS) for offset in range(COUNT))
    assert sorted(done.stdout.splitlines()) == expected
    assert re.search("migrating from broker .*preferred replica updated", done.stderr)

    java = three.sandbox.start(
        *java_tool("org.apache.kafka.tools.consumer.ConsoleConsumer"),
        *("--bootstrap-server", three.brokers, "--topic", "t", "--from-beginning"),
        *("--formatter-property", "print.offset=true", "--formatter-property", "print.value=false"),
    )
    wait_for(lambda: java.output.count(f"Offset:{COUNT - 1}") == PARTITIONS, "the backlog")
    fill(three, 1)
    wait_for(lambda: java.output.count(f"Offset:{COUNT}") == PARTITIONS, "the next records")
    assert java.output.count("Offset:") == PARTITIONS * (COUNT + 1)


@pytest.mark.parametrize("victim", ["follower", "leader"])
def test_a_spread_consumer_misses_and_repeats_nothing_when_a_node_dies(three, victim):
    sources, seen = set(), {index: [] for index in range(PARTITIONS)}

    def on_statistics(text):
        partitions = json.loads(text)["topics"].get("t", {}).get("partitions", {})
        sources.update(each["broker"] for each in partitions.values() if each["broker"] > 0)

    slowly = {"queued.max.messages.kbytes": 1, "fetch.queue.backoff.ms": 10, "group.id": "g"}
    slowly |= {"statistics.interval.ms": 10, "auto.offset.reset": "error"}
    slowly["max.partition.fetch.bytes"] = 1
    consumer = rdkafka.Consumer(config(three, stats_cb=on_statistics, **slowly))
    consumer.assign([TopicPartition("t", index, 0) for index in seen])

    def take(count):
        for message in consumer.consume(count, 0.05):
            assert not message.error()
            seen[message.partition()].append(message.offset())
        return sum(map(len, seen.values()))

    wait_for(lambda: take(1) and len(sources) == 3, "a partition at each node")
    (three.leader() if victim == "leader" else three.followers()[0]).process.kill()
    fill(three, 1)
    wait_for(lambda: take(100) >= PARTITIONS * (COUNT + 1), "the rest")
    assert list(seen.values()) == [list(range(COUNT + 1))] * PARTITIONS
    consumer.close()
