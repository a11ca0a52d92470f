"""`keel serve`, `dev` and `status`, and how the program answers mistakes."""

import contextlib
import json
import re
import signal
import socket
from pathlib import Path

import pytest

from harness import Cluster, free_port, wait_for


def all_commands(sandbox):
    listing = sandbox.run(sandbox.keel, "--help").stdout
    return [
        line.split() for line in re.findall(r"^  ([a-z-]+(?: [a-z-]+)?)  +[A-Z]", listing, re.M)
    ]


def test_every_command_has_help_and_refuses_an_unknown_flag(sandbox):
    commands = all_commands(sandbox)
    assert ["serve"] in commands and ["log", "verify"] in commands
    for words in commands:
        assert (
            f"Usage: keel {' '.join(words)}" in sandbox.run(sandbox.keel, *words, "--help").stdout
        )
        refused = sandbox.run(sandbox.keel, *words, "--no-such-flag", check=False)
        assert refused.returncode == 2
        assert "no-such-flag" in refused.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Usage: keel COMMAND"),
        (["sevre"], "'sevre' is not a command"),
        (["cluster", "grow"], "cluster add"),
        (["serve", "--durabilty", "sync"], "the nearest is --durability"),
        (["serve", "--durability", "fast"], "not one of sync|replicated"),
        (["serve", "--id"], "--id needs a value"),
        (["serve", "--id", "0"], "too small"),
        (["serve", "--id", "99999999999999999999999"], "not a whole number"),
        (["serve", "--member-timeout", "2"], "with its unit"),
        (["serve", "--payload-max", "1TiB"], "the most is 64MiB"),
        (["serve", "--peers", "127.0.0.1:1"], "is not ID=HOST:PORT"),
        (["serve", "--peers", "1=127.0.0.1"], "port"),
        (["serve", "--peers", "2=127.0.0.1:1"], "no entry for this node"),
        (["serve", "--peers", "1=127.0.0.1:1,1=127.0.0.1:2"], "listed twice"),
        (["serve", "--peers", "1=127.0.0.1:1,2=127.0.0.1:1"], "two nodes have the address"),
        (["serve", "extra"], "unexpected argument 'extra'"),
        (["dev", "--nodes", "0"], "too small"),
        (["cluster", "add", "4"], "is not ID=HOST:PORT"),
        (["cluster", "remove", "four"], "not a node's id"),
    ],
)
def test_wrong_usage_names_the_mistake(sandbox, words, message):
    done = sandbox.run(sandbox.keel, *words, check=False)
    assert done.returncode == 2
    assert message in done.stderr
    assert not (sandbox.directory / "keel-data").exists()


def test_a_lone_node_needs_no_peers_and_stops_cleanly(sandbox):
    address = f"127.0.0.1:{free_port()}"
    node = sandbox.start(sandbox.keel, "serve", "--listen", address)
    asked = sandbox.run(
        sandbox.keel, "status", "--json", "--wait", "--timeout=60s", "-cluster", address
    )
    status = json.loads(asked.stdout)
    assert (status["leader"], status["epoch"], status["durability"]) == (1, 0, "sync")
    assert node.stop() == 0
    sandbox.run(sandbox.keel, "log", "verify", "keel-data")


def test_status_lists_the_nodes(cluster):
    text = cluster.keel("status").stdout
    assert all(node.address in text for node in cluster.nodes)
    assert (text.count("leader"), text.count("follower")) == (1, 2)


def test_status_without_a_cluster(sandbox):
    address = f"127.0.0.1:{free_port()}"
    done = sandbox.run(sandbox.keel, "status", "--json", "--cluster", address, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert address in done.stderr


def test_status_says_what_founding_waits_for(sandbox):
    cluster = Cluster(sandbox)
    cluster.nodes[0].start()
    cluster.nodes[0].process.expect("listens")

    def answered():
        done = cluster.keel("status", "--json", "--timeout", "1s", check=False)
        return done if done.stdout else None

    done = wait_for(answered, "the node to answer in time")
    assert done.returncode == 1
    assert "there is no leader" in done.stderr
    assert json.loads(done.stdout)["leader"] is None


def test_a_taken_port(sandbox):
    with socket.create_server(("127.0.0.1", free_port())) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = sandbox.run(sandbox.keel, "serve", "--listen", address, check=False)
    assert done.returncode == 1
    assert address in done.stderr and "in use" in done.stderr


def test_L10_a_directory_in_use(single):
    address = f"127.0.0.1:{free_port()}"
    done = single.keel("serve", "--data", single.nodes[0].data, "--listen", address, check=False)
    assert done.returncode == 1
    assert "in use" in done.stderr
    assert single.status()["leader"] == 1


def test_L10_a_killed_node_restarts_at_once(single):
    identity = single.status()["cluster"]
    for _ in range(3):
        single.nodes[0].process.signal(signal.SIGKILL)
        single.nodes[0].start()
        assert single.status()["cluster"] == identity


def test_R7_another_clusters_directory(sandbox):
    ours, theirs = Cluster(sandbox).start(), Cluster(sandbox).start()
    theirs.await_whole()
    theirs.kill()
    victim = ours.followers()[0]
    victim.process.kill()
    victim.data = theirs.nodes[victim.id - 1].data
    victim.start()
    victim.process.expect("belongs to cluster .* start the stray one on the right data directory")
    assert not ours.status()["nodes"][victim.id - 1]["connected"]


def test_a_directory_keeps_its_node_and_durability(single):
    node = single.nodes[0]
    assert node.process.stop() == 0
    for flags, message in ((["--id", "2"], "node 1"), (["--durability", "replicated"], "sync")):
        done = single.keel(
            "serve", "--data", node.data, "--listen", node.address, *flags, check=False
        )
        assert done.returncode == 1
        assert message in done.stderr
    node.start()
    assert single.leader() is node


@pytest.mark.parametrize(
    "junk",
    [b"GET / HTTP/1.1\r\nHost: here\r\n\r\n", b"\xff" * 4096, bytes(64)],
    ids=["http", "ones", "zeros"],
)
def test_N8_malformed_frames_close_only_their_connection(single, junk):
    host, port = single.address.split(":")
    with socket.create_connection((host, int(port)), timeout=60) as connection:
        connection.sendall(junk)
        with contextlib.suppress(ConnectionResetError):
            while connection.recv(4096):
                pass
    assert single.status()["term"] == 1


def test_dev_runs_a_cluster_and_cleans_up(sandbox):
    dev = sandbox.start(
        sandbox.keel, "dev", "--port", free_port(3), env={"TMPDIR": str(sandbox.directory)}
    )
    address = dev.expect(r"KEEL_CLUSTER=(\S+)\n")[1]
    data = Path(dev.expect(r"The data is in (.*)\.\n")[1])
    children = re.findall(r"as process (\d+)", dev.output)
    status = json.loads(sandbox.run(sandbox.keel, "status", "--json", "--cluster", address).stdout)
    assert len(status["nodes"]) == len(children) == 3

    second = sandbox.run(
        sandbox.keel, "dev", "--port", address.split(":")[-1], "--nodes", 1, check=False
    )
    assert second.returncode == 1
    assert "--port" in second.stderr

    assert dev.stop() == 0
    assert not data.exists()
    assert not any(Path("/proc", child).exists() for child in children)
