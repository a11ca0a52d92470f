"""Calls, tells and promises, and the callbacks that they become."""

import json
import re
import threading

import pytest

from harness import free_port, wait_for
from sidecar.rig import JSON, KAR_JSON, PROMISE, TELL, TEXT, Mock, result, tail_call


def test_a_call_activates_and_invokes(host, mock):
    reply = host.post("actor/T/a%20b%3F%23%25+%FF/call/m", b"[1, 2.50]", {"X-Mine": "1"})
    assert reply.parts == (200, KAR_JSON, b'{"value":[1, 2.50]}')

    name = "T/a%20b%3F%23%25+%FF"
    activation, invocation = (each for each in mock.callbacks if each.method != "HEAD")
    assert (activation.method, activation.path) == ("GET", name)
    assert (invocation.method, invocation.path) == ("POST", f"{name}/m")
    assert re.fullmatch(r"flow-\w+:req-\w+", invocation.session)
    assert activation.session == invocation.session
    assert invocation.headers["Content-Type"] == KAR_JSON
    assert "X-Mine" not in invocation.headers
    assert mock.await_seen("T")[0].method == "HEAD"
    for callback in mock.callbacks:
        assert int(callback.headers["Keel-Fencing-Token"]) > 0
        assert callback.headers["Keel-Attempt"] == "1"


def test_replies_are_relayed_byte_for_byte(host, mock):
    replies = [
        (200, KAR_JSON + "; charset=utf-8", b' { "x":1, "value" : 12345678901234567890.0 } '),
        (200, KAR_JSON, b'{"error":true,"message":"m\\n","stack":"s"}'),
        (200, KAR_JSON, b'{"error":true,"message":"m","stack":"' + b"s" * 200_000 + b'"}'),
        (200, KAR_JSON, b'{"tailCall":true,"value":{}}'),
        (200, KAR_JSON, b'{"value":{"tailCall":true}}'),
        (200, KAR_JSON, b"[" * 100_000),
        (200, "image/png", bytes(range(256))),
        (200, "", b""),
        (404, "text/html", b"<p>no</p>"),
        (503, TEXT, b"busy"),
    ]
    for reply in replies:
        mock.functions["m"] = lambda _, reply=reply: reply
        assert host.post("actor/T/1/call/m").parts == reply
    assert len(mock.seen("m")) == len(replies)

    mock.functions["m"] = lambda _: (204, TEXT, b"")
    assert host.post("actor/T/1/call/m").parts == (204, None, b"")


def test_a_nonsensical_reply_fails_that_call_alone(host, mock):
    for reply in [
        b"nonsense\r\n\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: 999999999999\r\n\r\n",
        tail_call(actorType=7, actorId="1", path="/m", payload="[]"),
        tail_call(actorType="T", path="/m", payload="[]"),
        tail_call(actorType="T", actorId="1", path=[], payload="[]"),
        tail_call(serviceName="s", path="/m", method="NOT A METHOD"),
        tail_call(actorType="", actorId="1", path="/m", payload="[]"),
        tail_call(actorType="T", actorId="x" * 100_000, path="/m", payload="[]"),
    ]:
        mock.functions["bad"] = lambda _, reply=reply: reply
        assert host.post("actor/T/1/call/bad").parts[:2] == (500, TEXT), reply
        assert host.call("T/1", "good", 1) == [1]


def test_a_failed_activation_is_the_result_and_is_tried_again(host, mock):
    mock.functions["x"] = lambda _: (400, TEXT, b"cannot")
    assert host.post("actor/T/x/call/m").parts == (400, TEXT, b"cannot")
    del mock.functions["x"]
    assert host.call("T/x", "m") == []
    assert len(mock.seen("x")) == 2


def test_a7_a_call_may_reenter_an_activation(host, mock):
    @mock.on
    def x(callback):
        if len(mock.seen("x")) == 1:
            host.post(f"actor/T/x/call/inner?session={callback.session}")
        return 200, None, b""

    host.call("T/x", "outer")
    names = [each.name for each in mock.callbacks if each.method != "HEAD"]
    assert names == ["x", "x", "inner", "outer"]


def test_tells_and_promises(host, mock):
    assert host.post("actor/T/1/call/m", [1], {"Pragma": "ASYNC"}).parts == (202, TEXT, b"OK")
    assert host.post("actor/T/1/call/m", [2], {"Pragma": "async, x"}).status == 200
    assert [each.body for each in mock.seen("m")] == [b"[1]", b"[2]"]

    for path in "actor/T/1/call/m", "service/s/call/m":
        promise = host.post(path, [3], PROMISE)
        assert promise.parts[:2] == (202, TEXT)
        assert re.fullmatch(rb"req-[-0-9a-f]{36}", promise.body)
        assert host.post("await", promise.body).parts == (200, KAR_JSON, b'{"value":[3]}')
        assert host.post("await", promise.body).status == 500


def test_an_idempotency_key_runs_a_request_once(app, host, mock):
    first = host.post("actor/T/1/call/m", [1], {"Idempotency-Key": "k"})
    again = app.run().post("actor/T/1/call/m", [2], {"Idempotency-Key": "k"})
    assert first.parts == again.parts == (200, KAR_JSON, b'{"value":[1]}')
    for _ in range(2):
        assert host.post("actor/T/1/call/m", [3], {"Idempotency-Key": "t", **TELL}).status == 202
    host.call("T/1", "after")
    assert [each.body for each in mock.seen("m")] == [b"[1]", b"[3]"]


def test_a_service_is_proxied(host, mock):
    mock.functions["c%20d"] = lambda callback: (207, "a/b", callback.body[::-1])
    headers = {"X-Mine": "1", "Pragma": "other", "Keel-Attempt": "9", "Content-Type": "x/y"}
    for method in "GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS":
        reply = host.request(method, "service/s/call/a/b%2Fc%20d?x=%26&y", b"\xff\0", headers)
        assert reply.parts == (207, "a/b", b"\0\xff")
        got = mock.seen("c%20d")[-1]
        assert (got.method, got.target) == (method, "/a/b/c%20d?x=%26&y")
        assert [got.headers.get_all(name) for name in headers] == [["1"], ["other"], ["1"], ["x/y"]]

    mock.functions["head"] = lambda _: (200, JSON, b"has a length")
    assert host.request("HEAD", "service/s/call/head").parts == (200, JSON, b"")
    assert len(mock.seen("head")) == 1
    assert host.request("GET", "service/s/call/").parts == (200, "", b"")
    host.request("GET", "service/s/call/q%3Fa=b?c=d")
    assert mock.seen("q")[0].target == "/q?a=b&c=d"


def test_redirects_within_the_application_are_followed(host, mock):
    def redirect(status, location):
        head = f"HTTP/1.1 {status} X\r\nLocation: {location}\r\nConnection: close\r\n\r\n"
        mock.functions["from"] = lambda _: head.encode()
        return host.post("service/s/call/in/from", [1])

    assert redirect(307, f"http://127.0.0.1:{mock.port}/to").json == {"value": [1]}
    assert redirect(302, "to?x=1").status == 200
    assert [(each.method, each.target) for each in mock.seen("to")] == [
        ("POST", "/to"),
        ("GET", "/in/to?x=1"),
    ]
    assert redirect(302, f"http://127.0.0.1:{free_port()}/to").status == 302
    assert redirect(307, "/from").status == 500


def test_tail_calls(host, mock):
    def go(**value):
        mock.functions["go"] = lambda _: tail_call(**value)
        return host.post("actor/T/1/call/go").parts

    assert go(actorType="T", actorId=1, path="/next", payload='["\u00e9"]')[2] == (
        '{"value":["\u00e9"]}'.encode()
    )
    assert mock.seen("next")[0].session == mock.seen("go")[0].session

    to_service = {"serviceName": "s", "actorType": "T", "path": "/serve", "payload": {"a": 1}}
    mock.functions["serve"] = lambda callback: (200, TEXT, callback.body)
    assert go(**to_service, method="POST") == (200, KAR_JSON, b'{"value":{"a": 1}}')
    assert mock.seen("serve")[0].headers["Content-Type"] == JSON
    mock.functions["serve"] = lambda callback: (200, TEXT, callback.method.encode())
    assert go(**to_service, method="PUT") == (200, KAR_JSON, b'{"value":"PUT"}')
    assert go(**to_service) == (200, TEXT, b"GET")
    mock.functions["serve"] = lambda _: (201, TEXT, b"made")
    assert go(**to_service, method="POST") == (201, TEXT, b"made")


@pytest.mark.parametrize(
    ("release", "order"),
    [("true", ["queued", "next"]), (True, ["queued", "next"]), ("false", ["next", "queued"])],
)
def test_a6_only_true_releases_the_lock(host, mock, release, order):
    @mock.on
    def first(_):
        host.tell("T/1", "queued")
        return tail_call(
            actorType="T", actorId="1", path="/next", payload="[]", releaseLock=release
        )

    host.call("T/1", "first")
    mock.await_seen("queued")
    assert [each.name for each in mock.callbacks if each.name in order] == order


def test_a7_a9_sessions(app, mock):
    host = app.run("-actors", "T", "-actor_busy_timeout", "150ms", port=mock.port)

    def status(session):
        return host.post(f"actor/T/1/call/inner?session={session}").status

    @mock.on
    def outer(callback):
        statuses = [status(callback.session)]
        ended = mock.seen("inner")[0].session
        earlier = mock.seen("earlier")[0].session
        sessions = ended, callback.session.replace(":", "%3A"), earlier, "undefined", "None"
        return result(statuses + [status(session) for session in sessions])

    host.call("T/1", "earlier")
    assert host.call("T/1", "outer") == [200, 200, 200, 500, 500, 500]


def test_a8_nesting_is_deeper_than_any_pool(host, mock):
    @mock.on
    def down(callback):
        (depth,) = json.loads(callback.body)
        path = f"actor/T/{depth % 3}/call/down?session={callback.session}"
        return result(host.post(path, [depth - 1]).json["value"] + 1 if depth else 0)

    assert host.call("T/0", "down", 150) == 150


def test_a8_a_burst_outnumbers_the_applications_backlog(app, mock):
    client = app.run()
    for number in range(200):
        client.tell(f"T/{number}", "block")
    mock.socket.listen(10)
    app.run("-actors", "T", port=mock.port)
    mock.await_seen("block", 200)


def test_timeouts_withdraw_calls_and_spare_tells(app, mock):
    client = app.run("-missing_component_timeout", "100ms")
    client.tell("T/1", "parked")
    assert client.post("actor/T/1/call/withdrawn").parts[:2] == (408, TEXT)
    assert client.post("service/s/call/withdrawn").status == 408

    # On an actor of its own: behind the parked tell, this call could time out too.
    host = app.run("-actors", "T", "-actor_busy_timeout", "100ms", port=mock.port)
    blocked = host.promise("T/2", "block")
    host.tell("T/2", "queued")
    mock.await_seen("block")
    busy = host.post("actor/T/2/call/withdrawn")
    assert busy.status == 500
    assert b"deadlock" in busy.body
    mock.gate.set()
    assert blocked().status == 200
    assert mock.await_seen("queued")
    assert mock.await_seen("parked")
    assert not mock.seen("withdrawn")


def test_a9_a_408_keeps_the_lock(app, mock):
    host = app.run("-actors", "T", "-service", "s", "-request_retry_limit", "1s", port=mock.port)
    slow_service = host.post("service/s/call/block", [], PROMISE)
    assert host.post("actor/T/1/call/block").parts[:2] == (408, TEXT)
    assert host.post("await", slow_service.body).status == 408
    host.tell("T/1", "queued")
    host.tell("T/2", "elsewhere")
    mock.await_seen("elsewhere")
    assert not mock.seen("queued")
    mock.gate.set()
    mock.await_seen("queued")


def test_an_unreachable_application_fails_calls_and_keeps_tells(app):
    port = free_port()
    host = app.run("-actors", "T", "-missing_component_timeout", "200ms", port=port)
    host.tell("T/1", "kept")
    assert host.post("actor/T/2/call/m").status == 408
    mock = Mock(port)
    try:
        mock.await_seen("kept")
    finally:
        mock.close()


def test_a_callback_is_sent_again_once_its_reply_had_begun(host, mock):
    cut = b"HTTP/1.1 200 OK\r\nContent-Length: 50\r\n\r\n{"
    mock.functions["m"] = lambda _: cut if len(mock.seen("m")) == 1 else result("whole")
    mock.functions["v"] = lambda _: b"" if len(mock.seen("v")) == 1 else result("served")
    served = host.post("service/s/call/v", [], PROMISE)
    assert host.call("T/1", "m") == "whole"
    assert host.post("await", served.body).json == {"value": "served"}


def test_a_lost_callback_ends_the_host_and_is_retried_elsewhere(app, mock):
    mock.functions["m"] = lambda callback: (
        b"" if callback.headers["Keel-Attempt"] == "1" else result("retried")
    )
    host = app.run("-actors", "T", command=("sleep", "600"), port=mock.port)
    answer = app.run().promise("T/1", "m")
    assert host.process.wait() == 1
    assert "broke during T:/m" in host.process.errors

    app.run("-actors", "T", port=mock.port)
    assert answer().json == {"value": "retried"}
    first, second = mock.seen("m")
    assert first.session == second.session
    assert int(first.headers["Keel-Fencing-Token"]) < int(second.headers["Keel-Fencing-Token"])


@pytest.mark.parametrize(("flags", "runs"), [((), 1), (("-cancel",), 0)])
def test_the_call_of_a_dead_caller(app, mock, flags, runs):
    host = app.run("-actors", "T", *flags, port=mock.port)
    host.tell("T/1", "block")
    caller = app.run()
    caller.promise("T/1", "orphan")
    caller.tell("T/1", "last")
    caller.process.kill()
    wait_for(
        lambda: len(host.request("GET", "system/information/sidecars").body.split(b"node-")) == 2,
        "eviction",
    )
    mock.gate.set()
    mock.await_seen("last")
    assert len(mock.seen("orphan")) == runs


def test_idle_collection_and_delete(app, mock):
    deactivated = threading.Semaphore(0)

    @mock.on
    def x(callback):
        if callback.method == "DELETE":
            deactivated.release()
        return 500 if callback.method == "DELETE" else 201, None, b""

    host = app.run("-actors", "T", "-actor_collector_interval", "50ms", port=mock.port)
    host.request("PUT", "actor/T/x/state/k", 1)
    host.call("T/x", "m")
    assert deactivated.acquire(timeout=60)
    assert host.request("GET", "actor/T/x/state/k").json == 1
    assert host.request("DELETE", "actor/T/x").parts == (202, TEXT, b"OK")
    host.call("T/x", "m")
    assert host.request("GET", "actor/T/x/state").json == {}
    assert [each.method for each in mock.seen("x")][:3] == ["GET", "DELETE", "GET"]
    assert "?" not in mock.seen("x")[1].target
