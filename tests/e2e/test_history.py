"""What nodes keep of finished invocations."""

import json
import os

import pytest

from harness import Cluster, wait_for
from harness.disks import SmallDisks
from stage import Stage
from test_python import PROGRAMS, Python

MIB = 1 << 20


def history(cluster, *words, app="test"):
    done = cluster.keel("history", *words, "--app", app, "--json")
    return json.loads(done.stdout)["invocations"]


def ended(cluster, *words, count=1):
    """The latest invocations, once that many have ended."""

    def look():
        found = history(cluster, *words)
        return found if sum(bool(each["ended"]) for each in found) >= count else None

    return wait_for(look, "the invocations to end")


def stored(node):
    def read(path):
        try:
            return path.read_bytes()
        except FileNotFoundError:
            return b""

    return b"".join(map(read, node.data.glob("*.history")))


def player(cluster, app="test"):
    return Stage(cluster).player(f"host-{app}", "A", env={"KEEL_APP": app})


def test_an_order_shows_its_caller_calls_tail_call_and_failure(single):
    python = Python(single)
    python.start(PROGRAMS / "orders.py")
    caller = python.caller()
    assert caller("c.call('Order', '1').place(2)") == "3 left"
    assert caller("c.call('Order', '1').place(9)")["terminal"]
    ended(single, "Stock", "shelf")

    failed, placed = history(single, "Order", "1")
    assert [each["request"] for each in history(single, "Order/1")] == [
        failed["request"],
        placed["request"],
    ]
    assert (placed["method"], placed["origin"], placed["arguments"]) == ("place", "call", "[2]")
    assert placed["caller"]["name"].endswith(str(caller.process.pid))
    assert placed["issued"] <= placed["started"] <= placed["ended"] <= failed["issued"]
    assert placed["tail_call"] == {"type": "Order", "id": "paid", "method": "confirm"}
    assert [(c["origin"], c["id"], c["arguments"], c["result"]) for c in placed["calls"]] == [
        ("call", "tea", "[2]", "3"),
        ("tell", "shelf", '["sold"]', "4"),
    ]
    assert (failed["outcome"], failed["attempts"]) == ("failed", 1)
    assert "out of stock" in failed["error"] and "out of stock" in failed["calls"][0]["error"]

    taken = history(single, "Stock", "tea", "--limit", 1)
    assert [(each["caller"]["request"], each["caller"]["method"]) for each in taken] == [
        (failed["request"], "place")
    ]
    shown = json.loads(single.keel("requests", "show", placed["request"], "--json").stdout)
    confirmed, first = shown["invocations"]
    assert first == placed and (confirmed["tail_step"], confirmed["result"]) == (True, '"3 left"')
    text = single.keel("history", "Order", "1", "--app", "test").stdout
    assert text.index("tail call to Order/paid confirm") < text.index("out of stock")
    assert single.keel("requests", "show", 999, check=False).returncode == 1
    assert history(single, "Order", "2") == history(single, "Order", "1", app="other") == []

    caller("c.tell('Order', '2').stumble()")
    (stumbled,) = ended(single, "Order", "2")
    assert (stumbled["attempts"], stumbled["result"]) == (3, '"up"')
    assert [f"slip {s['attempt']}" in s["error"] for s in stumbled["setbacks"]] == [True, True]

    caller("c.tell('Order', '3').crash()")
    wait_for(lambda: history(single, "Order", "3")[0]["setbacks"], "the host to be evicted")
    python.start(PROGRAMS / "orders.py")
    (crashed,) = ended(single, "Order", "3")
    (setback,) = crashed["setbacks"]
    assert setback["cause"] == "interrupted" and setback["host"] != crashed["host"]


def test_a_dump_decodes_the_records(single):
    python = Python(single)
    python.host()
    single.keel("topics", "create", "moves")
    python.caller()("c.call('Transfer', 't').move(7)")
    (node,) = single.nodes
    node.process.stop()
    lines = single.keel("log", "dump", node.data, "--json").stdout.splitlines()
    decoded = [each for line in lines if (each := json.loads(line)["decoded"])]
    assert any("Transfer" in each.get("offers", []) for each in decoded)
    outer, nested = (each for each in decoded if each.get("operation") == "call")
    assert (outer["type"], outer["id"], outer["arguments"]) == ("Transfer", "t", "[7]")
    (commit,) = (each for each in decoded if "effects" in each)
    assert (commit["request"], commit["outcome"]) == (nested["parent"], "ok")
    assert [change["value"] for change in commit["changes"]] == ["7"]
    assert [effect["operation"] for effect in commit["effects"]] == ["tell", "publish"]
    assert "call type=Transfer id=t method=move" in single.keel("log", "dump", node.data).stdout


def test_firings_and_events_show_their_arguments_from_earlier_records(single):
    python = Python(single)
    python.host()
    caller = python.caller()
    caller("c.actor('Echo', 'r').remind('soon', 'echo', ['ring'], after=0.05)")
    single.keel("topics", "create", "news")
    caller("c.actor('Echo', 'e').subscribe('news', 'echo')")
    single.keel("produce", "news", stdin='"extra"')
    (firing,), (event,) = ended(single, "Echo", "r"), ended(single, "Echo", "e")
    assert (firing["origin"], firing["caller"], firing["arguments"]) == (
        "reminder",
        None,
        '["ring"]',
    )
    assert event["origin"] == "event" and "extra" in event["arguments"]


def test_users_text_stays_text_and_a_long_one_is_cut(single):
    script = 'say \x1b[2J"\\' + "x" * 3000
    player(single).run(f"call A/a m {{{script}}}")
    (found,) = history(single, "A", "a")
    assert (found["arguments"], found["arguments_bytes"]) == (script[:1024], len(script))
    assert "\x1b" not in single.keel("history", "A", "a", "--app", "test").stdout


def test_it_outlasts_restarts_and_failovers_and_counts_nothing_twice(cluster):
    host = player(cluster)
    for number in range(3):
        host.run(f"call A/a m {{say {number}}}")
        before = history(cluster, "A", "a")
        assert [each["arguments"] for each in before] == [f"say {n}" for n in range(number, -1, -1)]
        leader = cluster.leader()
        cluster.await_whole()  # A node drops a history that reaches past the log it has stored.
        (leader.process.kill if number else leader.process.stop)()
        cluster.leader(other_than=leader)
        leader.start()
        cluster.await_whole()
        assert history(cluster, "A", "a") == before
        cluster.keel("cluster", "transfer", leader.id)
        assert history(cluster, "A", "a") == before


def test_a_purge_removes_its_application_s_alone(single):
    (node,) = single.nodes
    host = player(single)
    host.run("call A/a m {say forgettable}")
    player(single, "other").run("call A/a m {say lasting}")
    wait_for(lambda: b"forgettable" in stored(node), "history to be written")
    single.keel("purge", "-app", "test")
    assert history(single, "A", "a") == []
    wait_for(lambda: b"forgettable" not in stored(node), "the file to go")

    host.run("call A/a m {say afterwards}")
    node.process.stop()
    node.start()  # It applies the purge again.
    single.await_whole()
    assert [each["arguments"] for each in history(single, "A", "a")] == ["say afterwards"]
    assert [each["arguments"] for each in history(single, "A", "a", app="other")] == ["say lasting"]


def flood(cluster, seconds):
    """Calls to 1,000 actors in the application `bench`. Returns their count."""
    programs = cluster.sandbox.build / "bench"
    cluster.client(programs / "host").expect("^ready")
    done = cluster.sandbox.run(
        programs / "caller", env=cluster.env, stdin=f"load 512 {round(seconds * 1000)}\n"
    )
    return int(done.stdout.split()[-2])


def test_a_lookup_spans_files_and_a_busy_application_gives_up_its_own(sandbox):
    cluster = Cluster(sandbox, size=1, flags=["--history-size", "3MiB"]).start()
    (node,) = cluster.nodes
    player(cluster).run("call A/a m {say quiet}")
    calls = 0
    while calls < 60_000:
        calls += flood(cluster, 0.5)
    wait_for(lambda: MIB < len(stored(node)) <= 3 * MIB, "history to keep within its size")

    found = history(cluster, "Echo", "7", "--limit", 1000, app="bench")
    requests = [each["request"] for each in found]
    assert len(found) > 10 and requests == sorted(set(requests), reverse=True)
    assert requests[-1] > 1000 and all(each["result"] == each["arguments"] for each in found)
    assert history(cluster, "Echo", "7", "--limit", 10, app="bench") == found[:10]
    assert len(history(cluster, "A", "a")) == 1


def test_it_ends_at_its_age_and_can_be_turned_off(sandbox):
    cluster = Cluster(sandbox, size=1).start()
    (node,) = cluster.nodes
    host = player(cluster)
    for setting in ("1s", "0"):
        node.process.stop()
        node.flags = []
        node.start()
        host.run(f"call A/a m {{say kept-for-{setting}}}")
        wait_for(lambda: b"kept-for" in stored(node), "history to be written")
        node.process.stop()
        node.flags = ["--history", setting]
        node.start()
        cluster.await_whole()
        wait_for(lambda: not stored(node), "history to go")
    refused = cluster.keel("history", "A", "a", "--app", "test", check=False)
    assert refused.returncode == 1 and "keeps no history" in refused.stderr


def test_damage_costs_only_history(single):
    (node,) = single.nodes
    host = player(single)
    host.run("call A/a m {say original}")
    node.process.stop()
    for path in node.data.glob("*.history"):
        path.write_bytes(path.read_bytes().replace(b"original", b"tampered"))
    (node.data / "000000000900.history").write_bytes(b"\xff" * 100)
    node.start()
    host.run("call A/a m {say later}")
    arguments = [each["arguments"] for each in history(single, "A", "a")]
    assert arguments[0] == "say later" and "say tampered" not in arguments


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can mount a small disk")
def test_it_gives_way_on_a_disk_that_fills(sandbox):
    with SmallDisks(sandbox) as disks:
        cluster = Cluster(sandbox, size=1, flags=["--segment-size", "1MiB"])
        (node,) = cluster.nodes
        disk = disks.mount(280 * MIB)
        node.data = disk / "data"
        host = player(cluster.start())
        host.run("call A/a m {say before}")
        wait_for(lambda: stored(node), "history to be written")
        (disk / "other").write_bytes(bytes(32 * MIB))
        wait_for(lambda: not stored(node), "history to give way")

        (disk / "other").unlink()

        def is_recorded():
            host.run("call A/a m {say after}")
            return history(cluster, "A", "a")

        assert {each["arguments"] for each in wait_for(is_recorded, "history")} == {"say after"}


def test_a_client_reads_only_the_history_that_it_has_a_right_to(sandbox):
    cluster = Cluster(sandbox, size=1).secure()
    rights = {"owner": "--apps shop", "watcher": "--inspects shop", "other": "--apps other"}
    for name, right in {**rights, "web": "--calls shop/*"}.items():
        cluster.keel("certs", cluster.certs, "--client", name, *right.split())
    player(cluster.start(), "shop").run("call A/a m {say secret}")

    def sees(client, *words):
        done = cluster.keel(*words, "--tls", cluster.certs / client, check=False)
        return "secret" in done.stdout + done.stderr

    for words in (["history", "A", "a"], ["requests", "show", 1]):
        readers = [c for c in (*rights, "web") if sees(c, *words, "--app", "shop")]
        assert readers == ["owner", "watcher"]
        assert not sees("other", *words, "--app", "other")
    assert sees("admin", "requests", "show", 1) and not sees("other", "requests", "show", 1)
