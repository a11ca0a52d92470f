"""W3C trace context, and the spans that OpenTelemetry's own SDKs record."""

import json
import sys
from pathlib import Path

import pytest
from confluent_kafka import Consumer, Producer, TopicPartition

from harness import ingress, wait_for
from harness.kafka import KafkaCluster
from harness.node_sdk import node_environment
from harness.python import python_environment
from harness.waiting import PATIENCE_S
from sidecar.rig import Application, Mock, result
from stage import Stage

PROGRAMS = Path(__file__).parent / "traces"
TRACE, SPAN = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
PARENT = f"00-{TRACE}-{SPAN}-01"
HEADERS = {"traceparent": PARENT, "tracestate": "shop=a1"}


class Shop:
    def __init__(self, sandbox):
        self.sandbox = sandbox
        self.cluster = ingress.with_ingress(KafkaCluster(sandbox, 1)).start()
        self.node = self.cluster.nodes[0]
        self.env = self.cluster.env | {"KEEL_APP": "test"}
        self.mock = Mock()
        self.sidecar = Application(self.cluster).run("-actors", "Kar", port=self.mock.port)
        self.printers = []

    def front(self, **env):
        env |= self.env | node_environment(self.sandbox)
        self.printers.append(self.sandbox.start("node", PROGRAMS / "front.js", env=env))
        self.printers[-1].expect("serving")

    def stock(self, *statement):
        env = self.env | python_environment(self.sandbox.build)
        command = sys.executable, PROGRAMS / "stock.py", *statement
        self.printers.append(self.sandbox.start(*command, env=env))

    def spans(self, count):
        def printed():
            lines = [line for each in self.printers for line in each.output.split("\n")[:-1]]
            spans = [json.loads(line) for line in lines if line.startswith("{")]
            return spans if len(spans) >= count else None

        return wait_for(printed, f"{count} spans")

    def tree(self, count):
        """Each span, after all its ancestors."""
        spans = {span["id"]: span for span in self.spans(count)}

        def path(span):
            own = f"{span['kind'][:4]} {span['name']}" + "!" * span["failed"]
            if span["parent"] in spans:
                return f"{path(spans[span['parent']])} > {own}"
            return own if span["parent"] == SPAN else f"root {own}"

        return sorted(path(span) for span in spans.values())


@pytest.fixture
def shop(sandbox):
    shop = Shop(sandbox)
    yield shop
    shop.mock.close()


def context_of(callback):
    return {name: callback.headers[name] for name in HEADERS}


def test_one_trace_from_the_ingress_through_every_kind_of_request(shop):
    shop.front(TRACED="1")
    shop.stock()
    assert ingress.call(shop.node, "test/Front/f/order", headers=HEADERS).status == 200
    # This subscriber comes late, so its event is read back from the log.
    shop.stock("client.actor(Stock, 's').subscribe('orders', 'told', from_start=True)")

    order = "SERV Front.order"
    call = f"{order} > INTE own > CLIE Stock.reserve"
    reserve = f"{call} > SERV Stock.reserve"
    expected = [
        *(order, f"{order} > INTE own", call, reserve),
        f"{reserve} > PROD publish stock",
        f"{reserve} > PROD publish stock > CONS Front.heard",
        f"{reserve} > PROD Stock.wobbly",
        f"{reserve} > PROD Stock.wobbly > CONS Stock.wobbly!",
        f"{reserve} > PROD Stock.wobbly > CONS Stock.wobbly",
        f"{reserve} > SERV Stock.confirm",
        f"{reserve} > SERV Stock.confirm > CLIE Kar.check",
        f"{order} > PROD Front.flaky",
        f"{order} > PROD Front.flaky > CONS Front.flaky!",
        f"{order} > PROD Front.flaky > CONS Front.flaky",
        f"{order} > PROD publish orders",
        f"{order} > PROD publish orders > CONS Stock.told",
    ]
    assert shop.tree(len(expected)) == sorted(expected)
    spans = shop.spans(len(expected))
    assert {(span["trace"], span["state"]) for span in spans} == {(TRACE, "shop=a1")}
    assert [span["attempt"] for span in spans if span["failed"]] == [1, 1]

    ids = {span["name"]: span["id"] for span in spans}
    for method, parent in [("check", "Kar.check"), ("ship", "Front.order")]:
        [callback] = shop.mock.seen(method)
        assert context_of(callback) == HEADERS | {"traceparent": f"00-{TRACE}-{ids[parent]}-01"}


def test_a_host_without_a_provider_passes_the_context_on(shop):
    shop.front()
    shop.stock()
    assert ingress.call(shop.node, "test/Front/f/order", headers=HEADERS).status == 200
    assert context_of(shop.mock.seen("ship")[0]) == HEADERS
    assert "SERV Stock.reserve" in shop.tree(7)


def test_a_blocking_client_starts_a_trace(shop):
    shop.stock("client.call('Kar', 'k').check()")
    [span] = shop.spans(1)
    assert (span["kind"], span["parent"]) == ("CLIENT", None)
    sent = shop.mock.seen("check")[0].headers["traceparent"]
    assert sent.startswith(f"00-{span['trace']}-{span['id']}-")


def test_a_kar_actors_nested_call_stays_in_its_trace(shop):
    @shop.mock.on
    def outer(callback):
        return result(shop.sidecar.post(f"actor/Kar/b/call/inner?session={callback.session}").json)

    assert shop.sidecar.post("actor/Kar/a/call/outer", (), HEADERS).status == 200
    assert context_of(shop.mock.seen("inner")[0]) == HEADERS
    shop.sidecar.call("Kar/a", "untraced")
    assert "traceparent" not in shop.mock.seen("untraced")[0].headers


def test_a_malformed_context_starts_no_trace_and_fails_no_call(shop):
    cases = [
        (PARENT.upper(), "a=1", None, None),
        (PARENT.replace(TRACE, "0" * 32), "a=1", None, None),
        (PARENT.replace(SPAN, "0" * 16), "a=1", None, None),
        ("ff" + PARENT[2:], "a=1", None, None),
        (PARENT + "-more", "a=1", None, None),
        (PARENT[:-1], "a=1", None, None),
        ("01" + PARENT[2:] + "-more", "a=1", "01" + PARENT[2:], "a=1"),
        (PARENT, "a=" + "x" * 510, PARENT, "a=" + "x" * 510),
        (PARENT, "a=" + "x" * 511, PARENT, None),
        (PARENT, "a=\xe9", PARENT, None),
    ]
    for parent, state, *expected in cases:
        headers = {"traceparent": parent, "tracestate": state}
        assert ingress.call(shop.node, "test/Kar/k/look", headers=headers).status == 200
        assert list(context_of(shop.mock.seen("look")[-1]).values()) == expected, parent


def test_events_carry_the_context_to_and_from_kafkas_clients(shop):
    servers = {"bootstrap.servers": shop.cluster.brokers}
    headers = [(name, value.encode()) for name, value in HEADERS.items()]
    assert shop.sidecar.request("PUT", "event/t", {}).status == 201
    subscription = {"path": "/heard", "topic": "t"}
    assert shop.sidecar.request("PUT", "actor/Kar/k/events/s", subscription).status == 204
    assert shop.sidecar.post("event/t/publish", b"0", HEADERS).status == 200
    producer = Producer(servers | {"linger.ms": 1000})
    for value, given in [(b"1", []), (b"2", [("other", b"x"), *headers]), (b"3", [])]:
        producer.produce("t", value, headers=given)
    assert producer.flush(PATIENCE_S) == 0

    none = dict.fromkeys(HEADERS)
    heard = [(each.body, context_of(each)) for each in shop.mock.await_seen("heard", 4)]
    assert heard == [(b"[0]", HEADERS), (b"[1]", none), (b"[2]", HEADERS), (b"[3]", none)]
    consumer = Consumer(servers | {"group.id": "g"})
    consumer.assign([TopicPartition("t", 0, 0)])
    event = consumer.poll(PATIENCE_S)
    consumer.close()
    assert (event.value(), event.headers()) == (b"0", headers)


def test_a_c_methods_requests_inherit_its_context(single):
    stage = Stage(single)
    host = stage.player("host", "A")
    nested = "call A/a outer {call A/b inner {traceparent}}"
    assert host.run(f"trace {PARENT}; {nested}") == PARENT
    assert host.run(nested) == ""
    assert "traceparent is malformed" in str(host.failure(f"trace 00-1-2-3; {nested}"))
