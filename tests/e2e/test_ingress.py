"""Calling actors over HTTP. test_rights.py has the ingress of a secured cluster."""

import json
import re
import select
import signal
import socket
import sys
from pathlib import Path

import pytest

from harness import ROOT, Cluster, free_port, ingress, wait_for
from harness.node_sdk import node_environment
from harness.python import python_environment
from ingress_api import SPEC, call, check_reply, error, request, resolved, result
from sidecar.rig import APPS, Application

HERE = Path(__file__).parent
ASYNC = {"Prefer": "respond-async"}
ECHO = "/v1/test/Echo/e/echo"


def start(sandbox, size=1, flags=()):
    flags = ["--durability", "replicated", *flags]
    return ingress.with_ingress(Cluster(sandbox, size, flags)).start()


def typescript_host(cluster):
    env = {**node_environment(cluster.sandbox), "KEEL_APP": "test"}
    host = cluster.client("node", HERE / "node_sdk/host.js", **env)
    host.expect("^serving")
    return host


def begin(node, name, arguments=(), headers=None):
    """Sends a call, and returns its connection."""
    connection = ingress.connect(node)
    connection.request("POST", f"/v1/{name}", json.dumps(arguments), headers or {})
    return connection


def finish(connection):
    reply = check_reply("POST", ECHO, ingress.receive(connection))
    connection.close()
    return reply


def eventually(ask, expected):
    """For a refusal that comes by a short wait, which a slow machine may overrun."""

    def refused():
        reply = ask()
        return reply if error(reply) == expected else None

    return wait_for(refused, f"the answer {expected}")


def listed(cluster, what, member):
    return json.loads(cluster.keel(what, "list", "--app", "test", "--json").stdout)[member]


def test_the_description_and_the_manual_have_every_error_of_the_server():
    source = (ROOT / "runtime/node/ingress/response.c").read_text()
    errors = set(re.findall(r'= \{(\d+), "([\w-]+)"', source))
    manual = (ROOT / "docs/ingress.md").read_text()
    assert set(re.findall(r"^\| (\d+) \| `([\w-]+)`", manual, re.M)) == errors
    for item in SPEC["paths"].values():
        (operation,) = item.values()
        described = {
            (status, name)
            for status, response in operation["responses"].items()
            for schema in [resolved(response)["content"]["application/json"]["schema"]]
            for name in schema.get("properties", {}).get("error", {}).get("enum", [])
        }
        assert described == errors


def test_values_errors_and_keys(sandbox):
    cluster = start(sandbox)
    (node,) = cluster.nodes
    typescript_host(cluster)
    values = [1.5, "żółw\n", None, {"a": [True]}, "x" * 500_000]
    assert result(call(node, "test/Echo/e/all", values)) == values
    assert result(call(node, "test/Echo/a%2Fb%20%C3%A9+/name")) == "a/b é+"
    assert result(request(node, "POST", "/v1/test/Echo/e/nothing")) is None
    assert result(request(node, "POST", ECHO, b"\xef\xbb\xbf [7]\r\n")) == 7
    assert result(call(node, "test/Echo/e/countDown", [3])) == "done"

    failed = call(node, "test/Echo/e/boom", ['a "quote"'])
    assert failed.status == 500
    assert failed.json == {"error": "failed", "message": 'a "quote"', "name": "Unlucky"}
    assert error(call(node, "test/Echo/e/refuse")) == (422, "terminal")
    assert error(call(node, "test/Echo/e/absent")) == (404, "no-method")
    assert error(call(node, "test/Echo/e/relay", ["Echo", "absent"])) == (500, "failed")
    for name in ("test/Absent/e/echo", "absent/Echo/e/echo"):
        eventually(lambda name=name: call(node, name, [], {"Prefer": "wait=1"}), (503, "no-host"))

    for key, value in [("one", 1), ('"one"', 1), ("two", 2), ("one", 3)]:
        assert result(call(node, "test/Store/s/append", [value], {"Idempotency-Key": key})) is None
    assert result(call(node, "test/Store/s/read", ["list"], {"Idempotency-Key": "one"})) == [1, 2]

    both = {"Prefer": "handling=lenient, Respond-Async, wait=50"}
    assert result(call(node, "test/Echo/e/later", [20, "soon"], both)) == "soon"
    refused = call(node, "test/Echo/e/refuse", [], ASYNC).headers["Location"]
    assert error(request(node, "GET", refused)) == (422, "terminal")
    assert [each["method"] for each in listed(cluster, "failed", "failures")] == ["refuse"]
    cluster.keel("purge", "-app", "test", "--yes")
    assert error(request(node, "GET", refused)) == (404, "no-result")


def test_hosts_in_c_python_and_kar(sandbox):
    cluster = start(sandbox)
    (node,) = cluster.nodes
    cluster.client(sandbox.build / "docs/examples/counter")
    python = python_environment(sandbox.build)
    cluster.client(sys.executable, HERE / "python/bank.py", KEEL_APP="python", **python)
    Application(cluster, "kar").run("-actors", "Relay", command=("node", APPS / "paper.js"))

    def hosted(name, arguments=()):
        wait_for(lambda: call(node, name, arguments).status != 503, "the host")
        return call(node, name, arguments)

    assert result(hosted("default/Counter/c/increment")) == 2
    assert result(hosted("python/Echo/e/arguments", [1, {"a": None}])) == [[1, {"a": None}], {}]
    assert result(hosted("kar/Relay/r/echo", [1, "two"])) == [1, "two"]
    assert call(node, "python/Echo/e/divide", [1, 0]).json["name"] == "ZeroDivisionError"
    for actor in ("default/Counter/c", "python/Echo/e", "kar/Relay/r"):
        assert error(call(node, f"{actor}/absent")) == (404, "no-method")


def test_a_result_is_awaited_at_another_node_after_a_failover(sandbox):
    cluster = start(sandbox, size=3)
    host = typescript_host(cluster)
    leader, (second, third) = cluster.leader(), cluster.followers()
    gate, keyed = sandbox.directory / "gate", {"Idempotency-Key": "k"}

    accepted = call(leader, "test/Slow/s/wait", [str(gate)], ASYNC | keyed)
    location = accepted.json["location"]
    assert (accepted.status, accepted.headers["Location"]) == (202, location)
    assert request(second, "GET", location, headers={"Prefer": "wait=0"}).status == 202
    through_follower = begin(third, "test/Slow/t/wait", [str(gate)], {"Prefer": "wait=600"})
    wait_for(lambda: host.output.count("waiting") == 2, "both methods to run")
    awaiting = ingress.connect(second)
    awaiting.request("GET", location, headers={"Prefer": "wait=600"})

    leader.process.kill()
    gate.touch()
    expected = [host.pid, 1]
    assert result(finish(awaiting)) == result(finish(through_follower)) == expected
    assert result(call(third, "test/Slow/s/wait", [str(gate)], keyed)) == expected
    for other in (location[:-32] + "0" * 32, location.replace("/s/", "/t/")):
        assert error(request(third, "GET", other)) == (404, "no-result")

    cluster.kill()
    cluster.start()
    assert result(request(leader, "GET", location)) == expected

    second.process.kill()
    third.process.kill()
    eventually(lambda: request(leader, "GET", location), (503, "unavailable"))


def test_calls_that_outlast_their_callers(sandbox):
    cluster = start(sandbox)
    (node,) = cluster.nodes
    host = typescript_host(cluster)
    gate = [str(sandbox.directory / "gate")]
    assert result(call(node, "test/Echo/e/echo", [1])) == 1

    hurried = {"Prefer": "wait=1", "Idempotency-Key": "k"}
    late = eventually(
        lambda: call(node, "test/Slow/s/wait", gate, hurried), (504, "unknown-outcome")
    )
    host.expect("waiting")
    eventually(lambda: call(node, "test/Slow/s/wait", gate, {"Prefer": "wait=1"}), (503, "busy"))

    killed = begin(node, "test/Slow/k/awaitPreemption")
    cluster.keel("requests", "kill", host.expect(r"request (\d+)")[1], "--yes")
    assert error(finish(killed)) == (500, "aborted")

    # An evicted ingress joins again.
    cut_off = begin(node, "test/Slow/u/wait", gate, {"Prefer": "wait=600"})
    wait_for(lambda: host.output.count("waiting") == 2, "the method to run")
    members = listed(cluster, "members", "members")
    (own,) = (each["member"] for each in members if each["name"] == "ingress of node 1")
    cluster.keel("members", "evict", own, "--yes")
    assert error(finish(cut_off)) == (504, "unknown-outcome")
    Path(gate[0]).touch()
    assert result(request(node, "GET", late.headers["Location"])) == [host.pid, 1]


def test_only_a_tell_with_a_key_is_advised_to_repeat(sandbox):
    cluster = start(sandbox, size=3)
    typescript_host(cluster)

    def unanswered():
        """On a slow machine the leader may step down before the tells arrive."""
        node, stopped = cluster.leader(), cluster.followers()
        if node in stopped or call(node, "test/Echo/e/echo", [1]).status != 200:
            return None
        for each in stopped:
            each.process.signal(signal.SIGSTOP)
        keys = [{}, {"Idempotency-Key": "k"}]
        sent = [begin(node, "test/Echo/e/echo", [1], ASYNC | key) for key in keys]
        replies = [finish(each) for each in sent]
        for each in stopped:
            each.process.signal(signal.SIGCONT)
        return replies if all(each.status == 504 for each in replies) else None

    keyless, keyed = wait_for(unanswered, "two unknown outcomes")
    assert keyless.json["message"].endswith("await it at its Location")
    assert keyless.headers["Location"]
    assert keyed.json["message"].endswith("repeat it with its Idempotency-Key")


def test_a_failure_whose_caller_hung_up_is_kept(sandbox):
    cluster = start(sandbox)
    (node,) = cluster.nodes
    host = typescript_host(cluster)
    gone = begin(node, "test/Slow/s/awaitPreemption")
    number = host.expect(r"request (\d+)")[1]
    gone.close()
    for _ in range(2):  # The second is behind the news of the hang-up in the log.
        assert result(call(node, "test/Echo/e/echo", [1])) == 1
    cluster.keel("requests", "kill", number, "--yes")
    assert [each["method"] for each in listed(cluster, "failed", "failures")] == ["awaitPreemption"]


def test_a_stopping_node_finishes_its_calls(sandbox):
    cluster = start(sandbox)
    (node,) = cluster.nodes
    host = typescript_host(cluster)
    gate = sandbox.directory / "gate"
    kept = ingress.connect(node)
    kept.request("POST", ECHO, "[1]")
    assert result(ingress.receive(kept)) == 1
    running = begin(node, "test/Slow/s/wait", [str(gate)])
    host.expect("waiting")

    node.process.signal(signal.SIGTERM)
    wait_for(lambda: "stopping" in node.process.errors, "the signal")
    kept.request("POST", ECHO, "[1]")
    assert error(finish(kept)) == (503, "unavailable")
    gate.touch()
    assert result(finish(running)) == [host.pid, 1]
    assert node.process.wait() == 0


BAD = [
    ("GET", "/", b"", {}, 404, "only calls actors"),
    ("GET", "/metrics", b"", {}, 404, "only calls actors"),
    ("POST", "/kar/v1/actor/Echo/e/call/echo", b"[]", {}, 404, "only calls actors"),
    ("POST", "/v1/test/Echo/echo", b"[]", {}, 404, "APP/TYPE/ID/METHOD"),
    ("POST", "/v1/test/Echo//echo", b"[]", {}, 404, "APP/TYPE/ID/METHOD"),
    ("POST", "/v1/test/Echo/a/b/echo", b"[]", {}, 404, "%2F"),
    ("GET", ECHO, b"", {}, 405, "POST"),
    ("OPTIONS", ECHO, b"", {}, 405, "POST"),
    ("DELETE", f"{ECHO}/{'0' * 32}", b"", {}, 405, "GET"),
    ("POST", f"{ECHO}?x=1", b"[]", {}, 400, "no query"),
    ("POST", "/v1/test/Echo/100%/echo", b"[]", {}, 400, "%25"),
    ("POST", "/v1/test/Echo/%ff/echo", b"[]", {}, 400, "UTF-8"),
    ("POST", "/v1/test/Echo/e/echo%00x", b"[]", {}, 400, "zero byte"),
    ("POST", "/v1/test/Echo/%2e%2e/echo", b"[]", {}, 400, "cannot be"),
    ("POST", "/v1/test/Echo%2Fx/e/echo", b"[]", {}, 400, "slash"),
    ("POST", f"/v1/test/Echo/{'i' * 8193}/echo", b"[]", {}, 400, "limit of 8192"),
    ("POST", ECHO, b"[1,", {}, 400, "JSON array"),
    ("POST", ECHO, b'{"a": 1}', {}, 400, "brackets"),
    ("POST", ECHO, b'["\xff"]', {}, 400, "UTF-8"),
    ("POST", ECHO, b"[" * 5000 + b"]" * 5000, {}, 400, "JSON array"),
    ("POST", ECHO, b"[]", {"Idempotency-Key": ""}, 400, "Idempotency-Key"),
    ("POST", ECHO, b"[]", {"Idempotency-Key": "a", "idempotency-key": "b"}, 400, "give one"),
    ("POST", ECHO, b"[]", {"Idempotency-Key": "k" * 1025}, 400, "1024"),
    ("POST", ECHO, b"[]", {"Prefer": "wait=soon"}, 400, "seconds"),
    ("POST", ECHO, b"[]", {"Prefer": "wait=3601"}, 400, "3600"),
    ("POST", ECHO, b"[]", {"Prefer": "wait=0"}, 400, "respond-async"),
    ("POST", ECHO, b"[]", {"Content-Encoding": "gzip"}, 415, "compression"),
    ("POST", ECHO, b"[]", {"Content-Length": "many"}, 400, "malformed HTTP"),
    ("POST", ECHO, b"", {"Content-Length": str(10**10)}, 413, "--payload-max"),
    ("POST", "/upload", b"", {"Content-Length": "60000"}, 404, "only calls actors"),
    ("POST", ECHO, b"[]", {"X": "x" * 70_000}, 431, "64 KiB"),
    ("POST", ECHO, b"[]", {"Origin": "https://site.example"}, 403, "web page"),
    ("POST", ECHO, b"[]", {"Origin": "null", "Authorization": "Bearer any"}, 403, "web page"),
    ("GET", f"{ECHO}/{'0' * 32}", b"", {"Sec-Fetch-Site": "cross-site"}, 403, "web page"),
    ("POST", ECHO, b"[]", {"Host": "site.example:7490"}, 421, "localhost"),
]


def test_bad_input_is_refused_with_its_cause_and_reaches_nothing(sandbox):
    cluster = start(sandbox, flags=["--payload-max", "64KiB"])
    for method, path, body, headers, status, cause in BAD:
        reply = request(cluster.nodes[0], method, path, body, headers)
        assert (reply.status, cause in reply.json["message"]) == (status, True), reply.text
    assert cluster.status()["epoch"] == 0


def test_an_open_ingress_stays_on_loopback(sandbox):
    done = sandbox.run(sandbox.keel, "serve", "--ingress", "0.0.0.0:0", check=False)
    assert (done.returncode, "beyond loopback" in done.stderr) == (2, True)


def test_a_crowd_is_refused_and_harms_nobody_else(sandbox):
    """The ingress has room for 512 calls here, and one application gets half of that."""
    cluster = start(sandbox, flags=["--memory", "64MiB"])
    (node,) = cluster.nodes
    host = typescript_host(cluster)
    cluster.client(sandbox.build / "docs/examples/counter")
    wait_for(lambda: call(node, "default/Counter/c/increment").status == 200, "the counter")
    gate = sandbox.directory / "gate"
    first = begin(node, "test/Slow/s/wait", [str(gate)], {"Prefer": "wait=600"})
    host.expect("waiting")

    crowd = [begin(node, "test/Slow/s/block", [0], {"Prefer": "wait=600"}) for _ in range(300)]
    wait_for(lambda: len(select.select([c.sock for c in crowd], [], [], 0)[0]) >= 45, "refusals")
    strangers = [begin(node, f"made-up-{n}/T/i/m", [], {"Prefer": "wait=1"}) for n in range(40)]
    assert result(call(node, "default/Counter/c/increment")) == 2

    gate.touch()
    assert result(finish(first)) == [host.pid, 1]
    statuses = [finish(each).status for each in crowd]
    assert set(statuses) == {200, 429}
    assert 250 <= statuses.count(200) < 256
    assert {finish(each).status for each in strangers} <= {503, 504}
    wait_for(lambda: "made-up" not in cluster.keel("members", "list").stdout, "them to leave")


def test_a_full_cluster_refuses_and_keeps_what_it_accepted(sandbox):
    cluster = start(sandbox, flags=["--memory", "8MiB"])
    (node,) = cluster.nodes
    replies = (call(node, f"test/T/{n:08000}/{'m' * 16000}", [], ASYNC) for n in range(1000))
    first = next(replies)
    assert error(next(each for each in replies if each.status != 202)) == (503, "overloaded")
    assert request(node, "GET", first.json["location"], headers={"Prefer": "wait=0"}).status == 202


def test_stalled_uploads_leave_room_for_small_calls(sandbox):
    """HTTP's buffers have 8 MiB here, and a body at most 1 MiB."""
    cluster = start(sandbox, flags=["--memory", "64MiB"])
    (node,) = cluster.nodes
    cluster.client(sandbox.build / "docs/examples/counter")
    wait_for(lambda: call(node, "default/Counter/c/increment").status == 200, "the counter")
    uploads = []

    def stall(size):
        uploads.append(ingress.connect(node))
        uploads[-1].request("POST", ECHO, b" " * size, {"Content-Length": str(size + 1)})

    def fill_with(size):
        """Uploads that the node reads together may all be refused, so no count is sure to do."""
        first = len(uploads)

        def is_one_refused():
            stall(size)
            return select.select([each.sock for each in uploads[first:]], [], [], 0)[0]

        wait_for(is_one_refused, f"no room for {size} bytes")

    def large_call():
        for size in 1_000_000, 100_000, 10_000:
            fill_with(size)
        return call(node, "absent/T/i/m", ["x" * 500_000], {"Prefer": "wait=1"})

    eventually(large_call, (503, "overloaded"))
    for _ in range(10):
        stall(4000)
    assert result(call(node, "default/Counter/c/increment")) == 2
    for each in uploads:
        each.close()


@pytest.mark.parametrize("version", ["--http2", "--http2-prior-knowledge"])
def test_http2_in_the_clear(sandbox, version):
    cluster = start(sandbox)
    cluster.client(sandbox.build / "docs/examples/counter")
    url = f"http://{cluster.nodes[0].ingress}/v1/default/Counter/c/increment"

    def curl(body):
        return sandbox.run("curl", "-s", version, "-w", "%{http_version}", "-d", body, url).stdout

    assert wait_for(lambda: "no-host" not in (text := curl("[]")) and text, "the host") == "1\n2"
    assert curl("[").startswith('{"error":"malformed"')


def test_the_readmes_curl_line_on_two_development_clusters(sandbox):
    env = {"TMPDIR": str(sandbox.directory)}
    (line,) = re.findall(r"^curl .*", (ROOT / "README.md").read_text(), re.M)
    devs = [
        sandbox.start(sandbox.keel, "dev", "--port", free_port(2), "--nodes", nodes, env=env)
        for nodes in (1, 2)
    ]
    for dev in devs:
        cluster = dev.expect(r"KEEL_CLUSTER=(\S+)\n")[1]
        sandbox.start(sandbox.build / "docs/examples/counter", env={"KEEL_CLUSTER": cluster})
        console = dev.expect(r"The console is at (\S+)")[1]
        assert "<html" in sandbox.run("curl", "-fsS", console).stdout
        address = dev.expect(r"The ingress is at http://(\S+)/v1/")[1]
        assert "127.0.0.1:7490" in line
        words = line.partition("#")[0].replace("127.0.0.1:7490", address).split()
        assert wait_for(lambda words=words: sandbox.run(*words).stdout == "1\n", "the first call")


def test_a_development_cluster_names_a_port_that_is_taken(sandbox):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ["--port", free_port(), "--nodes", 1, "--ingress", taken.getsockname()[1]]
        done = sandbox.run(sandbox.keel, "dev", *flags, check=False)
    assert (done.returncode, "--ingress moves it" in done.stderr) == (1, True)
