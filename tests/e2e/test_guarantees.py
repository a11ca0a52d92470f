"""G1 to G7 with real processes, killed or frozen at the awkward moment."""

import pytest

from harness import Cluster, wait_for
from stage import AWAIT, CANCEL, EXIT_FENCED, PREEMPT, Stage, await_signals


@pytest.fixture
def stage(cluster):
    return Stage(cluster)


def queue(stage, client, call):
    """Begins a call, and returns once the cluster has it: a linearizable read follows it."""
    mark = f"queued-{next(stage.tags)}"
    pending = client.begin(f"start {call}; try {{get A/none none}}; say {mark}; await")
    stage.expect(f"say {mark}")
    return pending


def settle(stage, client, members, actor_type="A"):
    """Returns once a host has run all that the last eviction allowed it to."""
    stage.await_members(members)
    client.run(f"call {actor_type}/probe quiet {{}}")


def test_g1_a4_a12_a_request_is_retried_through_any_number_of_failures(stage):
    client = stage.player("client")
    host = stage.player("host1", "A")
    call = client.begin("call A/a work {gate finish; value done}")
    for attempt in (1, 2, 3):
        stage.expect(f"{host.name} start A/a.work #{attempt}")
        host.kill()
        host = stage.player(f"host{attempt + 1}", "A")
    stage.open("finish")
    assert call.result() == "done"
    assert stage.matching("end .*") == ["host4 end A/a.work"]


def test_g1_a15_a_tell_outlives_its_sender_and_every_node_and_waits_for_a_host(stage):
    client = stage.player("client")
    client.run("tell A/a work {say told}")
    client.kill()
    stage.cluster.kill()
    stage.cluster.start()
    stage.player("host", "A")
    stage.expect("host say told")


def test_g2_a4_a_recorded_result_reaches_its_caller_and_never_runs_again(sandbox):
    stage = Stage(Cluster(sandbox, flags=["--member-timeout", "60s"]).start())
    client, other = stage.player("client"), stage.player("other")
    host = stage.player("host1", "A")
    call = client.begin("call A/a work {gate finish; value first}")
    stage.expect("gate finish")
    client.process.freeze()
    stage.open("finish")
    other.run("call A/a next {}")  # It has the lock, so the result before it is recorded.
    host.kill()
    stage.player("host2", "A")
    settle(stage, other, members=3)
    client.process.thaw()
    assert call.result() == "first"
    assert stage.matching("start A/a.work .*") == ["host1 start A/a.work #1"]


def test_g3_a11_a_host_that_joins_does_not_get_a_running_request(stage):
    client = stage.player("client")
    first = stage.player("host1", "A")
    call = client.begin("call A/a one {tail self two {block finish}}")
    stage.expect("block finish")
    stage.player("host2", "A")
    assert client.run("fan 50 A {}") == "50"
    first.kill()
    stage.expect("block finish", 2)
    stage.open("finish")
    call.result()
    assert stage.matching("(start|end) .*|killed") == [
        "host1 start A/a.one #1",
        "host1 end A/a.one",
        "host1 start A/a.two #1",
        "host1 killed",
        "host2 start A/a.two #2",
        "host2 end A/a.two",
    ]


def test_g4_a5_a_retry_waits_for_every_nested_call_transitively(stage):
    client = stage.player("client")
    caller = stage.player("caller1", "A")
    middle = stage.player("middle1", "B")
    stage.player("leaves", "C")
    call = client.begin(
        """call A/a main {attempt 1 {start C/left leaf {gate left};
               call B/b middle {attempt 1 {call C/right leaf {gate right}}}}}"""
    )
    stage.expect("gate (left|right)", 2)
    caller.kill()
    middle.kill()
    stage.player("second", "A", "B")
    stage.open("right")
    stage.expect("end B/b.middle")
    settle(stage, client, members=3)
    assert not stage.matching("start A/a.main #2")
    stage.open("left")
    call.result()
    assert stage.story()[4:] == [
        "end C/right.leaf",
        "start B/b.middle #2",
        "end B/b.middle",
        "end C/left.leaf",
        "start A/a.main #2",
        "end A/a.main",
    ]


@pytest.mark.parametrize("crash", [False, True])
def test_g5_a7_a_callback_gets_in_and_the_others_wait_their_turn(stage, crash):
    client = stage.player("client")
    host = stage.player("host1", "A")
    stage.player("other", "B")
    call = client.begin("call A/a main {call B/b task {gate back; call A/a callback {}}}")
    stage.expect("gate back")
    client.run("tell A/a first {}; tell A/a second {}")
    if crash:
        host.kill()
        stage.player("host2", "A")
        settle(stage, client, members=3)
    stage.open("back")
    call.result()
    stage.expect("end A/a.second")

    nested = ["start A/a.callback #1", "end A/a.callback", "end B/b.task"]
    retry = ["start A/a.main #2", "start B/b.task #1", *nested] if crash else []
    assert stage.story() == [
        *("start A/a.main #1", "start B/b.task #1", *nested, *retry, "end A/a.main"),
        *("start A/a.first #1", "end A/a.first", "start A/a.second #1", "end A/a.second"),
    ]


@pytest.mark.parametrize("step", ["read", "write"])
def test_g6_a6_a_tail_call_keeps_the_lock_across_a_crash_at_either_step(stage, step):
    client = stage.player("client")
    host = stage.player("host1", "A")
    stage.open("write" if step == "read" else "read")
    call = client.begin("call A/a read {gate read; tail self write {gate write; value chain}}")
    stage.expect(f"gate {step}")
    queued = queue(stage, client, "A/a intruder {}")
    host.kill()
    stage.player("host2", "A")
    stage.open(step)
    assert call.result() == "chain"
    queued.result()
    again = {"read": ["read #2", "write #1"], "write": ["write #1", "write #2"]}[step]
    assert stage.story("start .*") == [
        f"start A/a.{each}" for each in ["read #1", *again, "intruder #1"]
    ]


def test_g6_a_yielding_tail_call_goes_to_the_back_of_the_queue(stage):
    host = stage.player("host", "A")
    call = host.begin("call A/a one {gate go; yield two {value chain}}")
    stage.expect("gate go")
    host.run("tell A/a between {}")
    stage.open("go")
    assert call.result() == "chain"
    assert stage.story("end .*") == ["end A/a.one", "end A/a.between", "end A/a.two"]


@pytest.mark.parametrize("survives", [False, True])
def test_g7_a1_a_frozen_host_that_wakes_has_no_effect(stage, survives):
    client = stage.player("client")
    zombie = stage.player("zombie", "A", **({"survives": 1} if survives else {}))
    stage.player("other", "B")
    call = client.begin(
        """call A/a work {value new; attempt 1 {token; say $; block wake;
               try {post self early zombie}; try {start B/b haunted {}};
               try {set self owner zombie}; say $; try {tell B/b haunted {}}; value zombie}
           attempt 2 {set self owner new; token}}"""
    )
    stage.expect("block wake")
    zombie.process.freeze()
    stage.player("successor", "A")
    assert int(call.result()) > int(stage.story("say .*")[0].split()[1])

    stage.open("wake")
    zombie.process.thaw()
    if survives:
        assert zombie.process.wait() == 1
        assert stage.matching("zombie (fenced|say ESTALE)")[1:]
    else:
        assert zombie.process.wait() == EXIT_FENCED
        assert "was evicted" in zombie.process.errors
    assert client.run("call B/b quiet {}; scan A/a {}") == "owner=new"
    assert not stage.matching("start B/b.haunted .*")


@pytest.mark.parametrize("orphans", [AWAIT, CANCEL, PREEMPT])
def test_a5_the_calls_of_a_failed_caller(stage, orphans):
    client = stage.player("client")
    caller = stage.player("caller1", "A", orphans=orphans)
    stage.player("callees", "B", orphans=orphans)
    client.run("tell B/busy holder {gate free}")
    call = client.begin(
        """call A/a main {attempt 1 {start B/busy queued {};
                                     call B/b outer {call B/c inner {gate finish}}}}"""
    )
    stage.expect("gate finish")
    caller.kill()
    stage.player("caller2", "A", orphans=orphans)
    settle(stage, client, members=3)
    if orphans != PREEMPT:
        assert not stage.matching("start A/a.main #2")
        stage.open("finish")
        stage.expect("end B/b.outer")
    if orphans == AWAIT:
        settle(stage, client, members=3)
        assert not stage.matching("start A/a.main #2")
        stage.open("free")
    call.result()
    stage.open("free")
    client.run("call B/busy quiet {}")

    stopped = " ECANCELED" if orphans == PREEMPT else ""
    assert stage.story(r"end (?!B/busy\.holder).*") == [
        f"end B/c.inner{stopped}",
        f"end B/b.outer{stopped}",
        *(["end B/busy.queued"] if orphans == AWAIT else []),
        "end A/a.main",
    ]


def test_a_preempted_method_holds_the_retry_back_until_it_returns(stage):
    client = stage.player("client")
    caller = stage.player("caller1", "A", orphans=PREEMPT)
    stage.player("callee", "B", orphans=PREEMPT)
    call = client.begin("call A/a main {attempt 1 {call B/b deaf {block finish; set self k v}}}")
    stage.expect("block finish")
    caller.kill()
    stage.player("caller2", "A", orphans=PREEMPT)
    settle(stage, client, members=3)
    settle(stage, client, members=3, actor_type="B")
    stage.open("finish")
    call.result()
    assert stage.story()[2:] == ["end B/b.deaf ECANCELED", "start A/a.main #2", "end A/a.main"]
    assert client.failure("get B/b k").code == "ENOENT"


def test_a10_a_call_that_crashes_every_host_leaves_the_others_served(stage):
    client = stage.player("client")
    stage.player("healthy", "B")
    client.run("tell A/poison work {crash}")
    for attempt in (1, 2, 3):
        host = stage.launch(f"victim{attempt}", "A")
        assert host.process.wait() == -9
        assert client.run("call B/b work {value fine}") == "fine"
    assert stage.story("start A/.*") == [f"start A/poison.work #{n}" for n in (1, 2, 3)]


def test_a11_sigterm_drains_and_nothing_runs_twice(stage):
    client = stage.player("client")
    leaving = stage.player("leaving", "A")
    stage.player("other", "B")
    call = client.begin("call A/a main {gate go; call B/b task {call A/a callback {value back}}}")
    stage.expect("gate go")
    queued = queue(stage, client, "A/a later {}")
    stage.player("staying", "A")
    await_signals(leaving.process)
    leaving.process.signal(15)
    # New actors go to both hosts until the drain is in the log, and from then on to one.
    while len({stage.where(f"end A/{n}.probe").name for n in _probe(stage, client)}) > 1:
        pass
    stage.open("go")
    assert call.result() == "back"
    queued.result()
    assert leaving.process.wait() == 0
    assert stage.matching(r"start A/a\..*") == [
        "leaving start A/a.main #1",
        "leaving start A/a.callback #1",
        "staying start A/a.later #1",
    ]


def drain_while_a_holder_awaits_its_retry(stage):
    """Returns the host and the call. The holder's nested call waits at the gate `go`."""
    client, doomed = stage.player("client"), stage.player("doomed", "A")
    stage.player("other", "B")
    stage.hook("A.deactivate", "say deactivated")
    call = client.begin(
        "call A/a outer {attempt 1 {call B/b middle {gate back; call A/a inner {}; gate go}}}"
    )
    stage.expect("gate back")
    doomed.kill()
    leaving = stage.player("leaving", "A")
    stage.await_members(3)
    stage.open("back")
    stage.expect("gate go")
    await_signals(leaving.process)
    leaving.process.signal(15)
    return leaving, call


def test_a_drain_does_not_wait_for_ever_for_a_holder_that_runs_nowhere(stage):
    leaving, call = drain_while_a_holder_awaits_its_retry(stage)
    assert leaving.process.wait() == 0
    stage.player("staying", "A")
    stage.open("go")
    call.result()


def test_a_drain_waits_to_deactivate_an_actor_whose_holder_awaits_its_retry(stage):
    leaving, call = drain_while_a_holder_awaits_its_retry(stage)
    wait_for(lambda: "draining" in stage.cluster.keel("members", "list").stdout, "the drain")
    stage.open("go")
    assert leaving.process.wait() == 0
    assert stage.matching("say deactivated") == ["leaving say deactivated"]
    stage.player("staying", "A")
    call.result()


def test_a_host_that_drains_without_a_cluster_does_not_wait_for_a_blocked_method(stage):
    host = stage.player("host", "A")
    stage.player("client").run("tell A/a main {block never}")
    stage.expect("block never")
    await_signals(host.process)
    stage.cluster.kill()
    assert host.process.stop() == 1
    assert "out of reach while this process drained" in host.process.errors


def _probe(stage, client):
    names = [f"probe-{next(stage.tags)}" for _ in range(24)]
    client.run(";".join(f"call A/{name} probe {{}}" for name in names))
    return names


def test_a11_a12_hosts_restart_one_by_one_under_load(stage):
    client = stage.player("client")
    hosts = [stage.player(f"host{n}", "A") for n in range(2)]
    step = "start A/x step {sleep 1}; start A/y step {sleep 1}; start A/z step {sleep 1}"
    rounds = 0
    for n in range(2, 6):
        load = [client.begin(f"{step}; {step}; await; await; await; await; await; await")]
        load += [client.begin("repeat 10 {call A/x step {}; call A/y step {}; call A/z step {}}")]
        hosts.append(stage.player(f"host{n}", "A"))
        await_signals(hosts[0].process)
        assert hosts.pop(0).process.stop() == 0
        for each in load:
            each.result()
        rounds += 12
    for actor in "xyz":
        story = stage.story(f"(start|end) A/{actor}.step.*")
        assert story == [f"start A/{actor}.step #1", f"end A/{actor}.step"] * rounds


def test_r1_losing_the_leader_is_invisible_to_methods(stage):
    client = stage.player("client")
    stage.player("host", "A", "B", idle=3_600_000)  # The count of visits is in the instance.
    call = client.begin("call A/a main {call B/b task {gate go; set self k v; get self k}}")
    load = client.begin("repeat 300 {call A/count quiet {visits}}")
    stage.expect("gate go")
    leader = stage.cluster.leader()
    leader.process.kill()
    stage.open("go")
    assert call.result() == "v"
    assert load.result() == "300"

    leader.start()
    stage.cluster.await_whole()  # If the kill tore its log, it has no vote until it has caught up.
    stage.cluster.leader().process.freeze()
    assert client.run("call A/count quiet {visits}") == "301"
    assert stage.story("start .*") == ["start A/a.main #1", "start B/b.task #1"]


def test_a13_a_reminder_that_falls_due_while_everything_is_down_fires_once(stage):
    client = stage.player("client")
    client.run("remind A/a alarm 100 0 {say rang}")
    stage.cluster.kill()
    stage.cluster.start()
    stage.player("host", "A")
    stage.expect("say rang")
    assert client.run("call A/a quiet {}; reminders A/a {}") == ""
    assert len(stage.matching("say rang")) == 1


def test_hosts_that_are_the_nodes_survive_the_loss_of_the_leader(sandbox):
    stage = Stage(Cluster(sandbox))  # It lends its addresses, and starts no node.
    peers = [node.address for node in stage.cluster.nodes]
    hosts = {n: stage.launch(f"host{n}", "A", node=n, peers=peers) for n in (1, 2, 3)}
    stage.expect("ready", 3)
    client = stage.player("client")
    fan = client.begin("fan 30 A {gate go; set self k v}")
    stage.expect("gate go", 30)
    hosts.pop(stage.cluster.status()["leader"]).kill()
    stage.open("go")
    assert fan.result() == "30"
    assert [host.run("call A/7 quiet {get self k}") for host in hosts.values()] == ["v", "v"]
    assert hosts.popitem()[1].process.stop() == 0
