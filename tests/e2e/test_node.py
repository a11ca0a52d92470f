"""The TypeScript SDK. What one Node process can check by itself is in node_sdk/*.test.js."""

import contextlib
import json
import re
import signal
from pathlib import Path

import pytest

from harness import Cluster, free_port, wait_for
from harness.node_sdk import node_environment
from sidecar.rig import KAR_JSON, Application, Mock
from stage import Stage

PROGRAMS = Path(__file__).parent / "node_sdk"
QUICK = ["--durability", "replicated", "--payload-max", "1MiB"]


class Caller:
    def __init__(self, process):
        self.process = process
        self.member = int(process.receive())

    def start(self, *call):
        self.process.send(json.dumps(call))

    def outcome(self):
        return json.loads(self.process.receive())

    def ask(self, *call):
        self.start(*call)
        return self.outcome()

    def call(self, *call):
        outcome = self.ask(*call)
        assert "message" not in outcome, outcome
        return outcome.get("value")


class Programs:
    """Node processes of the application `test`."""

    def __init__(self, cluster, **env):
        self.cluster, self.sandbox = cluster, cluster.sandbox
        self.env = {**node_environment(self.sandbox), **cluster.env, "KEEL_APP": "test", **env}

    def run(self, *command, **settings):
        return self.sandbox.run("node", *command, env=self.env, timeout_s=200, **settings)

    def host(self, **options):
        host = self.sandbox.start("node", PROGRAMS / "host.js", json.dumps(options), env=self.env)
        host.member = int(host.expect(r"^serving (\d+)")[1])
        return host

    def caller(self):
        return Caller(self.sandbox.start("node", PROGRAMS / "caller.js", env=self.env, piped=True))

    def members(self):
        return self.cluster.keel("members", "list").stdout


@pytest.fixture
def node(sandbox):
    return Programs(Cluster(sandbox, size=1, flags=QUICK).start())


def assert_passed(done):
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-3000:]
    assert re.search(r"^# pass [1-9]", done.stdout, re.M)


def test_calls_state_topics_and_bad_input(node):
    node.env["NOBODY"] = f"127.0.0.1:{free_port()}"
    assert_passed(node.run("--test-reporter=tap", PROGRAMS / "calls.test.js", check=False))


def test_the_kit(sandbox):
    command = "node", "--test-reporter=tap", PROGRAMS / "kit.test.js"
    assert_passed(sandbox.run(*command, env=node_environment(sandbox), check=False, timeout_s=200))


def test_a_killed_method_runs_again_and_a_drained_one_finishes(node, tmp_path):
    first, caller = node.host(), node.caller()
    caller.start("Slow", "s", "wait", "go")
    drawn = first.expect(r"^waiting (\S+)\n")[1]
    second = node.host()
    first.kill()
    assert second.expect(r"^waiting (\S+)\n")[1] == drawn

    second.signal(signal.SIGTERM)
    wait_for(lambda: "draining" in node.members(), "the drain to begin")
    (tmp_path / "go").touch()
    assert caller.outcome() == {"value": [second.pid, 1]}
    assert second.wait() == 0
    caller.process.close_input()
    assert caller.process.wait() == 0


def test_a_program_that_listens_for_the_signal_handles_a_failure_to_leave(node):
    program = """
        const { Actor, serve } = require('keel-actors')
        serve({ actors: [class Idle extends Actor { rest () {} }] }).then(host => {
          process.once('SIGTERM', () => host.closed.catch(error => console.log(error.code)))
          console.log('serving')
        })
    """
    host = node.sandbox.start("node", "-e", program, env=node.env)
    host.expect("^serving")
    node.cluster.kill()
    assert (host.stop(), host.output) == (0, "serving\nETIMEDOUT\n")


def test_a_drain_gives_up_on_a_method_that_waits_for_a_dead_cluster(node):
    program = """
        const { Actor, serve } = require('keel-actors')
        class Stuck extends Actor {
          async wait () {
            console.log('waiting')
            await this.call('Nobody', 'n').m()
          }
        }
        serve({ actors: [Stuck] }).then(host => {
          process.once('SIGTERM', () => host.closed.catch(error => console.log(error.code)))
          host.tell(Stuck, 's').wait().catch(() => {})
        })
    """
    host = node.sandbox.start("node", "-e", program, env=node.env)
    host.expect("^waiting")
    node.cluster.kill()
    assert (host.stop(), host.output) == (0, "waiting\nETIMEDOUT\n")


def test_the_failed_list_shows_the_stack_and_marks_an_error_that_it_cuts(node):
    program = """
        const { Actor, Terminal, serve } = require('keel-actors')
        function explode () { throw new Terminal('x' + '\\u00e9'.repeat(1000)) }
        class Bomb extends Actor { go () { explode() } }
        serve({ actors: [Bomb] }).then(host => host.tell(Bomb, 'b').go())
    """
    node.sandbox.start("node", "-e", program, env=node.env)

    def failed(*words):
        return node.cluster.keel("failed", *words).stdout

    (listed,) = wait_for(lambda: json.loads(failed("list", "--json"))["failures"], "the failure")
    (shown,) = json.loads(failed("show", 1, "--json"))["failures"]
    assert (listed["error"], listed["error_cut"]) == ("x" + "\u00e9" * 511, True)
    assert (shown["error"], shown["error_cut"]) == ("x" + "\u00e9" * 1000, False)
    assert failed("list").endswith(" x" + "\u00e9" * 49 + "...\n")
    assert "at explode" in shown["stack"]
    assert "at explode" in failed("show", 1).partition("\nStack:\n")[2]


def test_a_blocked_interpreter_is_not_evicted(node):
    host, caller = node.host(), node.caller()
    assert caller.call("Slow", "s", "block", 5000) == 1
    assert caller.call("Echo", "e", "pid") == host.pid


def test_a_fenced_host_stops_though_it_is_blocked_and_a_client_joins_again(node):
    host, caller = node.host(), node.caller()
    caller.start("Slow", "s", "block", 3_600_000)
    host.expect("^blocking")
    for member in caller.member, host.member:
        node.cluster.keel("members", "evict", member)
    assert host.wait() == 75
    assert caller.outcome()["code"] == "ESTALE"
    node.host()
    assert caller.call("Echo", "e", "echo", "back") == "back"


def test_a_preempted_method_is_told(node):
    host, caller = node.host(), node.caller()
    caller.start("Slow", "s", "awaitPreemption")
    node.cluster.keel("requests", "kill", host.expect(r"^request (\d+)\n")[1])
    assert caller.outcome()["code"] == "ECANCELED"
    host.expect("^preempted ECANCELED")


def test_a_host_that_survives_fencing_preempts_its_methods(node):
    host = node.host(survivesFencing=True)
    node.caller().start("Slow", "s", "awaitPreemption")
    host.expect("^request")
    node.cluster.keel("members", "evict", host.member)
    host.expect("^ended ESTALE")
    host.expect("^preempted ESHUTDOWN")
    assert host.wait() == 0


def test_tls_and_a_change_of_leader(sandbox):
    node = Programs(Cluster(sandbox, flags=QUICK).secure().start())
    node.host(tls=node.env["KEEL_TLS"])
    caller = node.caller()
    assert caller.call("Counter", "c", "next") == 1
    node.cluster.leader().process.kill()
    assert caller.call("Counter", "c", "next") == 2


def test_workers_and_the_process_may_end_in_mid_call(node):
    assert node.run(PROGRAMS / "workers.js", check=False).returncode == 42


def test_calls_leak_nothing(node):
    """The sanitizer checks the C at exit. `tools/soak node` makes a million calls."""
    first, second = json.loads(node.run("--expose-gc", PROGRAMS / "churn.js", 16_000).stdout)
    assert second["heapUsed"] - first["heapUsed"] < 8000 * 64


def test_calls_to_and_from_kar(node):
    app = Application(node.cluster)
    kar = app.run("-actors", "Kar", "-service", "kar", command=("node", PROGRAMS / "kar.js"))
    node.host()
    caller = node.caller()
    assert caller.call("Kar", "1", "all", 1, "two", [None]) == [1, "two", [None]]
    assert caller.call("Kar", "1", "relay", "Echo", "relay", "Kar", "all", 5) == [5]
    assert caller.call("Kar", "1", "hop", "Echo", "hop", "Kar", "all", 6) == [6]
    assert caller.call("kar", None, "double", {"n": 4}) == {"n": 8}
    assert caller.call("kar", None, "text") == "123"

    assert kar.call("Echo/e", "all", {"a": 1}, None) == [{"a": 1}, None]
    assert kar.call("Echo/e", "nothing") is None
    failure = kar.post("actor/Echo/e/call/boom", ['"quoted"']).json
    assert failure["error"] and failure["message"] == '"quoted"'
    assert "at Echo.boom" in failure["stack"]
    assert kar.post("service/Mailer/call/send", [1, 2]).json == {"sent": [1, 2]}
    keywords = kar.post("actor/Echo/e/call/all", {"args": [1], "kwargs": {"b": 2}}).json
    assert "takes no keyword arguments" in keywords["message"]


def test_a_kar_exception_keeps_its_message_and_stack(node):
    thrown = json.dumps({"error": True, "message": 'a "b"', "stack": "at line 1"}).encode()
    with contextlib.closing(Mock(boom=lambda _: (200, KAR_JSON, thrown))) as mock:
        Application(node.cluster).run("-actors", "T", port=mock.port)
        outcome = node.caller().ask("T", "1", "boom")
    assert outcome == {"name": "RemoteError", "message": 'a "b"', "remoteStack": "at line 1"}


def test_calls_to_and_from_c(node):
    node.cluster.client(node.sandbox.build / "docs/examples/latch", KEEL_APP="test")
    node.host()
    caller = node.caller()
    assert caller.call("Latch", "l", "set", "李", 2) is None
    assert caller.call("Latch", "l", "get") == ["李", 2]
    assert caller.ask("Latch", "l", "set", "x" * 64)["message"] == "a latch holds under 64 bytes"

    c = Stage(node.cluster, KEEL_APP="test").player("c")
    assert c.run("call Echo/e all [1,2]") == "[1,2]"
    assert c.run("call Echo/e all 7") == "[7]"
    assert c.run("call Echo/e all {plain text}") == '["plain text"]'
    assert c.failure('call Echo/e boom {"quoted" words}').message == '"quoted" words'
    c.run("call Latch/l set {not JSON}")
    assert caller.call("Latch", "l", "get") == "not JSON"
