"""Data that each release stored, from fixtures/, opens whole in this build."""

import json
import tarfile
from pathlib import Path

import pytest

from estate import DEED, NEIGHBOURS, assert_estate, own_stage
from harness import Cluster, wait_for

FIXTURES = Path(__file__).parent / "fixtures"


def each(pattern):
    found = sorted(FIXTURES.glob(pattern))
    assert found
    return pytest.mark.parametrize("fixture", found, ids=lambda path: path.name)


def unpack(fixture, sandbox):
    with tarfile.open(fixture) as archive:
        archive.extractall(sandbox.directory)


def await_version(cluster, version):
    wait_for(lambda: cluster.status()["version"] == version, f"cluster version {version}")


def test_there_is_a_fixture_of_the_present_format(single):
    assert (FIXTURES / f"format-{single.status()['version']}.tar.xz").exists()


@each("format-*.tar.xz")
@pytest.mark.parametrize("part", ["data", "backup"])
def test_every_format_opens_whole(sandbox, fixture, part):
    unpack(fixture, sandbox)
    cluster = Cluster(sandbox, size=1)
    (node,) = cluster.nodes
    if part == "data":
        node.data = sandbox.directory / "data"
        summary = json.loads(cluster.keel("log", "verify", "--json", node.data).stdout)
        assert 1 < summary["first"] <= summary["checkpoint"] + 1 <= summary["last"]
    else:
        cluster.keel("restore", "backup", "--data", node.data)
    await_version(cluster.start(), 2)
    heir = assert_estate(cluster)
    if fixture.name != "format-1.tar.xz":
        assert heir.run("get Vault/main deed") == DEED
    if part == "data":
        assert heir.run("get Vault/main latest") == "after-the-checkpoint"


@each("crashed-*.tar.xz")
def test_a_crashed_cluster_replays_as_it_first_applied(sandbox, fixture):
    unpack(fixture, sandbox)
    cluster = Cluster(sandbox)
    for node in cluster.nodes:
        node.data = sandbox.directory / f"node-{node.id}"
    await_version(cluster.start(), 2)

    for node in cluster.nodes:
        wait_for(
            lambda n=node: not cluster.keel("cluster", "transfer", n.id, check=False).returncode,
            f"node {node.id} to lead",
        )
        unfinished = json.loads(cluster.keel("requests", "list", "--json").stdout)["requests"]
        assert [request["type"] for request in unfinished] == ["Vault"]
        for application in NEIGHBOURS:
            reader = own_stage(cluster, KEEL_APP=application).player(f"{application}-{node.id}")
            assert reader.run("get Shop/main sign") == application
    assert_estate(cluster)
