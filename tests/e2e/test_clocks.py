"""Real processes whose wall clocks are wrong, and ages across a change of leader."""

import json
import os
from unittest import mock

from harness import Cluster, wait_for
from harness.console import metrics, with_consoles
from stage import Stage

YEAR_S = 365 * 86400


def skewed(cluster):
    """Starts the cluster, with clocks that set_clock() can move."""
    sandbox = cluster.sandbox
    for node in cluster.nodes:
        set_clock(node, 0)
        preload = {
            "LD_PRELOAD": str(sandbox.build / "tests/e2e/libskewed-clock.so"),
            "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0",
            "SKEW_FILE": str(skew_file(node)),
        }
        with mock.patch.dict(sandbox.environment, preload):
            node.start()
    cluster.await_whole()
    return cluster


def skew_file(node):
    return node.cluster.directory / f"skew-{node.id}"


def set_clock(node, ahead_s):
    with skew_file(node).open("ab") as file:
        file.truncate(ahead_s)


def prepare(cluster):
    """A topic that keeps a month, and a reminder that is due in a day."""
    cluster.keel("topics", "create", "month", "--retention", "30d")
    cluster.keel("produce", "month", stdin="kept\n")
    host = Stage(cluster).player("host", "A")
    host.run("remind A/a alarm 86400000 0 {say rang}")
    return host


def assert_nothing_came_early(cluster, host):
    cluster.keel("produce", "month", stdin="later\n")
    assert cluster.keel("consume", "month").stdout.split() == ["kept", "later"]
    assert host.run("call A/a quiet {}; reminders A/a {}") == "alarm/0/say rang"


def test_a_leader_whose_clock_jumps_gives_way_and_says_why(sandbox):
    cluster = skewed(with_consoles(Cluster(sandbox)))
    host = prepare(cluster)
    wrong = cluster.leader()
    set_clock(wrong, YEAR_S)
    assert_nothing_came_early(cluster, host)

    leader = cluster.leader(other_than=wrong)
    reason = f"clock of node {wrong.id} is 365"
    wait_for(lambda: reason in wrong.process.errors, "the reason in its log")
    assert reason in cluster.keel("status").stdout
    assert [n["id"] for n in cluster.status()["nodes"] if n["clock_wrong"]] == [wrong.id]
    seen = metrics(leader)
    assert seen[f'keel_replica_clock_wrong{{node="{wrong.id}"}}'] == 1
    assert abs(seen[f'keel_replica_clock_skew_seconds{{node="{wrong.id}"}}'] - YEAR_S) < 1
    refused = cluster.keel("cluster", "transfer", wrong.id, check=False)
    assert refused.returncode == 1 and reason in refused.stderr

    leader.process.kill()
    wait_for(lambda: cluster.leader(other_than=leader) is not wrong, "the right clock to lead")
    cluster.keel("produce", "month", stdin="two of three\n")
    assert host.run("call A/a quiet {}; reminders A/a {}") == "alarm/0/say rang"


def test_a_lone_node_ignores_a_jump_of_its_clock(sandbox):
    cluster = skewed(Cluster(sandbox, 1))
    host = prepare(cluster)
    set_clock(cluster.nodes[0], YEAR_S)
    assert_nothing_came_early(cluster, host)
    assert "has jumped 365" in cluster.status()["trouble"]


def age_s(cluster):
    (request,) = json.loads(cluster.keel("requests", "list", "--json").stdout)["requests"]
    return request["age_ms"] / 1000


def test_a_waiting_request_keeps_its_age_under_a_new_leader(cluster):
    Stage(cluster).player("client").run("tell Unhosted/a work {}")
    before = wait_for(lambda: age if (age := age_s(cluster)) > 2 else None, "it to grow old")
    leader = cluster.leader()
    leader.process.kill()
    cluster.leader(other_than=leader)
    assert before <= age_s(cluster) < 600
