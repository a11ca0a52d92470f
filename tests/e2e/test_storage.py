"""Data directories on a real disk: `keel log`, damage and repair."""

import json
import shutil

import pytest

from estate import assert_estate, settle_estate
from harness import Cluster, wait_for


def dump(cluster, directory, *flags):
    lines = cluster.keel("log", "dump", "--json", *flags, directory).stdout.splitlines()
    return [json.loads(line) for line in lines]


def verify(cluster, directory):
    return json.loads(cluster.keel("log", "verify", "--json", directory).stdout)


def contents(directory):
    return {path: path.read_bytes() for path in directory.iterdir()}


def damage(cluster, node):
    """Flips a bit in the first record of a member, and says where its frame is."""
    record = next(record for record in dump(cluster, node.data) if record["kind"] == "data")
    path = node.data / record["file"]
    data = bytearray(path.read_bytes())
    data[record["offset"] + 90] ^= 4
    path.write_bytes(data)
    return f"{path} is damaged at offset {record['offset']}"


def test_dump_and_verify_read_and_change_nothing(single):
    single.keel("produce", "notes", stdin="plain \x1b[2J words")
    (node,) = single.nodes
    assert "a node is changing" in single.keel("log", "dump", node.data).stderr
    node.process.stop()
    before = contents(node.data)

    records = dump(single, node.data)
    summary = verify(single, node.data)
    assert summary["sound"] and summary["stopped_cleanly"] and not summary["in_doubt"]
    assert [record["position"] for record in records] == list(range(1, summary["last"] + 1))
    assert any(b"plain \x1b[2J words" in bytes.fromhex(record["body_hex"]) for record in records)
    assert dump(single, node.data, "--from", "2", "--to", "3") == records[1:3]

    table = single.keel("log", "dump", node.data).stdout
    assert len(table.splitlines()) == 1 + len(records) and "\x1b" not in table
    assert "No damage found" in single.keel("log", "verify", node.data).stdout
    assert contents(node.data) == before


@pytest.mark.parametrize("command", ["dump", "verify"])
def test_a_directory_that_is_not_a_node_s(sandbox, command):
    for directory, complaint in [(".", "not a Keel data directory"), ("missing", "No such file")]:
        done = sandbox.run(sandbox.keel, "log", command, directory, check=False)
        assert done.returncode == 1 and complaint in done.stderr
    assert not list(sandbox.directory.iterdir())


def test_l2_a_single_node_stops_at_damage_and_names_it(single):
    settle_estate(single)
    (node,) = single.nodes
    node.process.stop()
    place = damage(single, node)
    before = contents(node.data)
    for command in ("verify", "dump"):
        done = single.keel("log", command, node.data, check=False)
        assert done.returncode == 1 and place in done.stderr
    assert (
        "Stopped at the first damage" in single.keel("log", "verify", node.data, check=False).stdout
    )
    node.start()
    assert node.process.wait() == 1 and place in node.process.errors
    assert contents(node.data) == before


@pytest.mark.parametrize("harm", ["flipped bit", "lost segments", "lost manifests", "wiped"])
def test_l2_l7_a_damaged_minority_heals(sandbox, harm):
    cluster = Cluster(sandbox, flags=["--segment-size", "64k"]).start()
    settle_estate(cluster)
    cluster.await_whole()
    cluster.keel("backup", "backup")  # Trims the leader's log, so that repair needs its checkpoint.
    node = cluster.followers()[0]
    node.process.stop()
    if harm == "flipped bit":
        damage(cluster, node)
    elif harm == "wiped":
        shutil.rmtree(node.data)
    else:
        for path in node.data.glob("*.segment" if harm == "lost segments" else "manifest.*"):
            path.unlink()

    node.start()
    if harm == "lost manifests":
        wait_for((node.data / "damaged-1").is_dir, "the damage to be set aside")
    wait_for(
        lambda: cluster.keel("cluster", "transfer", node.id, check=False).returncode == 0,
        "the node to heal and lead",
    )
    assert_estate(cluster)
