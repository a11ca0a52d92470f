"""Pipelined types: an actor's queued requests run in order, without waiting for each commit."""

import pytest

from harness import Cluster, wait_for
from stage import Stage, await_signals

INCREMENT = "try {get self n}; add 1; set self n $"


@pytest.fixture
def stage(sandbox):
    flags = ["--durability", "replicated", "--member-timeout", "60s"]
    return Stage(Cluster(sandbox, size=1, flags=flags).start())


def queue(stage, client, tells):
    """Queues the tells behind enough others to open the window, and lets them all go."""
    client.run("tell P/p quiet {gate queued}; repeat 20 {tell P/p quiet {}}; " + "; ".join(tells))
    stage.open("queued")


def in_order(number, more=""):
    """A tell that counts only if it runs right after the one before."""
    return f"tell P/p quiet {{{INCREMENT}; is {number}; {more}}}"


def test_methods_run_without_waiting_for_commits_but_not_their_outside_effects(stage):
    host = stage.player("host", pipelined="P")
    tells = [f"tell P/p ahead {{{INCREMENT}; say $}}"] * 10
    queue(stage, host, ["tell P/p m {gate frozen}", *tells, "tell P/p m {step s {say outside}}"])
    stage.expect("gate frozen")
    host.run("entries P/p {}")  # What was sent ahead has arrived by its answer.
    node = stage.cluster.nodes[0].process
    node.freeze()
    stage.open("frozen")
    stage.expect("start P/p.m #1", 2)
    host.run("sleep 200")
    assert stage.story("say .*") == [f"say {n}" for n in range(1, 11)]
    node.thaw()
    stage.expect("say outside")
    assert host.run("get P/p n") == "10"


DISTURBANCES = {
    "a terminal error": "tell P/p quiet {set self n 0; terminal no}",
    "a retry": "tell P/p quiet {attempt 1 {set self n 0; fail no}}",
    "a classic method": "tell P/p classic {say once}",
    "a step": "tell P/p quiet {step s {say once}}",
    "a nested call": "tell P/p quiet {call B/b m {say once}}",
    "a keyed call": "tell P/p quiet {key k%d; call B/b m {say once; call P/p quiet {get self n}}}",
    "a reentrant call": "tell P/p quiet {call B/b m {say once; call P/p quiet {get self n}}}",
    "a tail call": "tell P/p quiet {tail self quiet {call B/b m {say once}}}",
    "a conflict": "tell P/p quiet {call B/b m {say once; set P/p other 1}}",
}


@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_the_order_and_the_count_stay_exact_around(stage, disturbance):
    host = stage.player("host", "B", pipelined="P")
    tell = DISTURBANCES[disturbance]
    tells = []
    for number in range(1, 101):
        tells.append(in_order(number, "sleep 1" if number % 10 == 1 else ""))
        tells += [tell.replace("%d", str(number))] * (number % 10 == 0)
    queue(stage, host, tells)
    assert host.run("call P/p m {get self n}") == host.run("get P/p n") == "100"
    assert len(stage.matching("say once")) == 10 * tell.count("say once")
    await_signals(host.process)
    assert host.process.stop() == 0


@pytest.mark.parametrize("ending", ["attempt 1 {fail no}", "tail self quiet {}"])
def test_nothing_runs_ahead_of_a_request_that_keeps_its_lock(stage, ending):
    host = stage.player("host", pipelined="P")
    queue(stage, host, [f"tell P/p m {{gate held; {ending}}}", "tell P/p m {say next}"])
    stage.expect("gate held")
    host.run("entries P/p {}")
    stage.open("held")
    host.run("call P/p m {}")
    assert stage.story("say .*") == ["say next"]


@pytest.mark.parametrize("end", ["kill", "stop"])
def test_a_hot_actor_stays_exact_as_its_hosts_go(stage, end):
    client = stage.player("client")
    queue(stage, client, [in_order(n, "say $; compute 1") for n in range(1, 601)])
    for round_ in range(1, 4):
        host = stage.player(f"host{round_}", pipelined="P")
        await_signals(host.process)
        wait_for(lambda n=100 * round_: stage.matching(f"say {n}"), "progress")
        getattr(host.process, end)()
    stage.player("last", pipelined="P")
    assert client.run("call P/p m {get self n}") == "600"


@pytest.mark.parametrize("cache", [1, 1 << 20])
def test_an_actor_that_had_no_state_when_its_requests_were_sent_loses_no_write(stage, cache):
    """The failure replaces the instance, and the tiny cache forgets each write at once."""
    host = stage.player("host", cache=cache, pipelined="P")
    spoil = "tell P/p quiet {terminal no}"
    queue(stage, host, [in_order(1), spoil, in_order(2), spoil, in_order(3)])
    assert host.run("call P/p m {get self n}") == "3"
