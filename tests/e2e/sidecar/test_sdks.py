"""KAR's published SDKs, unmodified, and the examples that use them."""

import os
import sys
from pathlib import Path

import pytest

from harness import ROOT, free_port
from sidecar.rig import APPS, Application

EXAMPLES = ROOT / "docs/examples"


def tour(app, *command):
    flags = "-app_port", free_port(), "-actors", "Tour", "-service", "tour"
    done = app.keel("run", *flags, *command, check=False, timeout_s=200)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "[STDOUT] toured" in done.stdout


def test_javascript(single, store):
    tour(Application(single, env=store), "node", APPS / "tour.js")


def test_javascript_over_h2c(app):
    tour(app, "-h2c", "node", APPS / "tour.js", "h2c")


def test_python(single, store):
    tour(Application(single, env=store), sys.executable, APPS / "tour.py", 5)


def test_python_over_h2c(app):
    """Hypercorn ends a connection at its thousandth request."""
    patience = "-request_retry_limit", "180s"  # Or the SDK gives the whole chain 15 s.
    tour(app, "-h2c", *patience, sys.executable, APPS / "tour.py", 1010)


def test_java(app, tmp_path):
    jars = Path(os.environ["KEEL_CACHE"]) / "kar-sdk/lib/*"
    quick = "-XX:TieredStopAtLevel=1"
    app.cluster.sandbox.run("javac", f"-J{quick}", "-cp", jars, "-d", tmp_path, APPS / "Tour.java")
    tour(app, "java", quick, "-cp", f"{jars}:{tmp_path}", "Tour")


@pytest.mark.parametrize(
    "host",
    [
        ("node", EXAMPLES / "javascript/counter.js"),
        (sys.executable, EXAMPLES / "python/counter.py"),
    ],
    ids=["javascript", "python"],
)
def test_the_first_run(app, host):
    app.run("-actors", "Counter", command=host)
    assert app.keel("run", "node", EXAMPLES / "javascript/client.js").stdout.endswith("] 1\n")
    assert app.keel("run", sys.executable, EXAMPLES / "python/client.py").stdout.endswith("] 2\n")
    assert app.keel("invoke", "Counter", "1", "increment").stdout == "Method result: 3\n"


def test_c_and_javascript_call_each_other(app):
    sandbox = app.cluster.sandbox
    programs, env = sandbox.build / "docs/examples", {**app.cluster.env, "KEEL_APP": app.name}
    sandbox.start(programs / "latch", env=env)
    host = app.run("-actors", "Relay", command=("node", APPS / "paper.js"))

    assert host.call("Relay/r", "pass", "Latch", "l", "set", 1, "a") == "void"
    assert host.call("Relay/r", "pass", "Latch", "l", "get") == [1, "a"]
    assert host.call("Relay/r", "hand", "Latch", "l", "get") == [1, "a"]
    assert "under 64 bytes" in host.call("Relay/r", "pass", "Latch", "l", "set", "x" * 99)
    assert host.request("GET", "actor/Latch/l/state").json == {"value": [1, "a"]}

    def call_from_c(*arguments):
        return sandbox.run(programs / "call", *arguments, env=env, check=False)

    call_from_c("Latch", "l", "set", "not JSON")
    assert host.call("Latch/l", "get") == "not JSON"
    assert call_from_c("Relay", "r", "echo", '[1,{"a":2}]').stdout == '[1,{"a":2}]\n'
    assert call_from_c("Relay", "r", "echo").stdout == "[]\n"
    failed = call_from_c("Relay", "r", "absent")
    assert failed.returncode == 1
    assert "no absent in actor" in failed.stderr
