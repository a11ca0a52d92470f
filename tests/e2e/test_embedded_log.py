"""The examples of keel/log.h, as real processes."""

import shutil

import pytest

from harness import ROOT, free_port


def example(sandbox, name):
    return sandbox.build / "docs/examples" / name


class Store:
    """Three processes of docs/examples/kv.c."""

    def __init__(self, sandbox):
        self.sandbox = sandbox
        self.addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]
        self.processes = {}
        for node in (1, 2, 3):
            self.start(node)

    def directory(self, node):
        return self.sandbox.directory / f"data{node}"

    def start(self, node):
        command = [example(self.sandbox, "kv"), node, self.directory(node), *self.addresses]
        self.processes[node] = self.sandbox.start(*command, piped=True)

    def ask(self, node, line):
        self.processes[node].send(line)
        return self.processes[node].receive()


@pytest.fixture
def store(sandbox):
    return Store(sandbox)


def test_the_write_ahead_log_replays_earlier_runs(sandbox):
    wal = example(sandbox, "wal")
    assert sandbox.run(wal, "data", "one", "two").stdout == ""
    assert sandbox.run(wal, "data", "", "four").stdout == "one\ntwo\n"
    replayed = sandbox.run(wal, "data")
    assert (replayed.stdout, replayed.stderr) == ("one\ntwo\n\nfour\n", "")

    refused = sandbox.run(wal, check=False)
    assert refused.returncode == 1
    assert "directory" in refused.stderr


def test_the_header_is_valid_cxx(sandbox):
    header = ROOT / "log/include/keel/log.h"
    flags = ["-std=c++11", "-pedantic", "-Wall", "-Wextra", "-Werror", "-fsyntax-only"]
    assert sandbox.run("c++", *flags, "-x", "c++", header).stderr == ""


def test_a1_a_frozen_writer_is_fenced_by_its_successor(store):
    assert store.ask(1, "lead").startswith("leading")
    assert store.ask(1, "set colour deep blue") == "ok"
    assert store.ask(3, "get colour") == "deep blue"

    store.processes[1].freeze()
    store.processes[1].send("set colour stale")
    assert store.ask(2, "lead").startswith("leading")
    assert store.ask(2, "set colour red") == "ok"
    store.processes[1].thaw()
    assert "evicted" in store.processes[1].receive()
    assert [store.ask(node, "get colour") for node in (1, 2, 3)] == ["red"] * 3


def test_r11_a_wiped_node_catches_up_from_the_checkpoint(store):
    store.ask(1, "lead")
    assert store.ask(1, "set first kept") == "ok"
    assert store.ask(3, "get first") == "kept"
    store.processes[3].kill()
    shutil.rmtree(store.directory(3))
    for number in range(450):
        assert store.ask(1, f"set key{number % 7} {number}") == "ok"

    store.start(3)
    assert store.ask(3, "get key1") == "449"
    assert store.ask(3, "get first") == "kept"

    for node in (1, 2, 3):
        store.processes[node].kill()
    for node in (1, 2, 3):
        store.start(node)
    assert [store.ask(node, "get first") for node in (1, 2, 3)] == ["kept"] * 3
    for process in store.processes.values():
        process.close_input()
        assert process.wait() == 0
