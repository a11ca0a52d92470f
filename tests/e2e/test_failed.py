"""The failed list, through `keel failed`, the metrics and the nodes' logs."""

import json

import pytest

from harness import Cluster, wait_for
from harness.console import metrics, with_consoles
from stage import Stage


def failed(cluster, *words):
    return json.loads(cluster.keel("failed", *words, "--json").stdout)


def await_failures(cluster, count):
    def complete():
        rows = failed(cluster, "list")["failures"]
        return rows if len(rows) == count else None

    return wait_for(complete, f"{count} failures")


def test_a_tell_that_fails_survives_a_restart_and_runs_again_once(cluster):
    stage = Stage(cluster)
    script = "attempt 1 {fail declined}; say paid"
    stage.player("host", "A").run(f"tell A/a pay {{{script}}}")
    (row,) = await_failures(cluster, 1)
    assert (row["id"], row["method"], row["origin"]) == ("a", "pay", "tell")
    assert (row["attempts"], row["outcome"], row["error"]) == (1, "failed", "declined")
    cluster.leader().process.expect(r"A/a pay \(request 1, failure 1\) has failed")

    cluster.kill()
    cluster.start()
    assert failed(cluster, "show", 1) == {"failures": [{**row, "arguments": script}]}
    assert script in cluster.keel("failed", "show", 1).stdout
    assert failed(cluster, "retry", 1) == {"retried": 1}
    stage.expect("end A/a.pay")
    assert len(stage.matching("say .*paid")) == 1
    assert failed(cluster, "list") == {"failures": []}
    assert "no failure 1" in cluster.keel("failed", "retry", 1, check=False).stderr


def test_a_failed_activation_a_firing_and_an_orphaned_call_are_kept(single):
    stage = Stage(single)
    stage.hook("B.activate", "fail cold")
    host, client = stage.player("host", "A", "B"), stage.player("client")
    assert client.failure("call A/a heard {fail loud}").message == "loud"
    host.run("tell B/b wake {}; remind A/r alarm 1 0 {fail late}")
    client.begin("call A/a orphan {gate go; fail alone}")
    stage.expect("gate go")
    client.kill()
    stage.await_members(1)
    stage.open("go")
    assert {(row["origin"], row["error"]) for row in await_failures(single, 3)} == {
        ("tell", "cold"),
        ("reminder", "late"),
        ("call", "alone"),
    }


def test_a_call_that_its_method_never_awaited_is_kept(single):
    stage = Stage(single)
    stage.player("host", "A").run("call A/a outer {start A/b inner {gate go; fail ignored}}")
    stage.open("go")
    assert [(row["method"], row["error"]) for row in await_failures(single, 1)] == [
        ("inner", "ignored")
    ]


def test_all_covers_many_slices_and_only_the_named_application(single):
    stage = Stage(single)
    for name, count in (("big", 600), ("small", 2)):
        host = stage.player(name, "A", env={"KEEL_APP": name})
        host.run(f"repeat {count} {{tell A/a quiet {{fail no}}}}")
    await_failures(single, 602)
    assert single.nodes[0].process.errors.count("has failed") < 100

    assert failed(single, "retry", "--all", "--app", "big") == {"retried": 600}
    assert [row["attempts"] for row in await_failures(single, 602)] == [2] * 600 + [1] * 2
    dropped = single.keel("failed", "drop", "--all", "--app", "big")
    assert "600 failed requests of application big" in dropped.stderr
    assert dropped.stdout == "600 failed requests are dropped.\n"
    assert len(failed(single, "show", "--all")["failures"]) == 2
    assert single.keel("failed", "drop", 601, "--app", "big", check=False).returncode == 1

    single.keel("purge", "-app", "small")
    assert failed(single, "drop", "--all") == {"dropped": 0}


@pytest.mark.parametrize("words", [[], ["1", "--all"], ["x"], ["0"], ["--all", "--app", ""]])
def test_a_selection_must_be_clear(sandbox, words):
    assert sandbox.run(sandbox.keel, "failed", "drop", *words, check=False).returncode == 2


def test_an_error_stays_text_on_the_terminal(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).start()
    Stage(cluster).player("host", "A").run("tell A/a m {fail <img>\x1b[2J}")
    await_failures(cluster, 1)
    for words in (["list"], ["show", 1]):
        shown = cluster.keel("failed", *words).stdout
        assert "<img>" in shown and "\x1b" not in shown
    seen = metrics(cluster.nodes[0])
    assert (seen["keel_failed_requests"], seen["keel_lost_failures_total"]) == (1, 0)


def test_an_application_reads_only_its_own_list_and_an_administrator_changes_it(sandbox):
    cluster = Cluster(sandbox, size=1).secure()
    for name in ("shop", "other"):
        cluster.keel("certs", cluster.certs, "--client", name, "--apps", name)
    host = Stage(cluster.start()).player("host", "A", env={"KEEL_APP": "shop"})
    host.run("tell A/a m {fail secret}")
    await_failures(cluster, 1)

    def ask(client, *words):
        return cluster.keel("failed", *words, "--tls", cluster.certs / client, check=False)

    assert "secret" in ask("shop", "show", 1, "--app", "shop").stdout
    for client, *words in (
        ("other", "list"),
        ("other", "list", "--app", "shop"),
        ("other", "show", 1, "--app", "other"),
        ("shop", "retry", 1, "--app", "shop"),
        ("shop", "drop", "--all", "--app", "shop"),
    ):
        done = ask(client, *words)
        assert (done.returncode, done.stdout) == (1, "")
    assert failed(cluster, "drop", 1) == {"dropped": 1}


def test_the_time_that_entries_stay_is_set_once_for_the_cluster(sandbox):
    cluster = Cluster(sandbox, 1, ["--checkpoint-every", "4KiB"]).start()
    assert "kept for 14d." in cluster.keel("failed", "keep").stdout
    assert cluster.keel("failed", "keep", "0", check=False).returncode == 2
    assert "kept for 30d." in cluster.keel("failed", "keep", "30d").stdout
    Stage(cluster).player("host", "A").run(f"tell A/a pay {{fail {'x' * 8000}}}")
    await_failures(cluster, 1)
    cluster.kill()
    cluster.start()
    assert "kept for 30d." in cluster.keel("failed", "keep").stdout
    assert "older than 1s" in cluster.keel("failed", "keep", "1s").stderr
    wait_for(lambda: not failed(cluster, "list")["failures"], "its expiry")


def test_a_mistyped_flag_is_not_taken_for_yes(single):
    assert "--yes" not in single.keel("failed", "drop", "--type", "D", check=False).stderr


def test_a_mistyped_application_is_pointed_out(single):
    assert "No application" in single.keel("failed", "retry", "--all", "--app", "typo").stderr
    assert "no state or request" in single.keel("purge", "-app", "typo").stderr
