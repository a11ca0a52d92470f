"""Hosts in C that lack a method, as during a deployment or after a typo."""

import json

from harness import wait_for
from stage import Stage


def states(cluster):
    listing = json.loads(cluster.keel("requests", "list", "--json").stdout)
    return [(row["method"], row["state"]) for row in listing["requests"]]


def test_a_request_moves_its_actor_to_the_host_that_has_its_method(single):
    stage = Stage(single)
    stage.hook("A.deactivate", "say saved")
    old = stage.player("old", "A", only="before")
    old.run("call A/a before {}")
    stage.player("new", "A", only="after")
    old.run("call A/a before {tail A/a after {}}")
    assert stage.matching("start .*")[2:] == [
        "old start A/a.deactivate #1",
        "new start A/a.after #1",
    ]
    assert 'no method "typo"' in old.failure("call A/a typo {}").message
    assert states(single) == []


def test_a_tell_waits_for_a_deployment_that_has_its_method(single):
    stage = Stage(single)
    stage.player("old", "A", only="before").run("tell A/a after {}; tell A/a before {}")
    wait_for(lambda: states(single) == [("after", "declined"), ("before", "queued")], "the wait")
    assert "a host with its method" in single.keel("requests", "list").stdout
    stage.player("new", "A")
    stage.expect("end A/a.before")
    assert stage.story("start .*") == ["start A/a.after #1", "start A/a.before #1"]


def test_a_misspelt_tell_is_reported_and_a_kill_sets_it_aside(single):
    stage = Stage(single)
    stage.player("host", "A", only="pay").run("tell A/a pya {}; tell A/a pay {}")
    single.nodes[0].process.expect(r"A/a pya \(request 1\) waits for a host that has its method")
    single.keel("requests", "kill", 1)
    stage.expect("end A/a.pay")
    (row,) = json.loads(single.keel("failed", "list", "--json").stdout)["failures"]
    assert (row["method"], row["outcome"], row["attempts"]) == ("pya", "no-method", 0)
