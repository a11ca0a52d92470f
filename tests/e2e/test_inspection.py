"""keel requests, actors, reminders, members and log pending, against real processes."""

import json

import pytest

from harness import wait_for
from stage import EXIT_FENCED, ScriptError, Stage


def listed(cluster, *command):
    return json.loads(cluster.keel(*command, "--json").stdout)


def await_requests(cluster, count):
    def complete():
        listing = listed(cluster, "requests", "list")
        return listing if len(listing["requests"]) == count else None

    return wait_for(complete, f"{count} unfinished requests")


def summary(requests):
    return [(row["method"], row["state"], row["waits_for"], row["holds_lock"]) for row in requests]


def deadlock(stage):
    """A/a and A/b each hold their own lock, and call the other."""
    client = stage.player("client")
    calls = []
    for this, other in ("ab", "ba"):
        calls.append(
            client.begin(f"call A/{this} outer {{gate {this}; call A/{other} inner {{}}}}")
        )
        stage.expect(f"gate {this}")
    for count, gate in enumerate("ab", start=3):
        stage.open(gate)
        await_requests(stage.cluster, count)
    return client, calls


def test_a9_a_deadlock_is_reported_by_name_and_a_kill_ends_it(single):
    stage = Stage(single)
    stage.player("host", "A")
    _, (first, second) = deadlock(stage)
    single.nodes[0].process.expect(r"deadlock: .*A/a inner \(request 4\).* queues behind A/a outer")
    assert len(listed(single, "requests", "list")["deadlocks"]) == 1
    assert "queues behind" in single.keel("requests", "list").stdout
    assert summary(listed(single, "requests", "show", 3)["requests"]) == [
        ("inner", "queued", 2, False),
        ("outer", "running", 3, True),
        ("outer", "running", 4, True),  # Which is in its way,
        ("inner", "queued", 1, False),  # and waits for this.
    ]

    assert listed(single, "requests", "kill", 4) == {"killed": 4}
    assert first.result() == ""
    with pytest.raises(ScriptError, match="killed by an operator"):
        second.result()
    assert listed(single, "requests", "list") == {"requests": [], "deadlocks": []}


def test_log_pending_agrees_with_the_live_table(cluster):
    stage = Stage(cluster)
    stage.player("host", "A")
    client, _ = deadlock(stage)
    client.run("call A/c finished {}; tell Unhosted/u parked {}; tell A/a behind {}")
    live = await_requests(cluster, 6)
    leader = cluster.leader()
    cluster.await_whole()  # The followers can commit what the leader has yet to store.
    cluster.kill()

    offline = listed(cluster, "log", "pending", leader.data)
    for row in live["requests"] + offline["requests"]:
        del row["age_ms"]
    assert offline == live
    assert summary(offline["requests"][4:]) == [
        ("parked", "parked", None, True),
        ("behind", "queued", 1, False),
    ]
    assert "Unhosted/u" in cluster.keel("log", "pending", leader.data).stdout


def test_a10_an_operator_evicts_hosts_and_cuts_a_back_off_short(single):
    stage = Stage(single)
    stage.player("client").run("tell A/a stuck {gate never}")
    for attempt in range(1, 12):
        host = stage.player(f"host{attempt}", "A")
        single.keel("requests", "retry", 1, check=False)  # It may have started already.
        stage.expect(f"start A/a.stuck #{attempt}")
        (row,) = listed(single, "requests", "list")["requests"]
        assert listed(single, "members", "evict", row["host"]) == {"evicted": row["host"]}
        assert host.process.wait() == EXIT_FENCED

    (row,) = listed(single, "requests", "list")["requests"]
    assert (row["attempts"], row["state"]) == (11, "backoff")  # For 12 s at least.
    assert listed(single, "requests", "retry", 1) == {"retried": 1}
    assert listed(single, "requests", "list")["requests"][0]["state"] == "parked"
    stage.player("last", "A")
    stage.expect("last start A/a.stuck #12")
    assert "backing off" in single.keel("requests", "retry", 1, check=False).stderr


def test_actors_reminders_and_members_are_listed_and_filtered(single):
    stage = Stage(single)
    host = stage.player("host", "A", service="S")
    host.run("call A/a m {}; call A/\x1b[2J m {}; remind B/b daily 3600000 86400000 {}")

    (member,) = listed(single, "members", "list")["members"]
    assert (member["types"], member["services"], member["actors"]) == (["A"], ["S"], 2)
    assert "S (service)" in single.keel("members", "list").stdout

    def actors(*flags):
        return [(row["id"], row["host"]) for row in listed(single, "actors", *flags)["actors"]]

    assert actors() == [("\x1b[2J", member["member"]), ("a", member["member"]), ("b", None)]
    assert actors("--type", "B") == actors("--id", "b") == [("b", None)]
    assert len(actors("--limit", 2)) == 2
    assert actors("--app", "other") == []
    assert "\x1b" not in single.keel("actors").stdout

    (reminder,) = listed(single, "reminders")["reminders"]
    assert (reminder["type"], reminder["name"], reminder["period_ms"]) == ("B", "daily", 86400000)
    assert "daily" in single.keel("reminders").stdout


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        ("requests show 7", 1, "has ended"),
        ("requests kill 7", 1, "no such unfinished request"),
        ("requests retry seven", 2, "not a request's number"),
        ("members evict 7", 1, "member"),
        ("log pending missing", 1, "missing"),
    ],
)
def test_mistakes_are_named(single, command, code, message):
    done = single.keel(*command.split(), "--json", check=False)
    assert (done.returncode, done.stdout) == (code, "")
    assert message in done.stderr
