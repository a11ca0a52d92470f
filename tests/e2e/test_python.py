"""The Python SDK. Its programs are in python/, and run under the sanitizers in processes of their
own."""

import json
import signal
import sys
from pathlib import Path

import pytest

from harness import Cluster, free_port, wait_for
from harness.node_sdk import node_environment
from harness.python import python_environment
from redis_server import Redis
from sidecar.rig import APPS, Application

PROGRAMS = Path(__file__).parent / "python"

# Evaluates each line with a blocking client as `c`, and answers with the value or the error.
CALLER = """
import json, sys, keel
c = keel.BlockingClient()
for line in sys.stdin:
    try:
        print(json.dumps(eval(line)), flush=True)
    except keel.RemoteError as error:
        print(json.dumps(vars(error) | {"terminal": isinstance(error, keel.Terminal)}), flush=True)
"""


class Python:
    """Starts Python programs in the application `test`."""

    def __init__(self, cluster, **env):
        self.cluster, self.sandbox = cluster, cluster.sandbox
        self.env = cluster.env | python_environment(self.sandbox.build) | env
        self.env["KEEL_APP"] = "test"
        self.env["PYTHONPATH"] += f":{PROGRAMS}"

    def start(self, *arguments, **options):
        return self.sandbox.start(sys.executable, *arguments, env=self.env, **options)

    def run(self, *arguments):
        return self.sandbox.run(sys.executable, *arguments, env=self.env, timeout_s=200)

    def host(self):
        return self.start(PROGRAMS / "bank.py", name="host")

    def caller(self):
        return Caller(self.start("-c", CALLER, name="caller", piped=True))


class Caller:
    def __init__(self, process):
        self.process, self.send = process, process.send

    def receive(self):
        return json.loads(self.process.receive())

    def __call__(self, expression):
        self.send(expression)
        return self.receive()


@pytest.fixture
def python(single):
    return Python(single)


@pytest.mark.parametrize("checks", ["check_kit.py", "check_spans.py"])
def test_on_the_kit(sandbox, checks):
    environment = python_environment(sandbox.build)
    sandbox.run(sys.executable, PROGRAMS / checks, env=environment, timeout_s=200)


def test_the_clients_over_tls(sandbox):
    cluster = Cluster(sandbox, size=1, flags=["--payload-max", "3MiB"]).secure().start()
    python = Python(cluster, UNUSED_ADDRESS=f"127.0.0.1:{free_port()}")
    host = python.host()
    python.run(PROGRAMS / "check_cluster.py")
    assert host.stop() == 0


def test_calls_leak_nothing(python):
    calls = 3000
    grown = json.loads(python.run(PROGRAMS / "leaks.py", calls).stdout)
    assert grown["objects"] < calls / 20  # The rarest kind of call is a tenth of them.


def test_kills_leave_every_effect_exact(python):
    call = python.caller()
    call("c.create_topic('moves')")
    for round in range(3):
        host = python.host()
        call("c.call('Echo', 'e').who()")
        call("[c.tell('Transfer', str(n % 4)).move(n) for n in range(40)]")
        if round < 2:
            host.kill()
    total = 3 * sum(range(40))
    wait_for(lambda: call("c.call('Counter', 'told').add(0)") >= total, "the last tell")
    assert call("[c.call('Counter', id).add(0) for id in ('told', 'nested')]") == [total, total]
    assert call("sum(c.actor('Transfer', id).state.get('moved') for id in '0123')") == total
    events = python.cluster.keel("consume", "moves").stdout.split()
    assert sorted(map(int, events)) == sorted([*range(40)] * 3)


def test_a_blocked_interpreter_stays_and_a_fenced_one_stops(python):
    host, call = python.host(), python.caller()
    token = call("c.call('Echo', 'e').token()")
    assert call("c.call('Echo', 'e').block(3)") == 1  # Silence evicts after 2 s.

    for process in (host, call.process):
        process.freeze()
    wait_for(lambda: not python.cluster.status()["members"], "both to be evicted")
    for process in (host, call.process):
        process.thaw()
    assert host.wait() == 75 and "evicted" in host.errors
    python.host()
    wait_for(lambda: python.cluster.status()["members"] == 2, "the caller to join again")
    assert call("c.call('Echo', 'e').token()") > token


def test_sigterm_drains_and_a_second_one_kills(python):
    host, call = python.host(), python.caller()
    call.send("c.call('Echo', 'e').wait_for_file('go')")
    host.expect("waiting")
    host.signal(signal.SIGTERM)
    second = python.host()
    other = python.caller()
    wait_for(lambda: other("c.call('Echo', 'other').pid()") == second.pid, "the drain")
    (python.sandbox.directory / "go").touch()
    assert call.receive() == [host.pid, 1]
    assert host.wait() == 0 and host.errors == ""

    call.send("c.call('Echo', 'e').wait_for_file('never')")
    second.expect("waiting")
    wait_for(lambda: second.signal(signal.SIGTERM) or not second.running, "the host to die")
    assert second.wait() == -signal.SIGTERM


FORKING = """
import os, signal, time, keel
class Parent(keel.Actor):
    async def stop_child(self):
        if not (child := os.fork()):
            time.sleep(20)
            os._exit(0)
        os.kill(child, signal.SIGTERM)
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
keel.serve(actors=[Parent])
"""


def test_sigterm_ends_a_forked_child(python):
    host = python.start("-c", FORKING)
    assert python.caller()("c.call('Parent', 'p').stop_child()") == -signal.SIGTERM
    assert host.stop() == 0


STUCK = """
import keel
class Stuck(keel.Actor):
    async def wait(self):
        print("waiting", flush=True)
        await self.call("Nobody", "n").m()
keel.serve(actors=[Stuck])
"""


def test_a_drain_gives_up_on_a_method_that_waits_for_a_frozen_cluster(python):
    host = python.start("-c", STUCK)
    python.caller().send("c.tell('Stuck', 's').wait()")
    host.expect("waiting")
    python.cluster.leader().process.signal(signal.SIGSTOP)
    assert host.stop() == 1
    assert "out of reach while this process drained" in host.errors
    python.cluster.kill()


STARVED = """
import asyncio, keel
async def main():
    client = await keel.connect()
    print("joined", flush=True)
    input()
    tells = [client.tell("Echo", "e").echo("x" * 2**19) for _ in range(100)]
    outcomes = asyncio.gather(*tells, return_exceptions=True)
    await asyncio.sleep(0)
    await client.close()
    print(repr((await outcomes)[-1]), flush=True)
asyncio.run(main())
"""


def test_closing_ends_although_the_cluster_is_down_and_commands_wait(python):
    client = python.start("-c", STARVED, piped=True)
    assert client.receive().strip() == "joined"
    python.cluster.kill()
    client.send("go")
    assert client.wait(timeout_s=120) == 0
    assert client.receive().startswith("Closed('this was not sent")


UNCLOSED = """
import asyncio, os, bank, keel
async def main():
    await keel.connect(actors=bank.ALL)
    while not os.path.exists("end"):
        await asyncio.sleep(0.01)
asyncio.run(main())
"""


def test_a_process_that_ends_does_not_fail_its_methods(python):
    host, call = python.start("-c", UNCLOSED), python.caller()
    call.send("c.call('Echo', 'e').wait_for_file('go')")
    host.expect("waiting")
    (python.sandbox.directory / "end").touch()
    assert host.wait() == 0 and host.errors == ""
    host = python.host()
    (python.sandbox.directory / "go").touch()
    assert call.receive() == [host.pid, 2]

    call.send("c.call('Echo', 'e').exit_once()")
    assert host.wait() == 3
    python.host()
    assert call.receive() == 2


def test_killing_a_request_cancels_its_method(python):
    host, call = python.host(), python.caller()
    call("c.tell('Echo', 'e').wait_for_file('never')")
    host.expect("waiting")
    listed = json.loads(python.cluster.keel("requests", "list", "--app", "test", "--json").stdout)
    python.cluster.keel("requests", "kill", listed["requests"][0]["request"], "--yes")
    assert call("c.call('Echo', 'e').who()") == "e"


CLASSIC = """
import bank, keel
class Classic(bank.Counter, atomic=False): pass
keel.serve(actors=[Classic])
"""


def test_classic_methods_keep_state_in_redis(single):
    python = Python(single, **Redis(single.sandbox).start().env)
    python.start("-c", CLASSIC)
    call = python.caller()
    assert call("[c.call('Classic', 'c').add(2) for _ in 'ab']") == [2, 4]
    assert call("c.actor('Classic', 'c').state.get('count')") == 4


def test_c_and_python_call_each_other(python):
    examples, env = python.sandbox.build / "docs/examples", {"KEEL_APP": "test"}
    python.cluster.client(examples / "latch", **env)
    python.host()
    call = python.caller()
    assert call("c.call('Echo', 'e').relay('Latch', 'l', 'set', 1, 'a')") is None
    assert call("c.call('Latch', 'l').get()") == [1, "a"]
    assert "under 64 bytes" in call("c.call('Latch', 'l').set('x' * 99)")["message"]

    def call_from_c(*arguments):
        env["KEEL_CLUSTER"] = python.cluster.address
        return python.sandbox.run(examples / "call", *arguments, env=env, check=False)

    call_from_c("Latch", "l", "set", "not JSON")
    assert call("c.call('Latch', 'l').get()") == "not JSON"
    assert call_from_c("Echo", "e", "echo", ' [ {"a": 2} ]').stdout == '{"a":2}\n'
    assert "division by zero" in call_from_c("Echo", "e", "divide", "[1,0]").stderr


def test_kar_and_python_call_each_other(python):
    app = Application(python.cluster)
    sidecar = app.run("-actors", "Relay", command=("node", APPS / "paper.js"))
    python.host()
    call = python.caller()
    assert call("c.call('Relay', 'r').echo(1, {'a': None})") == [1, {"a": None}]
    assert "no absent in actor" in call("c.call('Relay', 'r').absent()")["message"]
    assert sidecar.call("Relay/r", "pass", "Counter", "1", "add", 5) == 5
    assert sidecar.call("Relay/r", "hand", "Counter", "1", "add") == 6
    assert "division by zero" in sidecar.call("Relay/r", "pass", "Echo", "e", "divide", 1, 0)
    program = (
        "import asyncio, kar\n"
        "counter = kar.actor_proxy('Counter', 1)\n"
        "async def main(): print(await kar.actor_call(counter, 'add', amount=4))\n"
        "asyncio.run(main())"
    )
    assert app.keel("run", sys.executable, "-c", program).stdout.endswith("] 10\n")


def test_typescript_and_python_call_each_other(python):
    env = node_environment(python.sandbox) | {"KEEL_APP": "test"}
    python.cluster.client("node", PROGRAMS / "relay.js", **env)
    python.host()
    call = python.caller()
    value = {"李": [None, 1.5, "\0😀"]}
    assert call(f"c.call('Script', 's').echo({value!a})") == value
    assert call("c.call('Script', 's').relay('Echo', '\\u674e', 'who')") == "李"
    thrown = call("c.call('Script', 's')['break']()")
    assert (thrown["name"], thrown["message"], thrown["terminal"]) == (
        "RangeError",
        "too far",
        False,
    )
    assert "relay.js" in thrown["stack"]
    assert call("c.call('Script', 's').refuse('no')")["terminal"]
    caught = call("c.call('Script', 's').relay('Echo', 'e', 'divide', 1, 0)")
    assert (caught["name"], caught["message"]) == ("ZeroDivisionError", "division by zero")
    assert "bank.py" in caught["stack"]
