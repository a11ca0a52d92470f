"""State, reminders, topics and the system's routes, down to statuses and content types."""

import json
import socket
from datetime import datetime

from harness import wait_for
from sidecar.rig import JSON, TEXT, Application

STATE = "actor/Unhosted/1/state"
ACCEPT_JSON = {"Accept": JSON}


def test_routing(app):
    sidecar = app.run()
    assert sidecar.request("GET", "system/health").parts == (200, TEXT, b"OK")
    for path in "nothing", "/", "actor/T//state", "debug/register", "actor/T/a%2Fb/state":
        assert sidecar.request("GET", path).parts[:2] == (404, TEXT)
    for method, status in ("PATCH", 405), ("OPTIONS", 200):
        reply = sidecar.request(method, STATE)
        assert (reply.status, reply.headers["Allow"]) == (status, "DELETE, GET, OPTIONS, POST")
    for method, path, status, location in [
        ("GET", f"{STATE}/?a=b", 301, f"{STATE}?a=b"),
        ("DELETE", f"{STATE}/k/", 307, f"{STATE}/k"),
        ("POST", "service/s/call", 307, "service/s/call/"),
    ]:
        reply = sidecar.request(method, path)
        assert (reply.status, reply.headers["Location"]) == (status, f"/kar/v1/{location}")


def test_entries(single, store):
    ask = Application(single, env=store).run().request
    for path in f"{STATE}/k", f"{STATE}/k/sub":
        assert ask("GET", path).status == ask("GET", f"{path}?nilOnAbsent=1").status == 404
        assert ask("HEAD", f"{path}?nilOnAbsent=true").status == 404
        assert ask("GET", f"{path}?nilOnAbsent=true").parts == (200, None, b"")
        created = ask("PUT", path, b"first")
        assert (*created.parts, created.headers["Location"]) == (201, None, b"", f"/kar/v1/{path}")
        assert ask("PUT", path, b"\xff\0 not JSON").parts == (204, None, b"")
        assert ask("GET", path).parts == (200, JSON, b"\xff\0 not JSON")
        assert ask("HEAD", path).status == 200
    for path in f"{STATE}/k", f"{STATE}/k/sub":
        assert [ask("DELETE", path).parts for _ in "10"] == [(200, TEXT, b"1"), (200, TEXT, b"0")]


def test_submaps_and_the_whole_state(single, store):
    ask = Application(single, env=store).run().request

    def submap(name, operation):
        reply = ask("POST", f"{STATE}/{name}", {"OP": operation})
        assert reply.type == JSON
        return reply.json

    assert [submap("m", each) for each in ("get", "keys", "size", "clear")] == [{}, [], 0, 0]
    update = b"""{"Updates": {"m": 1, "m_x": null, "big": 12345678901234567890, "\\u00e9/<": 2},
        "submapupdates": {"m": {"a": [1.0], "b_c": 2}, "m_": {"z": 3}}}"""
    assert ask("POST", STATE, update).parts == (200, JSON, b'{"removed":0,"added":7}')
    assert ask("GET", f"{STATE}/m").json == 1
    assert submap("m", "get") == {"a": [1.0], "b_c": 2}
    assert [submap("m", each) for each in ("keys", "size")] == [["a", "b_c"], 2]
    ask("PUT", f"{STATE}/raw", b"not JSON")
    assert ask("GET", STATE).body.decode() == (
        '{"big":12345678901234567890,"m":{"a":[1.0],"b_c":2},"m_":{"z":3},"m_x":null,'
        '"raw":null,"\u00e9/<":2}'
    )

    update = {
        "updates": {"m": 5, "big": 6},
        "removals": ["m", "no"],
        "submapremovals": {"m": ["a"]},
    }
    assert ask("POST", STATE, update).json == {"removed": 2, "added": 1}
    assert ask("POST", STATE, {}).json == {"removed": 0, "added": 0}
    ask("PUT", f"{STATE}/m/empty", b"")
    assert submap("m", "get") == {"b_c": 2}
    ask("PUT", f"{STATE}/m/raw", b"not JSON")
    assert ask("POST", f"{STATE}/m", {"op": "get"}).status == 500
    assert submap("m", "clear") == 3
    assert submap("m_", "size") == 1
    assert [ask("DELETE", STATE).body for _ in "10"] == [b"1", b"0"]

    many = {f"{number:05}": "v" * 50 for number in range(10_000)}
    assert ask("POST", STATE, {"submapupdates": {"many": many}}).json["added"] == len(many)
    assert ask("GET", STATE).json == {"many": many}
    assert submap("many", "keys") == list(many)


def test_n8_bad_input_gets_a_4xx_with_the_cause(app):
    sidecar = app.run()
    reminder, subscription = "actor/T/1/reminders/r", "actor/T/1/events/e"
    long_name = "n" * 40_000
    for method, path, body, status, cause in [
        ("POST", STATE, b"", 400, "ends too soon"),
        ("POST", STATE, b'{"updates":{"k":01}}', 400, "at byte 17"),
        ("POST", STATE, b'{"updates":{"k":' + b"[" * 1_000_000, 400, "nested deeper"),
        ("POST", STATE, [], 400, "object"),
        ("POST", STATE, {"updates": {"k": 1}, "removals": [1]}, 400, "expected"),
        ("POST", STATE, {"submapupdates": {"m": []}}, 400, "expected"),
        ("POST", STATE, {"updates": {long_name: 1}}, 400, "key"),
        ("POST", STATE, {"submapremovals": {"m" * 30_000: ["k"] * 3000}}, 413, "--payload-max"),
        ("POST", f"{STATE}/m", {"op": "sort"}, 400, '"op" must be'),
        (
            "PUT",
            f"{STATE}/k",
            b"x" * (64 * 2**20 + 1),
            413,
            "67108864 bytes, which is the nodes' --payload-max",
        ),
        ("GET", f"{STATE}/{long_name}", None, 400, "too long"),
        ("GET", f"{STATE}/{long_name * 2}", None, 431, "64 KiB"),
        ("POST", f"actor/{long_name}/1/call/m", [], 400, "4096"),
        ("PUT", reminder, {"path": "/m", "period": 5}, 400, '"period" must be a string'),
        ("PUT", reminder, {"path": "/m", "period": "5"}, 400, "not a duration"),
        ("PUT", reminder, {"path": "/m", "targetTime": "2030-02-30T00:00:00Z"}, 400, "targetTime"),
        ("PUT", reminder, {"path": "/m", "targetTime": "2030-01-01T00:00:00"}, 400, "targetTime"),
        ("PUT", subscription, {"path": "/m", "topic": "t", "offsetOldest": True}, 400, "string"),
        ("PUT", "event/t", b"{", 400, "malformed JSON"),
        ("PUT", "event/t", {"numPartitions": 1e9}, 400, "numPartitions"),
        ("POST", STATE, {"updates": {"k": 1}, "update": {}}, 400, '"update", but may have only'),
        ("POST", STATE, b'{"updates":{"k":1},"Updates":{}}', 400, '"updates" twice'),
        ("POST", f"{STATE}/m", {"op": "clear", "keys": ["k"]}, 400, '"keys"'),
        ("PUT", f"{STATE}/k?ttl=5", 1, 400, "'ttl'"),
        ("POST", "actor/T/1/call/m?sesion=x", [], 400, "only session"),
        ("PUT", reminder, {"path": "/m", "period": "-1s"}, 400, "negative"),
        ("PUT", reminder, {"path": "/m", "deadline": "2030-01-01T00:00:00Z"}, 400, "deadline"),
        ("PUT", reminder, {"path": "/m", "id": "other"}, 400, "differs"),
        ("PUT", reminder, {"period": "1s"}, 400, "must name the method"),
        ("PUT", subscription, {"topic": "t"}, 400, "must name the method"),
        ("PUT", subscription, {"path": "/m", "topic": "t", "offsetOldest": "yes"}, 400, "false"),
        ("PUT", subscription, {"path": "/m", "topic": "t", "Group": "g"}, 400, '"Group"'),
        ("PUT", "event/t", {"partitions": 3}, 400, '"partitions"'),
        ("PUT", "event/t", {"replicationFactor": "many"}, 400, "replicationFactor"),
        ("GET", "system/information/other", None, 400, "sidecars"),
    ]:
        reply = sidecar.request(method, path, body)
        assert (reply.status, reply.type) == (status, TEXT), (path[:50], reply.body)
        assert cause in reply.body.decode()
    assert sidecar.request("GET", STATE).json == {}


def test_a_header_that_would_be_dropped_is_refused(app):
    sidecar, entry = app.run(), f"{STATE}/k"
    for method, path, headers, cause in [
        ("PUT", entry, {"Idempotency-Key": "k"}, "works only on"),
        ("DELETE", "actor/T/1", {"Idempotency-Key": "k"}, "works only on"),
        ("POST", "actor/T/1/call/m", {"Idempotency-Key": ""}, "not empty"),
        ("POST", "service/s/call/m", {"Idempotency-Key": "a", "idempotency-key": "b"}, "give one"),
        ("POST", "actor/T/1/call/m", {"Pragma": "async", "pragma": "promise"}, "both"),
        ("PUT", entry, {"Pragma": "promise"}, "only a call"),
        ("PUT", entry, {"If-None-Match": "*"}, "If-None-Match"),
        ("PUT", entry, {"Content-Encoding": "gzip"}, "Content-Encoding"),
    ]:
        reply = sidecar.request(method, path, [], headers)
        assert reply.status == 400, headers
        assert cause in reply.body.decode()
    assert sidecar.request("GET", STATE).json == {}


def test_publishing_takes_a_partition_key_and_an_idempotency_key(host, mock):
    host.request("PUT", "event/t", {"numPartitions": 8})
    host.request("PUT", "actor/T/1/events/e", {"path": "/got", "topic": "t"})
    for number in 1, 2, 1, 3, 2, *range(4, 20):
        headers = {"Idempotency-Key": f"event {number}"}
        assert host.post("event/t/publish?key=a%20b", number, headers).status == 200
    assert [json.loads(each.body) for each in mock.await_seen("got", 19)] == [
        [number] for number in range(1, 20)
    ]


def test_a_client_may_close_its_half(app):
    with socket.create_connection(("127.0.0.1", app.run().port)) as connection:
        connection.sendall(f"GET /kar/v1/{STATE} HTTP/1.1\r\n\r\n".encode())
        connection.shutdown(socket.SHUT_WR)
        assert connection.makefile("rb").read().endswith(b"\r\n\r\n{}")


def test_reminders(app):
    sidecar = app.run()
    ask, every = sidecar.request, "actor/T_x/a_b/reminders"
    one = f"{every}/r_1"
    assert ask("GET", one).parts[::2] == ask("DELETE", one).parts[::2] == (404, b"")
    assert ask("GET", f"{one}?nilOnAbsent=true").parts == (200, JSON, b"null")
    assert ask("DELETE", f"{one}?nilOnAbsent=true").parts == (200, "text/plain", b"0")
    assert ask("GET", every).parts == (200, JSON, b"[]")

    body = {"path": "/m", "targetTime": "2099-01-02T03:04:05.100-07:00", "period": "5s5000ms"}
    assert ask("PUT", one, {**body, "data": ["x"]}).parts == (204, "text/plain", b"")
    listed = {"Actor": {"Type": "T_x", "ID": "a_b"}, "id": "r_1", "path": "/m"}
    assert ask("GET", one).json == {
        **listed,
        "targetTime": "2099-01-02T03:04:05.1-07:00",
        "period": 10**10,
        "encodedData": '["x"]',
    }
    body = {"PATH": "/m", "targetTime": "9999-01-01T00:00:00+00:00", "period": "0s", "data": None}
    assert ask("PUT", one, body).parts == (200, "text/plain", b"OK")
    assert ask("GET", every).json == [{**listed, "targetTime": "9999-01-01T00:00:00Z"}]
    for name in "23":
        ask("PUT", f"{every}/{name}", body)
    assert sidecar.reminders_gauge() == 3
    assert [ask("DELETE", path).body for path in (one, every, every)] == [b"1", b"2", b"0"]


def test_reminders_fire(host, mock):
    every = "actor/T/1/reminders"
    host.request("PUT", f"{every}/now", {"path": "/now", "data": {"a": 1}})
    host.request("PUT", f"{every}/old", {"path": "/old", "targetTime": "0001-01-01T00:00:00Z"})
    assert mock.await_seen("now")[0].body == b'{"a": 1}'
    assert mock.await_seen("old")[0].body == b""
    assert host.request("GET", every).json == []

    first = "2001-01-01T00:00:00Z"
    host.request("PUT", f"{every}/p", {"path": "/tick", "targetTime": first, "period": "20ms"})
    mock.await_seen("tick", 3)
    assert datetime.fromisoformat(host.request("GET", f"{every}/p").json["targetTime"]).year > 2001


def test_topics_and_subscriptions(host, mock):
    ask, every = host.request, "actor/T/1/events"
    assert ask("POST", "event/t/publish", b"1").parts[:2] == (400, TEXT)
    created = ask("PUT", "event/t")
    assert (*created.parts, created.headers["Location"]) == (201, None, b"", "/kar/v1/event/t")
    assert ask("PUT", "event/t", {}).parts == (200, TEXT, b"Already existed")
    settings = {"numPartitions": 3, "replicationFactor": 1, "configEntries": {"retention.ms": "5"}}
    assert ask("PUT", "event/wide", settings).status == 201
    assert ask("PUT", "event/wide", settings).status == ask("PUT", "event/wide").status == 200
    for other in {"numPartitions": 4}, {"configEntries": {"retention.ms": "6"}}:
        assert ask("PUT", "event/wide", other).status == 409
    assert ask("POST", "event/t/publish", b'"early"').parts == (200, TEXT, b"OK")

    body = {"path": "/raw", "topic": "t", "contentType": None}
    assert ask("PUT", f"{every}/a", body).parts == (204, "text/plain", b"")
    assert ask("PUT", f"{every}/a", body).parts == (200, "text/plain", b"OK")
    body = {
        "path": "/text",
        "topic": "t",
        "contentType": "x/y",
        "group": "g",
        "offsetOldest": "true",
    }
    ask("PUT", f"{every}/b", body)
    common = {"actor": {"Type": "T", "ID": "1"}, "topic": "t"}
    assert ask("GET", every).json == [
        {**common, "id": "a", "path": "/raw", "group": "", "oldestoffset": False},
        {
            **common,
            "id": "b",
            "path": "/text",
            "group": "g",
            "oldestoffset": True,
            "contenttype": "x/y",
        },
    ]

    ask("POST", "event/t/publish", b'{"n": 1}')
    assert [each.body for each in mock.await_seen("raw")] == [b'[{"n": 1}]']
    assert [json.loads(each.body) for each in mock.await_seen("text", 2)] == [
        ['"early"'],
        ['{"n": 1}'],
    ]
    assert [ask("DELETE", path).body for path in (f"{every}/a", every)] == [b"1", b"1"]
    assert ask("GET", f"{every}/a").status == ask("DELETE", f"{every}/a").status == 404
    assert [ask("DELETE", "event/t").parts for _ in "12"] == [(200, TEXT, b"OK")] * 2


def test_information_and_metrics(app, host, mock):
    client = app.run()
    for name in "b", "a", "%22%0A":
        client.call(f"T/{name}", "m")
    client.post("service/s/call/a%22b")

    def information(sidecar, topic, headers=None):
        return sidecar.request("GET", f"system/information/{topic}", headers=headers)

    name = information(host, "id", ACCEPT_JSON).json["id"]
    assert information(host, "id").parts == (200, "text/plain", f"{name}\n".encode())
    members = information(client, "Sidecars", ACCEPT_JSON).json
    assert len(members) == 2
    assert members[name] == {"port": host.port, "actors": ["T"], "services": ["s"]}
    assert f"\n{name}:{host.port} : [T] : [s]\n" in information(client, "sidecars").body.decode()

    listed = json.dumps({"T": ['"\n', "a", "b"]}, indent=2).encode()
    assert information(client, "actors", ACCEPT_JSON).parts == (200, JSON, listed)
    assert information(host, "sidecar_actors", ACCEPT_JSON).body == listed
    assert information(client, "sidecar_actors", ACCEPT_JSON).json == {}
    assert information(client, "actors").body == b'T: [\n    "\\x0a\n    a\n    b\n]\n'

    metrics = host.request("GET", "/metrics").body.decode()
    histogram = "kar_user_code_invocation_durations_histogram_seconds"
    assert f'{histogram}_bucket{{path="T:/m",le="+Inf"}} 3\n' in metrics
    assert f'{histogram}_bucket{{path="T:activate",le="5.12"}}' in metrics
    assert f'{histogram}_count{{path="s:/a\\"b"}} 1\n' in metrics
    client.process.stop()
    wait_for(lambda: len(information(host, "sidecars", ACCEPT_JSON).json) == 1, "it to leave")
