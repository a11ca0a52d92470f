"""The C SDK, through programs/player.c and the examples in docs/examples/."""

import re
from pathlib import Path

import pytest

from harness import Cluster, free_port, wait_for
from stage import Stage, await_signals


@pytest.fixture
def stage(sandbox):
    flags = ["--durability", "replicated", "--payload-max", "1MiB"]
    return Stage(Cluster(sandbox, size=1, flags=flags).start())


def example(cluster, name):
    return cluster.sandbox.build / "docs/examples" / name


def call(cluster, *words, check=True):
    return cluster.sandbox.run(example(cluster, "call"), *words, env=cluster.env, check=check)


def test_the_latch_example_keeps_its_value_across_hosts(single):
    host = single.client(example(single, "latch"))
    assert call(single, "Latch", "a", "get").stdout == "0\n"
    call(single, "Latch", "a", "set", "42")
    host.kill()
    host = single.client(example(single, "latch"))
    assert call(single, "Latch", "a", "get").stdout == "42\n"
    refused = call(single, "Latch", "a", "set", "x" * 64, check=False)
    assert (refused.returncode, refused.stderr) == (1, "a latch holds under 64 bytes\n")
    assert 'Latch has no method "flip"' in call(single, "Latch", "a", "flip", check=False).stderr
    await_signals(host)
    assert host.stop() == 0


def test_the_accumulator_example_counts_exactly_though_hosts_are_killed(single):
    stage = Stage(single)
    client = stage.player("client")
    count = 0
    for _ in range(3):
        host = single.client(example(single, "accumulator"))
        callers = [client.begin("repeat 25 {call Accumulator/a increment {}}") for _ in range(4)]
        wait_for(lambda n=count: int(client.run("call Accumulator/a get {}")) > n, "an increment")
        host.kill()
        host = single.client(example(single, "accumulator"))
        for caller in callers:
            caller.result()
        count += 100
        assert client.run("call Accumulator/a get {}") == str(count)
        host.kill()


def test_the_reentrancy_example(single):
    done = single.sandbox.run(example(single, "reentrancy"), env=single.env)
    assert done.stdout == "main(task(callback(42)))\n"


def test_a_failure_reaches_the_caller_and_that_of_a_tell_is_reported(stage):
    host = stage.player("host", "A")
    error = host.failure("call A/a outer {call A/b inner {fail {no luck}}}")
    assert (error.code, error.message) == ("EREMOTEIO", "no luck")
    assert host.run("call A/a outer {try {call A/b inner {fail x}}}") == "EREMOTEIO"
    host.run("tell A/a told {fail {nobody listens}}")
    host.process.expect(r"A\[a\]\.told failed: nobody listens")
    await_signals(host.process)
    assert host.process.stop() == 0


def test_several_nested_calls_are_outstanding_and_may_be_left_behind(stage):
    host = stage.player("host", "A")
    both = host.begin(
        """call A/a main {start A/x one {gate x; value 1}; start A/y two {gate y; value 2};
                          start A/z three {gate z}; await; say $; await}"""
    )
    stage.expect("gate [xyz]", 3)
    stage.open("y")
    stage.open("x")
    assert both.result() == "2"
    assert stage.matching("say 1")
    stage.open("z")
    stage.expect("end A/z.three")
    assert host.run("start A/x one {value 1}; start A/y two {value 2}; await") == "1"
    await_signals(host.process)
    assert host.process.stop() == 0


def test_a_service_runs_its_requests_side_by_side_and_takes_tail_calls(stage):
    client = stage.player("client")
    stage.player("host", "A", service="web")
    calls = [client.begin("call web /slow {gate go; value served}") for _ in range(2)]
    stage.expect("gate go", 2)
    stage.open("go")
    assert [each.result() for each in calls] == ["served", "served"]
    assert client.run("call A/a main {tail web /next {tail A/b last {value far}}}") == "far"
    assert client.failure("call web /state {set self k v}").message.startswith("a service has no")


def test_activation_nests_in_the_request_and_is_tried_again_after_failing(stage):
    host = stage.player("host", "A")
    stage.hook("A.activate", "fail {not yet}")
    assert host.failure("call A/a work {}").message == "not yet"
    stage.hook("A.activate", "call self reentrant {visits}")
    assert host.run("call A/a work {visits}") == "2"
    assert host.run("call A/a work {visits}") == "3"
    assert stage.story("start .*")[1:4] == [
        f"start A/a.{step} #1" for step in ("activate", "reentrant", "work")
    ]


def test_an_idle_instance_is_deactivated_unless_that_fails(stage):
    stage.hook("A.deactivate", "fail {not now}")
    host = stage.player("host", "A", idle=30)
    assert host.run("call A/a work {visits}") == "1"
    stage.expect("end A/a.deactivate EREMOTEIO", 2)
    assert host.run("call A/a work {visits}") == "2"
    stage.hook("A.deactivate", "set self saved yes")
    wait_for(lambda: host.run("try {get A/a saved}") == "yes", "a deactivation")
    assert host.run("call A/a work {visits}") == "1"


def test_a9_only_a_call_that_has_not_started_times_out(stage):
    host = stage.player("host", "A")
    assert host.failure("timeout 20; call Nobody/a work {}").code == "ETIMEDOUT"
    running = host.begin("timeout 20; call A/a holder {gate go; value kept}")
    stage.expect("gate go")
    assert host.failure("timeout 50; call A/a queued {}").code == "ETIMEDOUT"
    stage.open("go")
    assert running.result() == "kept"
    assert host.run("call A/a quiet {}") == ""
    assert not stage.matching("start A/a.queued .*")


def test_a_repeated_idempotency_key_runs_nothing(stage):
    host = stage.player("host", "A")
    results = [host.run(f"key {key}; call A/a work {{visits}}") for key in "xyxy"]
    assert results == ["1", "2", "1", "2"]


def test_reminders(stage):
    host = stage.player("host", "A")
    host.run("remind A/a later 3600000 0 {say never}; remind A/a tick 0 10 {say tick}")
    stage.expect("say tick", 3)
    assert host.run("reminders A/a {}") == "later/0/say never tick/10/say tick"
    assert host.run("reminders A/a later") == "later/0/say never"
    assert host.run("forget A/a tick; try {forget A/a tick}") == "ENOENT"
    assert host.run("call A/a work {forget self {}; reminders self {}}") == ""
    assert host.failure(f"remind A/a far {2**63} 0 {{}}").code == "EINVAL"


def test_payloads_and_results_over_the_limit_fail_alone(stage):
    host = stage.player("host", "A")
    limit = 1 << 20
    assert host.run(f"filler {limit}; call A/a work $; value sent") == "sent"
    assert host.run(f"call A/a work {{filler {limit}}}; size") == str(limit)
    error = host.failure(f"filler {limit + 1}; call A/a work $")
    assert error.code == "EMSGSIZE"
    assert str(limit) in error.message
    for script in ("", "; tail self next $"):
        error = host.failure(f"call A/a work {{filler {limit + 1}{script}}}")
        assert error.code == "EREMOTEIO"
        assert "over the cluster's limit" in error.message
    assert host.failure(f"filler {limit + 1}; start A/a work $; await").code == "EMSGSIZE"
    assert host.failure(f"call A/{'x' * 9000} work {{}}").code == "ENAMETOOLONG"
    assert host.failure("call /a work {}").code == "EINVAL"
    assert host.run("call A/a work {visits}") == "1"


def test_no_cluster_at_the_address(sandbox):
    address = f"127.0.0.1:{free_port()}"
    player = sandbox.build / "tests/e2e/player"
    done = sandbox.run(player, "lost", "patience:200", env={"KEEL_CLUSTER": address}, check=False)
    assert done.returncode == 1
    assert done.stderr.startswith("EHOSTUNREACH: ")
    assert address in done.stderr
    done = sandbox.run(player, "lost", env={"KEEL_CLUSTER": "nonsense"}, check=False)
    assert done.stderr.startswith("EINVAL: ")


def test_a8_ten_thousand_methods_wait_in_nested_calls_at_once(stage):
    host = stage.player("host", "A")
    client = stage.player("client")
    fan = client.begin("fan 10000 A {count 10000; call web quiet {}}")
    stage.expect("counted 10000")
    assert host.run("call A/bystander quiet {value served}") == "served"
    stage.player("late", service="web")
    assert fan.result() == "10000"
    assert host.run("call A/a quiet {descend 500; value surfaced}") == "surfaced"


def test_blocking_and_computing_methods_outlive_the_member_timeout(single):
    stage = Stage(single)
    client = stage.player("client")
    stage.player("host", "A")
    blocked = [client.begin(f"call A/{n} work {{block go; set self k v}}") for n in range(8)]
    stage.expect("block go", 8)
    computing = client.begin("call A/c work {compute 4000; call A/d quiet {value computed}}")
    stage.expect("start A/c.work #1")
    assert client.run("call A/bystander quiet {value served}") == "served"
    assert computing.result() == "computed"
    stage.open("go")
    for each in blocked:
        each.result()
    assert not stage.matching("start .* #2")


def test_heartbeats_go_on_when_every_thread_is_blocked(single):
    stage = Stage(single)
    client = stage.player("client")
    stage.player("host", "A", threads=2)
    calls = [client.begin(f"call A/{n} work {{block go}}") for n in range(4)]
    stage.expect("block go", 2)
    client.run("sleep 4000")
    assert len(stage.matching("block go")) == 2
    stage.open("go")
    for each in calls:
        each.result()
    assert not stage.matching("start .* #2")


def test_an_idle_host_wakes_only_its_loop(stage):
    host = stage.player("host", "A")
    host.run("call A/a work {compute 20}")

    def switches():
        statuses = Path(f"/proc/{host.process.pid}/task").glob("*/status")
        texts = {status: status.read_text() for status in statuses}
        return {k: re.search(r"^voluntary\S*\s*(\d+)", v, re.M)[1] for k, v in texts.items()}

    def one_thread_woke():
        before = switches()
        stage.player(f"clock{next(stage.tags)}").run("sleep 300")
        return len(switches().items() - before.items()) <= 1

    wait_for(one_thread_woke, "the standby threads to sleep")
