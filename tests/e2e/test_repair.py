"""Damage to real files: mending from peers, and going on without what has no good copy."""

import json
import random
import re
import resource

import pytest

from harness import Cluster, wait_for
from stage import Stage
from subscriber import Subscriber


def produce(cluster, topic, count):
    """Each event is a batch of its own."""
    events = [f"e{number}-{random.randbytes(2000).hex()}" for number in range(count)]
    for event in events:
        cluster.keel("produce", topic, stdin=event + "\n")
    return events


def spoil(node, event):
    """Flips a bit of the event, and returns the file's name and new contents."""
    for path in sorted(node.data.glob("*.segment")):
        data = bytearray(path.read_bytes())
        if (at := data.find(event.encode())) >= 0:
            data[at + 20] ^= 1
            path.write_bytes(data)
            return path.name, bytes(data)
    raise AssertionError("the event is in no segment")


def consume(cluster, topic):
    return cluster.keel("consume", topic).stdout.splitlines()


def is_sound(cluster, node):
    return cluster.keel("log", "verify", node.data, check=False).returncode == 0


@pytest.mark.parametrize("checkpoint", [False, True])
def test_three_nodes_damaged_in_three_places_all_heal(sandbox, checkpoint):
    cluster = Cluster(sandbox).start()
    events = produce(cluster, "t", 5)
    cluster.await_whole()
    if checkpoint:
        cluster.keel("backup", "backup")
    for node in cluster.nodes:
        node.process.stop()
    for node in cluster.nodes:
        spoil(node, events[node.id])
    cluster.start()
    assert consume(cluster, "t") == events
    for node in cluster.nodes:
        node.process.expect("mended a damaged segment")
    cluster.keel("backup", "backup", "--yes")
    for node in cluster.nodes:
        node.process.stop()
        assert is_sound(cluster, node) and not list(node.data.glob("damaged-*"))


@pytest.mark.parametrize(("lost", "durability"), [(2, "sync"), (4, "replicated")])
def test_a_single_node_names_a_lost_event_and_goes_on_without_it(sandbox, lost, durability):
    cluster = Cluster(sandbox, 1, ["--durability", durability]).start()
    (node,) = cluster.nodes
    cluster.keel("topics", "create", "t", "--partitions", "1")
    events = produce(cluster, "t", 5)
    others = produce(cluster, "other", 2)
    cluster.keel("backup", "backup")
    node.process.stop()
    name, damaged = spoil(node, events[lost])

    node.start()
    position = node.process.expect(r"no good copy of position (\d+), where retained events")[1]
    assert f"position {position}," in cluster.keel("status").stdout
    assert consume(cluster, "other") == others
    for command in (["consume", "t"], ["backup", "second"]):
        assert cluster.keel(*command, check=False).returncode == 1
    node.process.stop()

    assert f"Positions {position} to {position} " in cluster.keel("salvage", node.data).stdout
    assert damaged.startswith((node.data / "salvaged-1" / name).read_bytes())
    assert is_sound(cluster, node)
    cluster.start()
    rest = [(offset, event) for offset, event in enumerate(events) if offset != lost]
    for _ in range(2):  # The second read starts from what the first has learnt.
        rows = map(json.loads, cluster.keel("consume", "t", "--json").stdout.splitlines())
        assert [(row["offset"], row["value"]) for row in rows] == rest
        cluster.keel("backup", "second", "--yes")
    host = Subscriber(cluster).do("subscribe s t start")
    cluster.keel("produce", "t", stdin="later\n")
    assert [event[:3] for event in host.events("s", 5)] == [e[:3] for _, e in rest] + ["lat"]


def test_a_request_whose_arguments_were_lost_fails_and_holds_nothing_up(single):
    (node,) = single.nodes
    stage = Stage(single)
    client = stage.player("client")
    words = random.randbytes(40).hex()
    client.run(f"tell A/a lost {{say {words}}}")
    client.run("tell A/a behind {say fine}")
    client.run("tell A/b beside {say fine}")
    client.kill()
    single.keel("backup", "backup")
    node.process.stop()
    spoil(node, words)
    position = int(re.search(r"Positions (\d+) to", single.keel("salvage", node.data).stdout)[1])

    single.start()
    stage.player("host", "A")
    stage.expect("start A/a.behind #.*")
    stage.expect("start A/b.beside #.*")
    assert not stage.matching("start A/a.lost.*")
    (failure,) = json.loads(single.keel("failed", "list", "--json").stdout)["failures"]
    assert failure["method"] == "lost" and "a salvage gave up" in failure["error"]
    shown = single.keel("failed", "show", 1, check=False)
    assert f"a salvage gave up record {position}," in shown.stderr


def test_a_call_whose_kept_result_was_lost_gets_an_error_and_does_not_run_again(single):
    (node,) = single.nodes
    stage = Stage(single)
    host = stage.player("host", "A")
    words = random.randbytes(40).hex()
    host.run(f"set A/a secret {words}")
    call = "key once; call A/a read {get A/a secret}"
    assert host.run(call) == words
    host.kill()
    single.keel("backup", "backup")
    node.process.stop()
    while any(words.encode() in path.read_bytes() for path in node.data.glob("*.segment")):
        spoil(node, words)
    single.keel("salvage", node.data)

    single.start()
    successor = stage.player("successor", "A")
    assert "a salvage gave it up" in successor.failure(call).message
    assert len(stage.matching("start A/a.read.*")) == 1
    assert successor.run("call A/a again {get A/a secret}") == words


def test_salvage_ends_the_log_at_damage_that_no_checkpoint_covers(single):
    (node,) = single.nodes
    single.keel("topics", "create", "t", "--partitions", "1")
    events = produce(single, "t", 4)
    node.process.stop()
    spoil(node, events[2])
    node.start()
    assert node.process.wait() == 1 and "keel salvage" in node.process.errors
    first = int(re.search(r"positions (\d+) to", node.process.errors)[1])

    assert f"up to position {first - 1}." in single.keel("salvage", node.data).stdout
    kept = b"".join(path.read_bytes() for path in (node.data / "salvaged-1").iterdir())
    assert events[3].encode() in kept
    single.start()
    assert consume(single, "t") == events[:2]


def test_a_limit_on_file_size_stops_nothing(sandbox):
    cluster = Cluster(sandbox, 1).start()
    (node,) = cluster.nodes
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (1 << 20, 1 << 20))
    events = [random.randbytes(20_000).hex() for _ in range(20)]
    for _ in range(8):
        cluster.keel("produce", "t", stdin="\n".join(events) + "\n")
    wait_for(lambda: len(consume(cluster, "t")) == 160, "every event")
    assert "is full" not in node.process.errors
