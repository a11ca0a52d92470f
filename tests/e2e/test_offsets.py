"""Groups and their offsets, through restores, stopped applications and retention."""

import json
import shutil

import confluent_kafka as rdkafka
import pytest

from harness import Cluster, wait_for
from harness.kafka import KafkaCluster
from subscriber import Subscriber


def produce(cluster, *events, topic="t"):
    cluster.keel("produce", topic, stdin="".join(f"{event}\n" for event in events))


def ask(cluster, *command):
    return json.loads(cluster.keel("topics", *command, "--json").stdout)


def lags(cluster):
    return {row["group"]: (row["lag"], row["missed"]) for row in ask(cluster, "groups", "t")}


def receive(consumer, count):
    messages = []

    def enough():
        messages.extend(consumer.consume(count - len(messages), 0.05))
        return len(messages) == count

    wait_for(enough, f"{count} messages")
    return [message.error() or message.value().decode() for message in messages]


@pytest.mark.parametrize("remedy", ["restore", "salvage"])
def test_a_running_consumer_skips_nothing_after_history_is_lost(sandbox, remedy):
    cluster = KafkaCluster(sandbox, 1).start()
    node = cluster.nodes[0]
    actors = Subscriber(cluster).do("subscribe a t start actors")
    produce(cluster, "kept")
    actors.events("a", 1)
    if remedy == "restore":
        cluster.keel("backup", "backup")
    else:
        node.process.kill()
        shutil.copytree(node.data, cluster.directory / "copy")
        node.start()

    produce(cluster, "lost-1", "lost-2", "lost-3")
    produce(cluster, "lost", topic="younger")
    consumers = {}
    for topic, count in [("t", 4), ("younger", 1)]:
        config = {"bootstrap.servers": cluster.brokers, "group.id": topic, "log_level": 0}
        consumers[topic] = rdkafka.Consumer({**config, "enable.auto.commit": False})
        consumers[topic].assign([rdkafka.TopicPartition(topic, 0, 0)])
        assert receive(consumers[topic], count)[-1].startswith("lost")

    actors.process.kill()
    node.process.kill()
    shutil.rmtree(node.data)
    if remedy == "restore":
        cluster.keel("restore", "backup", "--data", node.data)
    else:
        shutil.copytree(cluster.directory / "copy", node.data)
        cluster.keel("salvage", node.data)
    node.start()
    later = [f"new-{number}" for number in range(5)]
    for topic, consumer in consumers.items():
        produce(cluster, *later, topic=topic)
        assert receive(consumer, 5) == later
        consumer.close()

    assert cluster.keel("consume", "t").stdout.split() == ["kept", *later]
    done = cluster.keel("consume", "t", "--from", "3")
    assert (done.stdout.split(), done.stderr) == (later, "")
    assert ask(cluster, "list", "t")[0]["events"] == 6
    assert lags(cluster) == {"actors": (5, 0)}
    actors = Subscriber(cluster)
    wait_for(lambda: [event for _, event in actors.tells("a")][-5:] == later, "the new events")


def test_the_running_application_of_a_group_gets_the_events(sandbox):
    cluster = Cluster(sandbox, 1).start()
    cluster.keel("topics", "create", "t", "--partitions", 3)

    def start(application):
        return Subscriber(cluster, KEEL_APP=application).do("list a")

    def stop(actors):
        actors.process.kill()
        wait_for(lambda: not cluster.status()["members"], "its eviction")

    stop(start("old").do("subscribe a t end g"))
    new = start("new").do("subscribe a t end g")
    produce(cluster, *range(600))
    assert sorted(map(int, new.events("a", 600))) == list(range(600))

    stop(new)
    produce(cluster, *range(600, 1200))
    assert lags(cluster) == {"g": (600, 0)}
    old = start("old")
    wait_for(lambda: lags(cluster) == {"g": (0, 0)}, "the backlog")
    wait_for(lambda: len(old.tells("a")) >= 600, "its events")
    assert sorted(int(event) for _, event in old.tells("a")) == list(range(600, 1200))


def test_retention_waits_for_a_stopped_application(sandbox):
    cluster = Cluster(sandbox, 1).start()
    cluster.keel("topics", "create", "t", "--retention", "1s")
    Subscriber(cluster).do("subscribe a t end g").process.kill()
    wait_for(lambda: not cluster.status()["members"], "its eviction")
    produce(cluster, *range(1000))
    wait_for(lambda: ask(cluster, "list")[0]["held_bytes"], "retention to be held back")
    assert "subscribe" in cluster.keel("topics", "forget", "g", check=False).stderr

    actors = Subscriber(cluster)
    assert actors.events("a", 1000) == [str(number) for number in range(1000)]
    wait_for(lambda: ask(cluster, "list")[0]["events"] == 0, "the events to expire")
    assert lags(cluster) == {"g": (0, 0)}
    actors.do("unsubscribe a")
    cluster.keel("topics", "forget", "g")
    assert lags(cluster) == {}


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_offsets_begin_at_0_and_go_on_through_a_crash(sandbox, durability):
    cluster = Cluster(sandbox, 1, flags=["--durability", durability]).start()
    produce(cluster, "a")
    cluster.nodes[0].process.kill()
    cluster.nodes[0].start()
    produce(cluster, "b")
    lines = cluster.keel("consume", "t", "--json").stdout.splitlines()
    assert [json.loads(line)["offset"] for line in lines] == [0, 1]
