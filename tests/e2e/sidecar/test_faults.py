"""The paper's examples in the real SDKs, with a host killed or frozen midway."""

import contextlib
import http.client
import sys
import time

import pytest

from harness import ROOT, Cluster, wait_for
from harness.waiting import PATIENCE_S
from redis_server import Proxy, Redis
from sidecar.rig import APPS, TELL, Application

JAVASCRIPT = "node", APPS / "paper.js"
PYTHON = sys.executable, APPS / "paper.py"
FENCED = 75


class Scene:
    """An application whose first host of some types fails at a given point."""

    def __init__(self, app, fault):
        self.app, self.fault = app, fault
        self.client = app.run()

    def start(self, types, point, command=JAVASCRIPT):
        self.flags, self.point, self.command = ("-actors", types), point, command
        self.victim = self.app.run(*self.flags, command=command, FAULT=f"{point} {self.fault}")

    @property
    def points(self):
        path = self.app.cluster.sandbox.directory / "points"
        return path.read_text().split() if path.exists() else []

    def replace_victim(self):
        wait_for(lambda: self.point in self.points, "the fault")
        self.app.run(*self.flags, command=self.command)

    def wake_victim(self):
        if self.fault == "SIGSTOP":
            self.victim.process.thaw()
            assert self.victim.process.wait() == FENCED


@pytest.fixture(params=["SIGKILL", "SIGSTOP"])
def scene(request, single, store):
    return Scene(Application(single, env=store), request.param)


def test_a1_a4_latch(scene):
    scene.start("Latch", "latch")
    answer = scene.client.promise("Latch/l", "set", 1)
    scene.replace_victim()
    assert answer().status == 204
    scene.client.call("Latch/l", "set", 2)
    scene.wake_victim()
    assert scene.client.request("GET", "actor/Latch/l/state/v").json == 2
    assert scene.client.call("Latch/l", "get") == 2


@pytest.mark.parametrize(
    ("command", "point"),
    [(JAVASCRIPT, "read"), (JAVASCRIPT, "written"), (PYTHON, "writing")],
    ids=["javascript-read", "javascript-written", "python-writing"],
)
def test_a1_a6_accumulator(scene, command, point):
    scene.start("Accumulator", point, command)
    answers = [scene.client.promise("Accumulator/1", "incr") for _ in range(4)]
    scene.replace_victim()
    assert [answer().json["value"] for answer in answers] == [1, 2, 3, 4]
    scene.wake_victim()
    assert scene.client.call("Accumulator/1", "get") == 4


def test_a5_a7_reentrancy(scene):
    scene.app.run("-actors", "B", command=JAVASCRIPT)
    scene.start("A", "callback")
    answer = scene.client.promise("A/a", "main", 42)
    scene.replace_victim()
    assert answer().json == {"value": 42}
    first_attempt = ["main", "task", "callback", "callback", "task-end"]
    assert scene.points == [*first_attempt, "main", "task", "callback", "task-end"]
    scene.wake_victim()


def test_a2_the_token_fences_the_applications_own_redis(single, redis):
    app = Application(single)

    def start_host(port):
        command = "node", ROOT / "docs/examples/javascript/accumulator.js"
        url = f"redis://127.0.0.1:{port}"
        return app.run("-actors", "Accumulator", command=command, ACCUMULATOR_REDIS=url)

    with Proxy(redis.port) as proxy:
        frozen, client = start_host(proxy.env["REDIS_PORT"]), app.run()
        assert client.call("Accumulator/a", "incr") == 1
        (pipe,) = proxy.pipes
        pipe.hold(pipe.server)
        interrupted = client.promise("Accumulator/a", "set", 10)
        pipe.await_held(pipe.server, b"\r\n")
        frozen.process.freeze()

        start_host(redis.port)
        assert interrupted().json == {"value": 10}
        assert client.call("Accumulator/a", "incr") == 11
        pipe.release(pipe.server)
        wait_for(lambda: "errorstat_FENCED" in redis("INFO", "errorstats"), "the late write")
        frozen.process.thaw()
        assert frozen.process.wait() == FENCED
    assert client.call("Accumulator/a", "get") == 11


def test_a3_an_instance_is_reloaded_after_redis_restarts(single):
    redis = Redis(single.sandbox, "--appendonly", "no").start()
    app = Application(single, env={**redis.env, "KEEL_STORE": "redis-disposable"})
    host = app.run("-actors", "Latch", command=JAVASCRIPT)
    host.call("Latch/l", "set", 1)
    redis("SAVE")
    host.call("Latch/l", "set", 2)
    redis.process.kill()
    redis.start()
    assert host.request("GET", "actor/Latch/l/state/v").json == 1
    assert host.call("Latch/l", "get") == 1


def test_a_request_does_not_wait_behind_one_that_lacks_something_else(sandbox, redis):
    single = Cluster(sandbox, 1, ["--member-timeout", "60s"]).start()
    sidecar = Application(single, env=redis.env).run()
    node = single.leader().process
    with contextlib.ExitStack() as stack:

        def begin(method, path, body, headers):
            connection = http.client.HTTPConnection("127.0.0.1", sidecar.port, timeout=PATIENCE_S)
            stack.callback(connection.close)
            connection.request(method, f"/kar/v1/actor/T/1/{path}", body, headers)
            return connection

        redis.process.kill()
        for _ in range(6):  # The store holds 64 MiB, so the last has to wait for it.
            begin("PUT", "state/k", bytes(13 << 20), {})
        node.freeze()
        sidecar.promise("T/1", "m", "x" * (8 << 20))  # Fills the session's window.
        tell = begin("POST", "call/m", b"[]", TELL)
        sidecar.request("GET", "system/health")
        node.thaw()
        assert tell.getresponse().status == 202


def test_a13_a_reminder_outlasts_its_host_and_the_whole_cluster(cluster, mock):
    app = Application(cluster)
    first = app.run("-actors", "T", port=mock.port)
    first.request("PUT", "actor/T/1/reminders/running", {"path": "/block"})
    mock.await_seen("block")
    due = time.time() + 1
    target = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(due))
    first.request("PUT", "actor/T/1/reminders/due", {"path": "/ring", "targetTime": target})
    first.process.kill()
    cluster.kill()
    mock.gate.set()
    wait_for(lambda: time.time() > due, "it to fall due")

    cluster.start()
    second = app.run("-actors", "T", port=mock.port)
    mock.await_seen("ring")
    second.call("T/1", "m")
    assert [each.headers["Keel-Attempt"] for each in mock.seen("block")] == ["1", "2"]
    assert len(mock.seen("ring")) == 1
    assert second.request("GET", "actor/T/1/reminders").json == []


def test_a14_missed_periods_do_not_pile_up(app, host, mock):
    host.tell("T/1", "block")
    host.request("PUT", "actor/T/1/reminders/r", {"path": "/tick", "period": "10ms"})
    host.request("PUT", "actor/T/2/reminders/r", {"path": "/clock", "period": "10ms"})
    mock.await_seen("clock", 20)
    host.tell("T/1", "mark")
    mock.gate.set()
    mock.await_seen("tick", 3)
    names = [each.name for each in mock.callbacks if each.name in ("tick", "mark")]
    assert names[:3] == ["tick", "mark", "tick"]


def test_r1_a_change_of_leader_is_invisible(cluster, mock):
    app = Application(cluster)
    host = app.run("-actors", "T", port=mock.port)
    running = app.run().promise("T/1", "block", 1)
    mock.await_seen("block")
    cluster.leader().process.kill()
    assert host.request("PUT", "actor/T/1/state/k", 1).status == 201
    mock.gate.set()
    assert running().json == {"value": [1]}
    assert len(mock.seen("block")) == 1
