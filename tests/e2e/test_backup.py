"""Backups, restores, and the way back from a lost majority, as docs/backup.md describes them."""

import base64
import json
import random
import shutil

import pytest

from estate import assert_estate, settle_estate
from harness import Cluster, wait_for
from stage import Stage


def restore(sandbox, backup, size=1, durability="sync"):
    """A cluster whose first node runs on the backup."""
    cluster = Cluster(sandbox, size, flags=["--durability", durability])
    first = cluster.nodes[0]
    cluster.keel("restore", backup, "--data", first.data, "--durability", durability)
    first.start()
    cluster.leader()
    return cluster


def add(cluster, node):
    node.flags.append("--join")
    node.start()
    cluster.keel("cluster", "add", f"{node.id}={node.address}")


def refusal(cluster, *arguments):
    done = cluster.keel(*arguments, check=False)
    assert done.returncode == 1
    return done.stderr


def publish_noise(cluster, mebibytes):
    noise = random.Random(1)
    events = [base64.b64encode(noise.randbytes(48 << 10)).decode() for _ in range(16 * mebibytes)]
    cluster.keel("produce", "noise", stdin="\n".join(events))
    return events


def test_a_backup_under_load_restores_into_another_cluster(sandbox):
    flags = ["--segment-size", "256k", "--checkpoint-every", "512k"]
    old = Cluster(sandbox, flags=flags).start()
    owner = settle_estate(old)
    events = publish_noise(old, 6)
    load = owner.begin("repeat 100000000 {set Busy/a key value}")
    old.keel("backup", "backup")
    assert not load.done
    owner.run("set Vault/main size changed-too-late")
    epoch = old.status()["epoch"]
    old.kill()

    new = restore(sandbox, "backup", size=3, durability="replicated")
    assert new.status()["epoch"] > epoch
    assert new.status()["members"] == 0
    for node in new.nodes[1:]:
        add(new, node)

    # The others must have it all, and the first must not found a cluster again.
    new.nodes[0].process.kill()
    new.leader(other_than=new.nodes[0])
    assert_estate(new)
    new.nodes[0].start()
    new.await_whole()  # If the kill tore its log, it has no vote until it has caught up.
    new.nodes[1].process.kill()
    new.leader(other_than=new.nodes[1])
    assert new.keel("consume", "noise").stdout.splitlines() == events


def test_a_running_request_is_retried_after_a_restore(sandbox, single):
    stage = Stage(single)
    host = stage.player("host", "A")
    host.run("tell A/a work {gate finish}")
    stage.expect("host start A/a.work #1")
    single.keel("backup", "backup")
    host.kill()

    stage.cluster = restore(sandbox, "backup")
    stage.open("finish")
    stage.player("successor", "A")
    stage.expect("successor start A/a.work #2")
    stage.expect("successor end A/a.work")


def test_two_restores_of_one_backup_share_no_epoch(sandbox, single):
    single.keel("backup", "backup")
    first = restore(sandbox, "backup").status()["epoch"]
    # They differ by the clock's seconds.
    second = wait_for(
        lambda: epoch if (epoch := restore(sandbox, "backup").status()["epoch"]) != first else None,
        "a later epoch",
    )
    assert first + 1_000_000 < second < 2**53


def test_a_failed_backup_spares_the_one_before(sandbox, single):
    single.keel("backup", "backup")
    before = (sandbox.directory / "backup").read_bytes()
    assert "No such file or directory" in refusal(single, "backup", "missing/backup")
    assert "not a regular file" in refusal(single, "backup", ".")
    single.kill()
    refusal(single, "backup", "backup")
    assert (sandbox.directory / "backup").read_bytes() == before
    assert not list(sandbox.directory.glob("backup.*"))


def test_restore_refuses_a_bad_file_and_a_used_directory(sandbox, single):
    settle_estate(single)
    single.keel("backup", "backup")
    good = (sandbox.directory / "backup").read_bytes()
    middle = len(good) // 2
    for contents, complaint in [
        (b"", "is not a backup"),
        (b"some other file altogether", "is not a backup"),
        (good[:8] + b"\2" + good[9:], "backup format version 2"),
        (good[:-1], "cut short"),
        (good[:middle] + bytes([good[middle] ^ 1]) + good[middle + 1 :], "damaged at offset"),
    ]:
        (sandbox.directory / "bad").write_bytes(contents)
        assert complaint in refusal(single, "restore", "bad", "--data", "fresh")

    single.keel("restore", "backup", "--data", "fresh")
    for used in ("fresh", single.nodes[0].data):
        assert "holds a node's data" in refusal(single, "restore", "backup", "--data", used)


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_r7_salvage_is_the_way_back_from_a_lost_majority(sandbox, durability):
    cluster = Cluster(sandbox, flags=["--durability", durability]).start()
    owner = settle_estate(cluster)
    survivor, lost = cluster.leader(), cluster.followers()
    assert "in use" in refusal(cluster, "salvage", survivor.data)
    epoch = cluster.status()["epoch"]
    cluster.await_whole()  # The followers can commit what the leader has yet to store.
    cluster.kill()
    for node in lost:
        shutil.rmtree(node.data)
    assert "No such file" in refusal(cluster, "salvage", lost[0].data)
    assert not lost[0].data.exists()

    last = json.loads(cluster.keel("log", "verify", "--json", survivor.data).stdout)["last"]
    assert f"position {last}." in cluster.keel("salvage", survivor.data).stdout
    survivor.start()
    assert cluster.status()["epoch"] > epoch
    assert cluster.status()["members"] == 0 and owner.process.running
    for node in lost:
        add(cluster, node)
    survivor.process.kill()
    cluster.leader(other_than=survivor)
    assert_estate(cluster)
