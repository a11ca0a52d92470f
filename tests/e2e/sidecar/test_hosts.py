"""What a sidecar offers and runs, as its application comes, lacks things, stalls and goes."""

import http.client
import threading

from harness import free_port, wait_for
from sidecar.rig import JSON, KAR_JSON, PROMISE, TELL, TEXT, Mock, result


def offers(sidecar):
    members = sidecar.request("GET", "system/information/sidecars", headers={"Accept": JSON}).json
    (own,) = (each for each in members.values() if each["port"] == sidecar.port)
    return own["actors"] + [name for name in own["services"] if name != "kar.none"]


def await_offers(sidecar, expected):
    wait_for(lambda: offers(sidecar) == expected, f"the offers {expected}")


def failed_methods(app):
    return [each["method"] for each in app.failures()]


def test_offers_follow_the_application(app):
    port = free_port()
    sidecar = app.run("-actors", "T, U", "-service", "s", port=port)
    assert offers(sidecar) == []
    mock = Mock(port, U=lambda _: (404, None, b""))
    try:
        await_offers(sidecar, ["T", "s"])
        sidecar.process.expect("-actors names U, but the application answers 404")
        mock.functions = {"T": lambda _: (404, None, b"")}
        await_offers(sidecar, ["U", "s"])
    finally:
        mock.close()
    await_offers(sidecar, [])


def test_a_service_waits_for_an_application_and_keeps_its_failures(app, mock):
    absent = app.run("-service", "s")
    assert absent.post("service/s/call/early", [], TELL).status == 202
    mock.functions["gone"] = lambda _: (404, TEXT, b"no such order")
    app.run("-service", "s", port=mock.port)
    assert [absent.post("service/s/call/m").status for _ in range(4)] == [200] * 4
    mock.await_seen("early")
    absent.post("service/s/call/gone", [], TELL)
    wait_for(lambda: failed_methods(app) == ["gone"], "the failure")
    assert {each.name for each in mock.callbacks} == {"early", "m", "gone"}


def test_a_methods_own_404_is_its_failure(app, host, mock):
    mock.functions["own"] = lambda _: (404, TEXT, b"no such order")
    mock.functions["page"] = lambda _: (404, "text/html", b"<p>Cannot POST</p>")
    for method in "own", "own", "page":
        host.tell("T/1", method)
    host.call("T/1", "m")
    assert [len(mock.seen(name)) for name in ("1", "own", "page")] == [1, 2, 1]
    assert failed_methods(app) == ["own", "own", "page"]


def test_a_missing_instance_is_found_in_any_words(app, host, mock):
    host.call("T/1", "m")

    def unknown(_):
        return result("ran") if len(mock.seen("1")) == 2 else (404, TEXT, b"who?")

    mock.functions = {"m": unknown, "keel-no-such-method": unknown}
    assert host.call("T/1", "m") == "ran"


def test_a_type_that_has_gone_is_found_in_any_words(app, host, mock):
    await_offers(host, ["T", "s"])
    mock.functions = dict.fromkeys(("T", "1"), lambda _: (404, None, b""))
    host.tell("T/1", "kept")
    await_offers(host, ["s"])
    # A periodic check may have withdrawn the offer while the sidecar still asks about this 404.
    wait_for(lambda: "running" not in app.states(), "the tell to be given back")
    mock.functions = {}
    mock.await_seen("kept")


def test_a_method_that_appears_without_a_restart_gets_what_waited(host, mock):
    mock.functions["m"] = lambda _: (404, TEXT, b"no m in actor with type T and id 1")
    host.tell("T/1", "m")
    host.process.expect("needs a host that has this method")
    ran = threading.Event()
    mock.functions["m"] = lambda _: ran.set() or result(None)
    wait_for(ran.is_set, "the tell")


def test_g3_a_lost_callback_stays_until_its_application_has_gone(app, mock):
    first = Mock(m=lambda _: b"")
    try:
        host = app.run("-actors", "T", port=first.port)
        answer = host.promise("T/1", "m", 1)
        host.process.expect("its actor waits until the application restarts")
        await_offers(app.run("-actors", "T", port=mock.port), ["T"])
        first.await_seen("keel-no-such-method", 3)
        assert not mock.seen("m")
    finally:
        first.close()
    assert answer().json == {"value": [1]}
    assert [each.headers["Keel-Attempt"] for each in first.seen("m") + mock.seen("m")] == ["1", "2"]
    assert host.process.running


def test_a_lost_callback_runs_again_when_the_application_has_no_such_instance(host, mock):
    mock.functions = {
        "m": lambda callback: b"" if callback.headers["Keel-Attempt"] == "1" else result("again"),
        "keel-no-such-method": lambda _: (404, TEXT, b"no actor with type T and id 1"),
    }
    assert host.call("T/1", "m") == "again"


def test_an_application_that_stops_answering_gets_no_new_work(app, mock):
    sidecar = app.run("-actors", "T", "-service", "s", port=mock.port)
    await_offers(sidecar, ["T", "s"])
    mock.functions["T"] = lambda _: (mock.gate.wait(60) and 200, None, b"")
    await_offers(sidecar, [])
    waiting = sidecar.post("service/s/call/m", [1], PROMISE)
    mock.gate.set()
    assert sidecar.post("await", waiting.body).json == {"value": [1]}


def test_a_method_whose_own_404_is_in_the_words_for_a_missing_one_runs_once(app, host, mock):
    host.call("T/1", "m")
    mock.functions = dict.fromkeys(("own", "keel-no-such-method"), lambda _: (404, TEXT, b"no"))
    for activation in 200, 201:
        mock.functions["1"] = lambda _, status=activation: (status, None, b"")
        host.tell("T/1", "own")
        host.call("T/1", "m")
    assert len(mock.seen("own")) == 2
    assert failed_methods(app) == ["own", "own"]


def test_a_missing_instance_is_found_by_its_activation_where_the_words_do_not_tell(host, mock):
    host.call("T/1", "m")
    statuses = [201, 200]
    mock.functions = {
        "1": lambda _: (statuses.pop(0), None, b""),
        "m": lambda _: (404, None, b"") if statuses else result("ran"),
        "keel-no-such-method": lambda _: (404, None, b""),
    }
    assert host.call("T/1", "m") == "ran"


class Stubborn:
    """As KAR's SDKs do, it keeps an instance whose deactivation throws."""

    def __init__(self):
        self.exists, self.throws = False, True

    def __call__(self, callback):
        existed = self.exists
        self.exists = callback.method == "GET" or self.throws
        if callback.method == "GET":
            return (200, TEXT, b"existing instance") if existed else (201, None, b"")
        return (200, KAR_JSON, b'{"error":true,"stack":"no"}') if self.throws else (200, None, b"")


def test_a_stale_instance_that_cannot_be_deactivated_runs_nothing(host, mock):
    instance = mock.functions["1"] = Stubborn()
    instance.exists = True
    for _ in range(2):
        assert b"keeps a stale instance" in host.post("actor/T/1/call/m").body
    assert not mock.seen("m")
    instance.throws = False
    assert host.call("T/1", "m") == []


def test_an_idle_instance_that_fails_to_save_itself_gets_to_try_again(app, mock):
    instance = mock.functions["1"] = Stubborn()
    host = app.run("-actors", "T", "-actor_collector_interval", "50ms", port=mock.port)
    host.call("T/1", "m")
    mock.await_seen("1", 2)
    assert host.call("T/1", "m") == []
    instance.throws = False
    wait_for(lambda: not instance.exists, "its deactivation")
    assert [each.method for each in mock.seen("1")].count("GET") == 1


def test_an_application_that_has_closed_its_port_gets_nothing_more(app):
    old = Mock()
    host = app.run("-actors", "T", port=old.port)
    running = host.promise("T/1", "block")
    old.await_seen("block")
    old.shutdown()
    old.socket.close()
    await_offers(host, [])
    new = Mock(old.port)
    try:
        await_offers(host, ["T"])
        old.gate.set()
        assert running().status == 200
        host.call("T/1", "m")
        assert (len(old.seen("m")), len(new.seen("m"))) == (0, 1)
    finally:
        new.close()


def test_a_frozen_service_gets_no_new_work(app, mock):
    sidecar = app.run("-service", "s", port=mock.port)
    thaw = threading.Event()
    mock.functions = dict.fromkeys(("m", "health"), lambda _: thaw.wait(120) and result(1))
    waiting = sidecar.post("service/s/call/m", [], PROMISE)
    mock.await_seen("health")
    wait_for(lambda: offers(sidecar) == [], "the withdrawal", timeout_s=90)
    thaw.set()
    assert sidecar.post("await", waiting.body).status == 200
    await_offers(sidecar, ["s"])


def test_the_failure_of_a_call_is_kept_if_its_caller_has_gone(app, host, mock):
    def late(_):
        mock.gate.wait(60)
        return 500, TEXT, b"too late"

    def hang_up_on(path, body):
        connection = http.client.HTTPConnection("127.0.0.1", client.port)
        connection.request("POST", f"/kar/v1/{path}", body)
        connection.close()

    mock.functions = dict.fromkeys(("heard", "call", "awaited", "promised"), late)
    own = Mock()
    try:
        client = app.run("-actors", "U", port=own.port)
        await_offers(client, ["U"])
        client.promise("T/1", "promised")
    finally:
        own.close()
    await_offers(client, [])
    heard = client.promise("T/2", "heard")
    hang_up_on("actor/T/3/call/call", b"[]")
    hang_up_on("await", client.post("actor/T/4/call/awaited", [], PROMISE).body)
    mock.await_seen("call")
    client.call("T/5", "m")  # By now the log has all that the sidecar had to say.
    mock.gate.set()
    assert heard().status == 500
    wait_for(lambda: sorted(failed_methods(app)) == ["awaited", "call", "promised"], "the failures")
