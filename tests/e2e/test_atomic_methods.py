"""Atomic methods in C: what commits together, what is remembered, and what is retried."""

import json
import re

import pytest

from harness import Cluster, free_port, wait_for
from redis_server import Redis
from stage import Stage, await_signals


@pytest.fixture
def stage(sandbox):
    flags = ["--durability", "replicated", "--payload-max", "1MiB"]
    return Stage(Cluster(sandbox, size=1, flags=flags).start())


def failures(stage):
    return json.loads(stage.cluster.keel("failed", "list", "--json").stdout)["failures"]


def said(stage):
    return [line.removeprefix("say ") for line in stage.story("say .*")]


def listen(stage):
    """Returns a classic player, whose actor B/b runs each event of the topic `news`."""
    other = stage.player("other", "B")
    other.run("topic news; subscribe B/b news")
    return other


def settle(stage, other):
    """Waits for every tell and event to B/b so far."""
    count = len(stage.matching("say settled"))
    other.run("publish news k {say settled}")
    stage.expect("say settled", count + 1)


EFFECTS = """set self k v; tell B/b told {say told}; publish news k {say published};
             remind B/b later 3600000 0 {}; forget B/b old"""


def test_effects_commit_with_the_result_once_though_the_host_dies(stage):
    other = listen(stage)
    other.run("remind B/b old 3600000 0 {}")
    first = stage.player("first", atomic="A")
    call = other.begin(f"call A/a m {{try {{get self k}}; is ENOENT; {EFFECTS}; gate g; value 7}}")
    stage.expect("gate g")
    first.kill()
    second = stage.player("second", atomic="A")
    stage.expect("gate g", 2)
    settle(stage, other)
    assert said(stage) == ["settled"]
    assert (other.run("scan A/a {}"), other.run("reminders B/b {}")) == ("", "old/0/")
    stage.open("g")
    assert call.result() == "7"
    settle(stage, other)
    assert sorted(said(stage)) == ["published", "settled", "settled", "told"]
    assert (other.run("scan A/a {}"), other.run("reminders B/b {}")) == ("k=v", "later/0/")
    await_signals(second.process)
    assert second.process.stop() == 0


def test_effects_commit_with_a_tail_call(stage):
    host = stage.player("host", "B", atomic="A")
    assert host.run("call A/a m {set self k 1; tail self n {get self k}}") == "1"
    assert host.run("call A/a m {set self k 2; tail B/b n {get A/a k}}") == "2"
    assert host.run("call A/a classic {set self k 3; tail self n {get self k}}") == "3"


def test_a_failure_commits_nothing_and_the_instance_is_activated_afresh(stage):
    other = listen(stage)
    stage.player("host", atomic="A")
    assert other.run("call A/a m visits; call A/a m visits") == "2"
    assert other.failure(f"call A/a m {{{EFFECTS}; fail no}}").message == "no"
    assert other.run("call A/a m {try {get self k}; is ENOENT; visits}") == "1"
    settle(stage, other)
    assert (said(stage), other.run("reminders B/b {}")) == (["settled"], "")
    assert other.failure("call A/a classic {set self k v; fail no}").message == "no"
    assert other.run("call A/a m {get self k; is v; visits}") == "2"


def test_activation_is_part_of_the_transaction(stage):
    stage.hook("A.activate", "try {get self starts}; add 1; set self starts $")
    host = stage.player("host", atomic="A")
    host.failure("call A/a m {fail no}")
    assert host.run("call A/a m {get self starts}") == "1"
    assert host.run("get A/a starts") == "1"
    assert stage.story("start A/a.activate.*") == ["start A/a.activate #1"] * 2


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("filler 600000; set self a $; try {set self b $}", "limit of 1048576 bytes"),
        ("filler 600000; set self a $; try {tell B/b m $}", "limit of 1048576 bytes"),
        ("filler 2000000; try {set self a $}", "limit of 1048576 bytes"),
        ("filler 2000000; try {publish news k $}", "limit of 1048576 bytes"),
        ("filler 600000; set self a $", "limit of 1048576 bytes"),  # With the result.
        ("try {repeat 1025 {tell B/b m {say told}}}", "at most 1024 tells"),
        ("set B/b k v", "only its own actor's state; tell or call B[b]"),
        ("key once; publish news k {say published}", "leave out the idempotency key"),
        ("publish missing k {}", "topic"),
    ],
)
def test_bad_input_is_named_and_commits_nothing(stage, script, words):
    other = listen(stage)
    stage.player("host", atomic="A")
    assert words in other.failure(f"call A/a m {{{EFFECTS}; {script}}}").message
    settle(stage, other)
    assert (said(stage), other.run("scan A/a {}")) == (["settled"], "")
    assert other.run("call A/a m {entries self {}}") == "0"


def test_a_key_written_again_and_again_counts_once_towards_the_limit(stage):
    host = stage.player("host", atomic="A")
    host.run("call A/a m {repeat 50 {filler 100000; set self k $}; value {}}")
    assert host.run("get A/a k; size") == "100000"


@pytest.mark.parametrize("method", ["inner", "classic"])
@pytest.mark.parametrize("key", ["", "key k;"])
def test_a_reentering_call_reads_the_staged_state_and_cannot_change_it(stage, method, key):
    host = stage.player("host", "B", atomic="A")
    outer = f"set self k staged; {key} call B/b m {{call A/a {method} {{%s}}}}"
    inner = "entries self {}; is 1; get self k; say $; set self k inner"
    assert "rule X4" in host.failure(f"call A/a outer {{{outer % inner}}}").message
    assert (said(stage), host.run("scan A/a {}")) == (["staged"], "")


def test_keyed_calls_that_reenter_side_by_side_cannot_write(stage):
    host = stage.player("host", atomic="A")
    inner = "gate both; try {set self k inner}; say $"
    keyed = [f"key {key}; start self classic {{{inner}}}" for key in "xy"]
    call = host.begin(f"call A/a m {{{'; '.join(keyed)}; await; await}}")
    stage.expect("gate both", 2)
    stage.open("both")
    call.result()
    assert (said(stage), host.run("scan A/a {}")) == (["EROFS", "EROFS"], "")


def test_each_reentering_call_reads_the_changes_of_its_own_caller(stage):
    host = stage.player("host", atomic="A")
    look = "gate both; call self classic {get self k}"
    start = "start self m {set self k NAME; call self m {" + look + "}; is NAME; say $; fail no}"
    starts = "; ".join(start.replace("NAME", name) for name in "xy")
    call = host.begin(f"call A/a classic {{{starts}; try {{await}}; try {{await}}}}")
    stage.expect("gate both", 2)
    stage.open("both")
    call.result()
    assert sorted(said(stage)) == ["x", "y"]


def test_an_atomic_call_may_reenter_a_classic_method_and_write(stage):
    host = stage.player("host", atomic="A")
    assert host.run("call A/a classic {call self m {set self k 1}; get self k}") == "1"
    assert host.run("call A/a m {get self k}") == "1"


def test_atomic_methods_are_refused_with_redis(stage):
    redis = {"KEEL_STORE": "redis", "REDIS_HOST": "127.0.0.1", "REDIS_PORT": str(free_port())}
    process = stage.launch("host", atomic="A", env=redis).process
    process.expect("EACCES: atomic methods need the log as their store")
    assert stage.player("again", atomic="A").run("call A/a m {value 1}") == "1"


def test_so_are_they_in_an_application_that_has_chosen_redis(stage):
    classic = stage.player("classic", "A", env=Redis(stage.cluster.sandbox).start().env)
    classic.run("set A/a k v")
    process = stage.launch("host", atomic="A").process
    process.expect('EACCES: .* but application "default" keeps its state in Redis; make the')
    assert (process.wait(), classic.run("call A/a m {get self k}")) == (1, "v")


def test_a_retry_gets_the_results_of_its_calls_and_nothing_runs_again(stage):
    other = stage.player("other", "B")
    first = stage.player("first", atomic="A")
    call = other.begin(
        """call A/a m {call B/b m visits; say $; call B/b m visits; say $;
                       try {call B/b bad {fail no}}; gate g; call B/b m visits}"""
    )
    stage.expect("gate g")
    first.kill()
    stage.player("second", atomic="A")
    stage.open("g")
    assert call.result() == "3"
    assert said(stage) == ["1", "2", "1", "2"]
    assert len(stage.matching("start B/b.bad.*")) == 1
    assert other.run("call A/a m {call B/b m visits}") == "4"


def test_a_call_that_timed_out_does_not_hide_the_one_that_ran(stage):
    host = stage.player("host", "B", atomic="A")
    host.begin("call B/b busy {gate free}")
    stage.expect("gate free")
    call = host.begin(
        """call A/a m {attempt 1 {timeout 20; try {call B/b m visits}; say $; timeout 0};
                       call B/b m visits; attempt 1 {again later}}"""
    )
    stage.expect("say ETIMEDOUT")
    stage.open("free")
    assert call.result() == "1"


def test_nor_do_several_that_timed_out_side_by_side(stage):
    host = stage.player("host", "B", atomic="A")
    host.begin("call B/b busy {gate free}")
    stage.expect("gate free")
    call = host.begin(
        """call A/a m {attempt 1 {timeout 20; repeat 2 {start B/b m visits}; repeat 2 {try {await}};
                                  say $; timeout 0};
                       repeat 2 {call B/b m visits}; attempt 1 {again later}}"""
    )
    stage.expect("say ETIMEDOUT")
    stage.open("free")
    assert (call.result(), host.run("call B/b m visits")) == ("2", "3")


def test_a_call_whose_commit_was_refused_can_be_made_again(stage):
    host = stage.player("host", atomic="A")
    call = "call A/b m {publish late k {}; value done}"
    assert host.run(f"call A/a m {{try {{{call}}}; topic late; {call}}}") == "done"


def test_a_retry_from_the_failed_list_repeats_only_what_failed(stage):
    host = stage.player("host", "B", retries=1, atomic="A")
    flaky = "call B/b m {try {get self n}; add 1; set self n $; is 2; say flaky}"
    host.run(
        f"""tell A/a m {{step pay {{say paid}}; call B/b m {{say called}}; try {{{flaky}}}; {flaky};
                         try {{step ship {{say $; fail no}}}}; call B/b m {{get self mended}};
                         say done}}"""
    )
    wait_for(lambda: failures(stage), "the failure")
    host.run("set B/b mended yes")
    stage.cluster.keel("failed", "retry", "--all")
    stage.expect("say done")
    key = said(stage)[3]
    assert said(stage) == ["paid", "called", "flaky", key, key, key, "done"]
    assert host.run("get B/b n") == "2"


def test_a_retry_from_the_failed_list_keeps_the_keys_inside_a_failed_call(stage):
    host = stage.player("host", "B", retries=1, atomic="A")
    charge = """step pay {say paid}; try {step ship {say $; fail unknown}};
                call B/b m {get self mended}"""
    inner = f"call A/c m {{say first; tail A/d m {{{charge}}}}}"
    outer = f"call A/b m {{call B/b m {{say called}}; {inner}}}"
    host.run(f"tell A/a m {{try {{{outer}}}; {outer}; say done}}")
    wait_for(lambda: failures(stage), "the failure")
    one, two = said(stage)[3::4]
    before = ["called", "first", "paid", one, "called", "first", "paid", two]
    assert said(stage) == before
    assert one != two
    host.run("set B/b mended yes")
    stage.cluster.keel("failed", "retry", "--all")
    stage.expect("say done")
    assert said(stage) == [*before, one, two, "done"]


def test_a_step_has_one_key_in_all_attempts_and_its_result_is_remembered(stage):
    client = stage.player("client")
    hosts = [stage.player("first", atomic="A")]
    script = """try {step pay {say $; fail down}}; step pay {say $; gate paying; value paid};
                is paid; step pay {say $}; gate paid"""
    call = client.begin(f"call A/a m {{{script}}}")
    for gate, name in (("paying", "second"), ("paid", "third")):
        stage.expect(f"gate {gate}")
        hosts[-1].kill()
        stage.open(gate)
        hosts.append(stage.player(name, atomic="A"))
    last = call.result()
    failed, paid = said(stage)[:2]
    assert re.fullmatch("[0-9a-f]{32}", paid)
    assert len({failed, paid, last}) == 3
    assert said(stage) == [failed, paid, failed, paid, last, failed]


def test_steps_have_new_keys_after_a_tail_call_and_need_an_atomic_method(stage):
    host = stage.player("host", atomic="A")
    for _ in range(2):
        host.run("call A/a m {step s {say $}; tail self m {step s {say $}}}")
    assert len(set(said(stage))) == 4
    assert "only an atomic method" in host.failure("call A/a classic {step s {}}").message
    assert "--payload-max" in host.failure("call A/a m {step s {filler 2000000}}").message


def test_a_tell_is_retried_in_its_place_and_then_set_aside(stage):
    host = stage.player("host", retries=2, atomic="A")
    host.run("tell A/a bad {fail no}; tell A/a final {terminal never}; call A/a next {}")
    assert stage.story("start .*") == [
        *(f"start A/a.bad #{attempt}" for attempt in (1, 2, 3)),
        "start A/a.final #1",
        "start A/a.next #1",
    ]
    assert [(row["method"], row["attempts"]) for row in failures(stage)] == [
        ("bad", 3),
        ("final", 1),
    ]


def test_a_call_is_retried_only_if_the_method_asks(stage):
    host = stage.player("host", atomic="A")
    host.failure("call A/a plain {fail no}")
    assert host.run("call A/a once {attempt 1 {again no}; value yes}") == "yes"
    assert host.failure("call A/a always {again no}").message == "no"
    counts = [len(stage.matching(f"start A/a.{name} .*")) for name in ("plain", "once", "always")]
    assert (counts, failures(stage)) == ([1, 2, 11], [])


def test_a_terminal_error_that_was_handled_does_not_stop_the_retries(stage):
    host = stage.player("host", atomic="A")
    host.run("tell A/a m {try {step s {terminal no}}; attempt 1 {get self none}; say retried}")
    stage.expect("say retried")


def test_an_actor_whose_instance_was_dropped_gives_up_its_placement(stage):
    host = stage.player("host", atomic="A")
    host.failure("call A/a m {fail no}")
    host.run("call A/b classic {try {call self m {fail no}}}; call A/c m {}")
    actors = json.loads(stage.cluster.keel("actors", "--json").stdout)["actors"]
    assert [row["id"] for row in actors] == ["c"]


def test_an_atomic_service_commits_its_tells_with_its_result(stage):
    host = stage.player("host", "B", retries=2, atomic_service="S")
    host.run("call S m {tell B/b m {say told}; attempt 1 {again no}}; call B/b m {}")
    assert said(stage) == ["told"]
    assert "a service has no" in host.failure("call S m {set self k v}").message


def test_a_subscriber_counts_each_event_once_though_its_hosts_are_killed(stage):
    client = stage.player("client")
    client.run("topic news; subscribe A/a news; set A/a n 0")
    client.run("repeat 150 {publish news k {get self n; add 1; set self n $; sleep 1}}")
    for round_ in range(1, 4):
        host = stage.player(f"host{round_}", atomic="A")
        stage.expect("end A/a.event", 30 * round_)
        host.kill()
    stage.player("last", atomic="A")
    client.run("publish news k {get self n; say $}")
    wait_for(lambda: said(stage), "the last event")
    assert said(stage) == ["150"]
