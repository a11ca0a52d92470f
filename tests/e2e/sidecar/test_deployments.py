"""Applications of the real SDKs that run apart from their sidecars, as in a pod."""

import contextlib
import http.client
import os
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

from harness import Cluster, free_port, wait_for
from harness.waiting import PATIENCE_S
from sidecar.rig import APPS, Application

JAVASCRIPT = "node", APPS / "ledger.js"
PYTHON = sys.executable, APPS / "ledger.py"


class Pod:
    def __init__(self, app, types="Ledger"):
        self.app, self.port, self.process = app, free_port(), None
        self.sidecar = app.run("-actors", types, port=self.port)

    def start(self, *command):
        """Kills the application, if there is one, and starts another."""
        if self.process:
            self.process.kill()
        ports = {"KAR_APP_PORT": str(self.port), "KAR_RUNTIME_PORT": str(self.sidecar.port)}
        self.process = self.app.cluster.client(*command, name="application", **ports)
        return self

    def ask(self, method, path):
        """Goes to the application behind its sidecar's back. Returns the status, if it listens."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        with contextlib.closing(connection), contextlib.suppress(ConnectionRefusedError):
            connection.request(method, f"/kar/impl/v1/actor/{path}")
            return connection.getresponse().status

    def deploy(self, version):
        self.start(*JAVASCRIPT, version).process.expect("listening")
        return self


class Traffic(threading.Thread):
    """Sends tells, events and one-shot reminders until it is stopped, and counts those accepted."""

    ACTORS, ROUNDS_MAX = 6, 2000

    def __init__(self, client):
        super().__init__(daemon=True)
        self.client, self.sent, self.stopping = client, Counter(), threading.Event()
        for number in range(self.ACTORS):
            client.request("PUT", f"event/t{number}")
            body = {"path": "/count", "topic": f"t{number}"}
            assert client.request("PUT", f"actor/Ledger/{number}/events/e", body).status == 204
        self.start()

    def run(self):
        for turn in range(self.ROUNDS_MAX):
            if self.stopping.wait(0.03):
                return
            number = turn % self.ACTORS
            self.client.tell(f"Ledger/{number}", "count", "tells")
            assert self.client.post(f"event/t{number}/publish", "events").status == 200
            path, body = (
                f"actor/Ledger/{number}/reminders/r{turn}",
                {"path": "/count", "data": ["firings"]},
            )
            assert self.client.request("PUT", path, body).status == 204
            self.sent[number] += 1

    def let_pass(self):
        enough = self.sent.total() + 2 * self.ACTORS
        wait_for(lambda: self.sent.total() >= min(enough, self.ROUNDS_MAX), "more traffic")

    def counts(self):
        return {n: self.client.request("GET", f"actor/Ledger/{n}/state").json for n in self.sent}


def test_counts_stay_exact_through_kills_slow_starts_and_bad_deployments(single):
    app = Application(single)
    first, second = Pod(app), Pod(app)
    traffic = Traffic(app.run())
    traffic.let_pass()

    for pod, version in [
        (first, "slow"),
        (second, "good"),
        (first, "good"),
        (second, "slow"),
        (first, "typeless"),
        (second, "typeless"),
        (first, "methodless"),
        (second, "good"),
        (first, "renamed"),
        (second, "renamed"),
        (second, "good"),
        (first, "good"),
    ]:
        pod.deploy(version)
        traffic.let_pass()
    second.deploy("renamed")  # Steps of both names may be waiting.
    traffic.stopping.set()
    traffic.join()

    exact = {n: dict.fromkeys(("events", "firings", "tells"), c) for n, c in traffic.sent.items()}
    assert traffic.sent.total() >= 13 * 2 * Traffic.ACTORS
    wait_for(lambda: traffic.counts() == exact, "every count to be exact", timeout_s=120)
    for number in traffic.sent:  # Behind anything that would still be counted twice.
        assert traffic.client.call(f"Ledger/{number}", "echo", 1) == 1
    assert traffic.counts() == exact
    assert not app.failures()
    assert first.sidecar.process.running
    assert second.sidecar.process.running


def test_a_renamed_step_finds_the_host_that_has_it(app):
    old, new = Pod(app).deploy("good"), Pod(app).deploy("renamed")
    for number in range(12):
        assert new.sidecar.call(f"Ledger/from{number}", "hand", f"to{number}", "paid") is None
    for number in range(12):
        assert old.sidecar.request("GET", f"actor/Ledger/to{number}/state").json == {"paid": 1}
    assert not app.failures()


def test_a_step_that_no_host_has_waits_for_a_mended_one(app):
    pod = Pod(app).deploy("renamed")
    pod.sidecar.tell("Ledger/1", "write", "paid", 7)
    pod.sidecar.process.expect("needs a host that has this method")
    pod.deploy("good").process.expect("counted paid")
    assert pod.sidecar.request("GET", "actor/Ledger/1/state").json == {"paid": 7}


@pytest.fixture(params=["javascript", "python", "java"])
def program(request, sandbox, tmp_path):
    """The name of a type, and a command that hosts it."""
    if request.param != "java":
        return "Ledger", JAVASCRIPT if request.param == "javascript" else PYTHON
    jars, quick = Path(os.environ["KEEL_CACHE"]) / "kar-sdk/lib/*", "-XX:TieredStopAtLevel=1"
    sandbox.run("javac", f"-J{quick}", "-cp", jars, "-d", tmp_path, APPS / "Tour.java")
    return "Tour", ("java", quick, "-cp", f"{jars}:{tmp_path}", "Tour", "host")


def test_each_sdk_has_its_lacks_told_from_its_failures(app, program):
    kind, command = program
    pod = Pod(app, f"{kind},Absent").start(*command)
    sidecar = pod.sidecar
    assert [sidecar.call(f"{kind}/{number}", "echo", number) for number in (1, 2)] == [1, 2]

    # A restart that the sidecar sleeps through shows only in the SDK's answers.
    for number in 1, 2:
        pod.ask("DELETE", f"{kind}/{number}")
        assert sidecar.call(f"{kind}/{number}", "echo", 3) == 3

    assert sidecar.post(f"actor/{kind}/1/call/absent").status == 404
    sidecar.tell(f"{kind}/3", "absent")
    sidecar.tell("Absent/1", "echo", 1)
    sidecar.tell(f"{kind}/1", "fail")
    assert sidecar.call(f"{kind}/1", "echo", 4) == 4
    sidecar.process.expect(f"{kind}:/absent of actor 3: needs a host")
    assert [(each["type"], each["method"]) for each in app.failures()] == [(kind, "fail")]
    assert pod.process.output.count("failing") == 1

    pod.start(*command)
    assert sidecar.call(f"{kind}/1", "echo", 5) == 5


def test_a_python_application_that_has_no_instance_at_all(sandbox):
    """Its SDK fails with a KeyError. The sidecar is frozen, so that it misses the restart."""
    single = Cluster(sandbox, 1, ["--member-timeout", "60s"])
    pod = Pod(Application(single.start())).start(*PYTHON)
    assert pod.sidecar.call("Ledger/1", "echo", 1) == 1
    pod.sidecar.process.freeze()
    pod.start(*PYTHON)
    wait_for(lambda: pod.ask("HEAD", "Ledger") == 200, "the application")
    pod.sidecar.process.thaw()
    assert pod.sidecar.call("Ledger/1", "echo", 2) == 2


def test_an_activation_that_throws_is_a_failure_and_runs_again(app):
    sidecar = Pod(app).deploy("good").sidecar
    sidecar.request("PUT", "actor/Ledger/1/state/broken", True)
    assert sidecar.post("actor/Ledger/1/call/see").json["message"] == "cannot activate"
    sidecar.request("DELETE", "actor/Ledger/1/state/broken")
    assert sidecar.call("Ledger/1", "see") == 1


def test_a_stale_instance_is_not_used_and_does_not_save_itself(app):
    pod = Pod(app, "Cache").deploy("good")
    pod.sidecar.request("PUT", "actor/Cache/1/state/value", "old")
    assert pod.ask("GET", "Cache/1") == 201
    pod.sidecar.request("PUT", "actor/Cache/1/state/value", "new")
    assert pod.sidecar.call("Cache/1", "get") == "new"


@pytest.mark.parametrize("command", [JAVASCRIPT, PYTHON], ids=["javascript", "python"])
def test_an_application_may_block_for_longer_than_its_idle_timeout(app, command):
    host = app.run("-actors", "Ledger", command=command)
    warm = [host.promise(f"Ledger/{number}", "block", 0.05) for number in range(4)]
    assert [answer().status for answer in warm] == [204] * 4
    blocked = host.promise("Ledger/0", "block", 6.5)
    wait_for(lambda: host.process.output.count("blocking") == 5, "it to block")
    behind = [host.promise(f"Ledger/{number}", "block", 0) for number in range(1, 4)]
    assert [answer().status for answer in (blocked, *behind)] == [204] * 4
    wait_for(lambda: host.process.output.count("blocking") == 8, "each to have run once")
    assert host.process.running


def test_a_supervisor_may_restart_the_application_in_the_middle_of_a_method(app):
    script = 'while :; do node "$0" & echo "pid $!"; wait; read restart; done'
    host = app.run("-actors", "Ledger", command=("sh", "-c", script, APPS / "ledger.js"))
    answer = host.promise("Ledger/1", "block", 1.5)
    host.process.expect("blocking")
    os.kill(int(host.process.expect(r"pid (\d+)")[1]), 9)
    host.process.expect("the application has gone")  # A sidecar that misses the gap gives up.
    host.process.send("restart")
    assert answer().status == 204
    assert host.process.running


@pytest.mark.parametrize(
    ("command", "method", "first", "shown"),
    [
        (JAVASCRIPT, "fail", "the method threw", "log it in the method"),
        (PYTHON, "echo", "TypeError", "\n  Traceback (most recent call last):\n"),
    ],
    ids=["javascript", "python"],
)
def test_the_failed_list_says_what_went_wrong(app, command, method, first, shown):
    Pod(app).start(*command).sidecar.tell("Ledger/1", method)
    wait_for(app.failures, "the failure")
    assert first in app.cluster.keel("failed", "list").stdout
    assert shown in app.cluster.keel("failed", "show", 1).stdout
