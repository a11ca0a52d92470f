"""Nodes on small disks of their own, which takes root."""

import json
import os
import time
from base64 import b64encode

import pytest
from confluent_kafka import Producer, TopicPartition
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource

from harness import wait_for
from harness.console import fetch, with_consoles
from harness.disks import SmallDisks
from harness.kafka import KafkaCluster
from sidecar.rig import Application
from stage import Stage

pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a small disk")

MB = 10**6


@pytest.fixture
def on_disks(sandbox):
    """Starts a cluster with a node for each size, in MB."""
    with SmallDisks(sandbox) as disks:

        def start(*sizes):
            cluster = KafkaCluster(sandbox, size=len(sizes), flags=["--segment-size", "2MiB"])
            for node, size in zip(cluster.nodes, sizes, strict=True):
                node.data = disks.mount(size * MB) / "data"
            return with_consoles(cluster).start()

        yield start


def noise(size):
    return b64encode(os.urandom(size * 3 // 4)).decode()


def publish(cluster, topic, megabytes):
    events = "".join(noise(50_000) + "\n" for _ in range(int(megabytes * 20)))
    return cluster.keel("produce", topic, stdin=events, check=False)


def fill(cluster, add, looks=12):
    """Until the disks stay full, though the nodes have had time to trim."""

    def stays_full():
        add()
        for _ in range(looks):
            if not cluster.status()["disk_full"]:
                return False
            time.sleep(0.25)
        return True

    wait_for(stays_full, "the disks to fill", 120)


def await_room(cluster):
    wait_for(lambda: cluster.keel("produce", "t", stdin="x\n", check=False).returncode == 0, "room")
    wait_for(lambda: not any(n["disk_full"] for n in cluster.status()["nodes"]), "room on each")


def used(node):
    return SmallDisks.used(node.data)


def kafka_shortens(admin):
    entry = ConfigEntry("retention.ms", "1", incremental_operation=AlterConfigOpType.SET)
    return admin.incremental_alter_configs(
        [ConfigResource("topic", "big", incremental_configs=[entry])]
    )


REMOVALS = {
    "alter": lambda c, _: c.keel("topics", "alter", "big", "--retention-size", "1MiB"),
    "sidecar": lambda c, _: Application(c).run().request("DELETE", "event/big"),
    "kafka-delete": lambda _, admin: admin.delete_topics(["big"]),
    "kafka-truncate": lambda _, admin: admin.delete_records([TopicPartition("big", 0, -1)]),
    "kafka-retention": lambda _, admin: kafka_shortens(admin),
}


@pytest.mark.parametrize("way", REMOVALS)
def test_removing_events_frees_a_full_disk(on_disks, way):
    cluster = on_disks(30)
    fill(cluster, lambda: publish(cluster, "big", 10))
    # A full node's next checkpoint may still find a little room.
    wait_for(lambda: "disks are full" in publish(cluster, "big", 1).stderr, "the refusal")
    assert fetch(cluster.nodes[0], "/readyz")[0] == 200
    admin = AdminClient({"bootstrap.servers": cluster.brokers})
    REMOVALS[way](cluster, admin)
    await_room(cluster)


def test_a_transaction_can_commit_on_a_full_disk(on_disks):
    cluster = on_disks(30)
    settings = {"transactional.id": "p", "transaction.timeout.ms": 900_000}
    producer = Producer({"bootstrap.servers": cluster.brokers, **settings})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce("t", "kept")
    assert producer.flush(60) == 0
    fill(cluster, lambda: publish(cluster, "big", 10))
    assert cluster.keel("consume", "t").stdout == ""
    producer.commit_transaction(60)
    assert cluster.keel("consume", "t").stdout == "kept\n"


def test_deleting_the_lesser_of_two_mingled_topics_frees_every_disk(on_disks):
    cluster = on_disks(40, 40, 40)
    fill(cluster, lambda: (publish(cluster, "kept", 0.7), publish(cluster, "big", 0.5)))
    kept = cluster.keel("consume", "kept").stdout
    cluster.keel("topics", "delete", "big")
    await_room(cluster)
    assert cluster.keel("consume", "kept").stdout == kept


def test_every_removal_is_admitted_on_a_full_disk(on_disks):
    cluster = on_disks(30)
    stage = Stage(cluster)
    stage.player("host", "A")
    client, sidecar = stage.player("client"), Application(cluster).run()
    client.run("update A/a {x=1 y=2}; set A/b x 1; remind A/a r 3600000 0 x")
    assert sidecar.request("PUT", "actor/A/c/state/x", 1).status == 201
    assert sidecar.request("PUT", "actor/A/c/events/s", {"path": "/m", "topic": "u"}).status == 204
    # Past a full node's next checkpoint, which may find room while the test goes on.
    fill(cluster, lambda: publish(cluster, "big", 10), looks=24)

    assert client.failure("set A/a z 1").code == "ENOSPC"
    assert sidecar.request("PUT", "actor/A/c/state/y", 1).status == 507
    client.run("update A/a {-x}; update A/a {-*}; forget A/a r; delete A/b")
    assert client.failure("get A/b x").code == "ENOENT"
    for path in ("state/x", "state", "reminders", "events/s"):
        assert sidecar.request("DELETE", f"actor/A/c/{path}").status == 200
    assert sidecar.request("DELETE", "actor/A/c").status in (200, 202)
    assert cluster.status()["disk_full"]


def test_compaction_frees_a_full_disk(on_disks):
    cluster = on_disks(30)
    admin = AdminClient({"bootstrap.servers": cluster.brokers, "log_level": 0})
    events = "".join(f"{key % 4} {noise(50_000)}\n" for key in range(200))
    produce = ["produce", "big", "--key-separator", " "]
    fill(cluster, lambda: cluster.keel(*produce, stdin=events, check=False), looks=1)
    entry = ConfigEntry("cleanup.policy", "compact", incremental_operation=AlterConfigOpType.SET)
    resource = ConfigResource("topic", "big", incremental_configs=[entry])
    admin.incremental_alter_configs([resource])[resource].result(60)
    wait_for(lambda: len(cluster.keel("consume", "big").stdout.splitlines()) < 30, "compaction")
    await_room(cluster)


def test_methods_that_keep_adding_state_leave_room_for_a_purge(on_disks):
    cluster = on_disks(40, 40, 40)
    stage = Stage(cluster)
    host = stage.player("host", "A")
    for actor in range(8):
        host.run(f"tell A/{actor} m {{repeat 100000 {{try {{hoard 16 100000}}; say $; sleep 50}}}}")
    fill(cluster, lambda: stage.expect("say .*ENOSPC.*"))
    Application(cluster, "default").keel("purge")
    host.kill()
    await_room(cluster)
    wait_for(lambda: all(used(node) < 25 * MB for node in cluster.nodes), "the space to return")


def test_a_node_that_alone_is_full_says_so_and_comes_back(on_disks):
    cluster = on_disks(200, 200, 50)
    small = cluster.nodes[2]
    assert publish(cluster, "big", 25).returncode == 0
    for _ in range(4):  # So much that it cannot stand beside the old files.
        assert publish(cluster, "big", 5).returncode == publish(cluster, "kept", 6).returncode == 0
    assert publish(cluster, "big", 15).returncode == 0

    wait_for(lambda: cluster.status()["nodes"][2]["disk_full"], "the leader to hear")
    assert not cluster.status()["disk_full"]
    assert "The disk of node 3 is full" in cluster.keel("status").stdout
    assert json.loads(cluster.keel("status", "--node", 3, "--json").stdout)["disk_full"]
    assert "\nkeel_disk_full 1\n" in fetch(small, "/metrics")[1]
    assert 'keel_replica_disk_full{node="3"} 1\n' in fetch(cluster.leader(), "/metrics")[1]
    for node in (small, cluster.leader()):
        assert "disk full" in fetch(node, "/api/overview")[1]
    status, reason = fetch(small, "/readyz")
    assert (status, "is full" in reason) == (503, True)
    assert "is full" in small.process.errors

    cluster.keel("topics", "delete", "big")
    wait_for(lambda: fetch(small, "/readyz")[0] == 200, "the node to come back")
    cluster.await_whole()
    cluster.keel("cluster", "transfer", 3)
    assert len(cluster.keel("consume", "kept").stdout.splitlines()) == 4 * 6 * 20


def test_a_purge_gives_space_back_on_roomy_disks_too(on_disks):
    cluster = on_disks(200)
    app, (node,) = Application(cluster), cluster.nodes
    sidecar = app.run()
    for number in range(30):
        sidecar.tell(f"Absent/{number}", "m", noise(MB))
    assert used(node) > 30 * MB
    app.keel("drain")
    wait_for(lambda: cluster.status()["disk_bytes"] < 8 * MB, "the space to return")


@pytest.mark.parametrize("prefix", ["", "map/"])
def test_a_key_may_have_exactly_32_kib(single, prefix):
    sidecar = Application(single).run()
    path = f"actor/T/1/state/{prefix}" + "k" * (32768 - len(prefix.rstrip("/")))
    assert sidecar.request("PUT", path, 7).status == 201
    assert sidecar.request("GET", path).json == 7
    refusal = sidecar.request("PUT", path + "k", 7)
    assert (refusal.status, b"32769" in refusal.body) == (400, True)
    assert sidecar.request("GET", path + "k").status == 400
