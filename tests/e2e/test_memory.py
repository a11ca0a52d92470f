"""The memory budget, through every door, and the lifetime of idempotency keys."""

import itertools
import json
from contextlib import closing

import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka import admin as rdadmin

from harness import Cluster, wait_for
from harness.kafka import KafkaCluster
from sidecar.rig import TELL, Application
from stage import Stage

MIB = 1 << 20
SMALL = ["--memory", "8MiB"]
# Keys stay in memory, and large values do not.
STATE = {"updates": {f"{number}{'k' * 25_000}": 1 for number in range(8)}}


def memory(cluster):
    return cluster.status()["memory"]


def await_budget(cluster, budget):
    wait_for(lambda: memory(cluster)["budget"] == budget, f"a budget of {budget} bytes")


def fill(sidecar):
    """Returns how many actors got their state, and the refusal of the next."""
    for stored in range(100):
        reply = sidecar.post(f"actor/T/{stored}/state", STATE)
        if reply.status >= 300:
            return stored, reply
    raise AssertionError("nothing was refused")


def test_the_heaviest_application_is_refused_until_it_removes_something(sandbox):
    cluster = Cluster(sandbox, flags=SMALL).start()
    hog, quiet = Application(cluster, "hog").run(), Application(cluster, "quiet").run()
    stored, refusal = fill(hog)
    assert stored == 34
    assert refusal.status == 429
    assert b"memory budget" in refusal.body
    assert quiet.post("actor/T/1/state", STATE).status < 300
    assert hog.request("PUT", "actor/T/1/state/large", "x" * 2 * MIB).status == 413

    assert [each["application"] for each in memory(cluster)["holders"]] == ["hog", "quiet"]
    assert "used of a budget of 8" in cluster.keel("status").stdout
    assert hog.request("GET", "actor/T/0/state").json == STATE["updates"]
    for actor in range(3):
        assert hog.request("DELETE", f"actor/T/{actor}/state").status == 200
    assert hog.post(f"actor/T/{stored}/state", STATE).status < 300

    cluster.keel("purge", "-app", "hog", "--yes")
    wait_for(lambda: memory(cluster)["used"] < MIB, "the purge to give the memory back")


def test_the_cluster_has_the_budget_of_its_smallest_voter(sandbox):
    cluster = Cluster(sandbox)
    for node, size in zip(cluster.nodes, ["32MiB", "16MiB", "24MiB"], strict=True):
        node.flags = ["--memory", size]
    cluster.start()
    await_budget(cluster, 16 * MIB)
    smallest = cluster.nodes[1]
    smallest.process.kill()
    cluster.leader(other_than=smallest)
    assert memory(cluster)["budget"] == 16 * MIB
    smallest.flags = ["--memory", "64MiB"]
    smallest.start()
    await_budget(cluster, 24 * MIB)


def test_a_budget_that_the_process_cannot_have_is_refused(sandbox):
    ran = sandbox.run(sandbox.keel, "serve", "--memory", "1000000GiB", check=False)
    assert ran.returncode == 2
    assert "this process may use only" in ran.stderr


def test_topics_are_refused_by_name_on_the_command_line_and_through_kafka(sandbox):
    cluster = KafkaCluster(sandbox, 1, SMALL).start()
    for name in "abcd":
        cluster.keel("topics", "create", name, "--partitions", "1000")
    ran = cluster.keel("topics", "create", "e", "--partitions", "1000", check=False)
    assert ran.returncode == 1
    assert "memory budget" in ran.stderr
    assert memory(cluster)["holders"][0]["application"] is None

    admin = rdadmin.AdminClient({"bootstrap.servers": cluster.brokers, "log_level": 0})
    with pytest.raises(KafkaException, match="memory budget") as refusal:
        admin.create_topics([rdadmin.NewTopic("e", 1000)])["e"].result()
    assert refusal.value.args[0].code() == KafkaError.POLICY_VIOLATION
    admin.delete_topics(["a"])["a"].result()
    admin.create_topics([rdadmin.NewTopic("e", 1000)])["e"].result()


def test_the_c_sdk_hears_of_each_refusal_and_can_remove(sandbox):
    cluster = Cluster(sandbox, size=1, flags=SMALL).start()
    stage = Stage(cluster)
    stage.player("host", "A")
    client = stage.player("client")
    client.run("set A/a x 1")
    assert "memory budget" in client.failure("call A/hog m {hoard 30000 8}").message
    for script in ("set A/b x 1", "tell A/b m {}", "call A/b m {}", "remind A/b r 3600000 0 x"):
        refusal = client.failure(script)
        assert refusal.code == "ENOBUFS"
        assert "memory budget" in refusal.message
    assert client.failure("get A/b x").code == "ENOENT"
    client.run("set A/a x 2; delete A/hog")
    wait_for(lambda: memory(cluster)["used"] < MIB, "the deletion to take its turn")
    client.run("set A/b x 1; call A/b m {}")


def test_kafka_producers_and_groups_are_refused_by_name_and_plain_records_pass(sandbox):
    cluster = KafkaCluster(sandbox, 1, SMALL).start()
    settings = {"bootstrap.servers": cluster.brokers, "log_level": 0}
    admin = rdadmin.AdminClient(settings)
    cluster.keel("topics", "create", "t", "--partitions", "1")
    numbers = itertools.count()
    for partitions in (1000, 100, 10, 1):
        with pytest.raises(KafkaException, match="memory budget"):
            for name in map(str, numbers):
                admin.create_topics([rdadmin.NewTopic(name, partitions)])[name].result()

    def produce(idempotent):
        errors = []
        producer = Producer({**settings, "enable.idempotence": idempotent})
        producer.produce("t", b"v", on_delivery=lambda error, _: errors.append(error))
        wait_for(lambda: producer.poll(0.01) or errors, "a delivery report")
        return errors[0]

    refusal = next(filter(None, (produce(True) for _ in range(20))))
    assert refusal.code() == KafkaError.POLICY_VIOLATION
    assert produce(False) is None
    with closing(Consumer({**settings, "group.id": "g"})) as consumer:
        offsets = [TopicPartition("t", 0, 1)]
        with pytest.raises(KafkaException) as refused:
            consumer.commit(offsets=offsets, asynchronous=False)
        assert refused.value.args[0].code() == KafkaError.POLICY_VIOLATION
        admin.delete_topics(["0"])["0"].result()
        consumer.commit(offsets=offsets, asynchronous=False)
    assert produce(True) is None


def test_an_application_chooses_how_long_its_keys_are_kept(single):
    def keep(*words):
        return single.keel("keys", "keep", "--app", "test", *words).stdout

    def publish():
        event = {"specversion": "1.0", "id": "1", "source": "test", "type": "test"}
        reply = sidecar.post("event/news/publish", event, {"Idempotency-Key": "once", **TELL})
        assert reply.status < 300, reply.parts
        (topic,) = json.loads(single.keel("topics", "list", "--json").stdout)
        return topic["events"]

    sidecar = Application(single).run()
    single.keel("topics", "create", "news", "--partitions", "1")
    assert keep() == "Idempotency keys are kept for 1d.\n"
    assert [publish(), publish()] == [1, 1]
    assert keep("1s", "--yes") == keep() == "Idempotency keys are kept for 1s.\n"
    wait_for(lambda: publish() > 1, "the key to be forgotten")
