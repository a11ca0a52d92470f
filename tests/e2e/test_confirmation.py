"""Commands that destroy something say what, ask on a terminal, and report what went."""

import os
import pty
import subprocess

import pytest

from harness.waiting import PATIENCE_S
from stage import Stage


def on_terminal(cluster, typed, *words):
    """Returns the exit code, what the terminal showed, and the standard output."""
    ours, theirs = pty.openpty()
    os.write(ours, typed.encode())
    done = subprocess.run(
        [cluster.sandbox.keel, *map(str, words)],
        cwd=cluster.sandbox.directory,
        env={**cluster.sandbox.environment, **cluster.env},
        stdin=theirs,
        stderr=theirs,
        stdout=subprocess.PIPE,
        text=True,
        timeout=PATIENCE_S,
    )
    os.write(theirs, b"\0")
    shown = b""
    while not shown.endswith(b"\0"):
        shown += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    return done.returncode, shown.decode(), done.stdout


@pytest.fixture
def client(single):
    player = Stage(single).player("client")
    player.run("tell A/a work {}; tell A/b work {}; set A/a j 1; set A/a k 2")
    single.keel("topics", "create", "t")
    return player


def test_nothing_goes_without_a_yes(single, client):
    (single.sandbox.directory / "notes").write_text("precious")

    def holdings():
        listings = ["actors"], ["topics", "list"], ["members", "list"]
        return [single.keel(*words).stdout for words in listings]

    before = holdings()
    for typed, words, effect in [
        ("\n", ["drain", "-app", "default"], "drop 2 unfinished requests of application default"),
        ("n\n", ["purge", "-app", "default"], "2 unfinished requests, 2 keys of 1 actor"),
        ("\x04", ["topics", "delete", "t"], "delete topic t, with 0 events"),
        ("no\n", ["requests", "kill", 1], "request 1 (A/a work in application default)"),
        ("yellow\n", ["members", "evict", 1], "stop member 1"),
        ("\n", ["cluster", "remove", 1], "remove node 1"),
        ("\n", ["backup", "notes"], "replace notes"),
    ]:
        code, shown, printed = on_terminal(single, typed, *words)
        assert (code, printed) == (1, "")
        assert effect in shown
        assert "[y/N]" in shown
    assert holdings() == before
    assert client.run("get A/a k") == "2"
    assert (single.sandbox.directory / "notes").read_text() == "precious"


def test_a_salvage_that_is_declined_leaves_the_node_in_its_cluster(single, client):
    node = single.nodes[0]
    node.process.stop()
    code, shown, _ = on_terminal(single, "n\n", "salvage", node.data)
    assert code == 1
    assert "give up every record after position" in shown
    node.start()
    assert client.run("get A/a k") == "2"


def test_a_yes_the_flag_or_a_script_goes_ahead(single, client):
    code, _, printed = on_terminal(single, " Y\n", "requests", "kill", 1)
    assert (code, printed) == (0, "Request 1 is killed.\n")
    code, shown, printed = on_terminal(single, "", "drain", "-app", "default", "--yes")
    assert (code, printed) == (0, "Dropped 1 unfinished request.\n")
    assert "[y/N]" not in shown
    assert "2 keys of 1 actor" in single.keel("purge", "-app", "default").stdout
    assert client.failure("get A/a k").code == "ENOENT"


def test_nobody_is_asked_about_a_member_that_does_not_exist(single):
    code, shown, _ = on_terminal(single, "", "members", "evict", 999)
    assert code == 1
    assert "[y/N]" not in shown
