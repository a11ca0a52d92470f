"""Actors' large values stay on disk, and their space is reclaimed."""

import json
import os
import random
import re
import shutil
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor

from estate import own_stage
from harness import Cluster, wait_for
from sidecar.rig import Application

MIB = 1 << 20
SMALL = ["--memory", "8MiB", "--segment-size", "1MiB"]


def value(key, size=40_000):
    return random.Random(key).randbytes(size // 2).hex()


def put(sidecar, actor, keys):
    """In one update."""
    reply = sidecar.post(f"actor/T/{actor}/state", {"updates": {key: value(key) for key in keys}})
    assert reply.status < 300, reply.parts


def expect(sidecar, actor, keys):
    assert sidecar.request("GET", f"actor/T/{actor}/state").json == {k: value(k) for k in keys}


def keys_of(group):
    return [f"{group}-{number}" for number in range(20)]


def disk_bytes(node):
    status = node.cluster.keel("status", "--node", node.id, "--json")
    return json.loads(status.stdout)["disk_bytes"]


def spoil(node, text):
    spoilt = 0
    for path in node.data.glob("*.segment"):
        data = bytearray(path.read_bytes())
        if (at := data.find(text.encode())) >= 0:
            data[at + 20] ^= 1
            path.write_bytes(data)
            spoilt += 1
    assert spoilt


def test_state_beyond_the_budget_survives_restarts_a_catch_up_and_a_backup(sandbox):
    cluster = Cluster(sandbox, flags=SMALL).start()
    late = cluster.followers()[0]
    late.process.stop()
    sidecar, groups = Application(cluster).run(), range(30)
    for group in groups:
        put(sidecar, group // 5, keys_of(group))
    assert cluster.status()["memory"]["used"] < MIB
    cluster.keel("backup", "backup")
    assert all(path.stat().st_size < MIB for path in cluster.leader().data.glob("*.checkpoint"))

    def expect_all(reader):
        for actor in range(6):
            expect(reader, actor, [k for g in groups if g // 5 == actor for k in keys_of(g)])

    shutil.rmtree(late.data)
    late.start()
    cluster.await_whole()
    cluster.kill()
    cluster.start()
    wait_for(lambda: not cluster.keel("cluster", "transfer", late.id, check=False).returncode, "it")
    asked = cluster.keel("get", "-app", "test", "-t", "T", "-i", "0", "-o", "json")
    assert value("4-19") in asked.stdout
    expect_all(Application(cluster).run())

    restored = Cluster(sandbox, 1, SMALL)
    restored.keel("restore", "backup", "--data", restored.nodes[0].data)
    expect_all(Application(restored.start()).run())


def test_one_value_does_not_keep_its_record_and_a_purge_frees_the_rest(sandbox):
    cluster = Cluster(sandbox, 1, SMALL).start()
    (node,) = cluster.nodes
    sidecar, groups = Application(cluster).run(), range(60)
    for group in groups:
        put(sidecar, "a", keys_of(group))
    assert disk_bytes(node) > 20 * MIB
    for group in groups:
        assert sidecar.post("actor/T/a/state", {"removals": keys_of(group)[1:]}).status < 300
    wait_for(lambda: disk_bytes(node) < 10 * MIB, "the space to return")
    node.process.kill()
    cluster.start()
    sidecar = Application(cluster).run()
    expect(sidecar, "a", [keys_of(group)[0] for group in groups])

    for group in groups[:30]:
        put(sidecar, "b", keys_of(group))
    cluster.keel("purge", "-app", "test", "--yes")
    wait_for(lambda: disk_bytes(node) < 5 * MIB, "the purge to give the space back")


def test_removing_a_small_share_of_the_values_gives_their_space_back(sandbox):
    cluster = Cluster(sandbox, 1, SMALL).start()
    (node,) = cluster.nodes
    sidecar = Application(cluster).run()
    for group in range(60):
        put(sidecar, group // 15, keys_of(group))
    before = disk_bytes(node)
    assert sidecar.request("DELETE", "actor/T/0/state").status < 300
    wait_for(lambda: disk_bytes(node) < before - 3 * MIB, "the space to return")


def test_expired_events_give_their_space_back_among_values_that_compress(sandbox):
    cluster = Cluster(sandbox, 1, ["--segment-size", "1MiB"]).start()
    (node,) = cluster.nodes
    sidecar, text = Application(cluster).run(), "x" * 500_000
    for number in range(40):
        # After a batch that does not shrink, the leader does not try the next.
        assert sidecar.request("PUT", "actor/T/a/state/next", text[:20_000]).status < 300
        assert sidecar.request("PUT", f"actor/T/a/state/{number}", text).status == 201
        cluster.keel("produce", "t", stdin=b64encode(os.urandom(300_000)).decode())
    assert disk_bytes(node) > 12 * MIB
    cluster.keel("topics", "alter", "t", "--retention", "1s", "--yes")
    wait_for(lambda: disk_bytes(node) < 6 * MIB, "the space to return")
    assert sidecar.request("GET", "actor/T/a/state/0").json == text


def write_and_stop(cluster, texts):
    """Each value is in a batch of its own, below the checkpoint."""
    writer = own_stage(cluster).player("writer")
    for key, text in texts.items():
        writer.run(f"set A/a {key} {text}")
    writer.kill()
    cluster.await_whole()
    cluster.keel("backup", "backup")
    for node in cluster.nodes:
        node.process.stop()


def test_a_value_that_is_damaged_on_two_nodes_is_read_from_the_third(sandbox):
    cluster, text = Cluster(sandbox).start(), value("k", 600)
    write_and_stop(cluster, {"k": text})
    for node in cluster.nodes[:2]:
        spoil(node, text)
    assert own_stage(cluster.start()).player("reader").run("get A/a k") == text
    for node in cluster.nodes[:2]:
        node.process.expect("mended a damaged segment")


def test_a_lost_value_is_an_error_until_it_is_set_again(single):
    (node,) = single.nodes
    texts = {key: value(key, 600) for key in ("kept", "lost")}
    write_and_stop(single, texts)
    spoil(node, texts["lost"])
    reader = own_stage(single.start()).player("reader")
    assert reader.failure("get A/a lost").code == "EIO"
    reader.kill()
    node.process.stop()

    position = re.search(r"Positions (\d+) to", single.keel("salvage", node.data).stdout)[1]
    heir = own_stage(single.start()).player("heir")
    assert heir.run("get A/a kept") == texts["kept"]
    assert f"gave up record {position}," in heir.failure("get A/a lost").message
    assert heir.run(f"set A/a lost {texts['kept']}; get A/a lost") == texts["kept"]


def test_many_members_read_large_values_at_once(sandbox):
    cluster = Cluster(sandbox, 1, ["--memory", "64MiB"]).start()
    texts = [value(number, 5 * MIB) for number in range(6)]
    sidecars = [Application(cluster).run() for _ in texts]
    for number, text in enumerate(texts):
        assert sidecars[0].request("PUT", f"actor/T/a/state/{number}", text).status == 201

    def read(number):
        return sidecars[number].request("GET", f"actor/T/a/state/{number}").json

    with ThreadPoolExecutor(len(texts)) as pool:
        assert list(pool.map(read, range(len(texts)))) == texts
