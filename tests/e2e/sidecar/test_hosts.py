"""What a sidecar offers and runs, as its application comes, lacks things, stalls and goes."""

import threading

from harness import free_port, wait_for
from sidecar.rig import JSON, PROMISE, TELL, TEXT, Mock, result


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
