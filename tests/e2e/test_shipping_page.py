"""The live page of Container Shipping, in a real browser."""

import http.client
import json
from urllib.parse import urlsplit

import pytest

from browser import Tab
from harness import ROOT, wait_for

MARKUP = "<img src=x onerror=\"document.title='ran'\"><b>&amp; Ünïcode"
JSON = {"Content-Type": "application/json"}


def serve(sandbox, *flags):
    return sandbox.start(
        *(ROOT / "bench/run", "shipping", "--serve", "--data", sandbox.directory, "--fleet", 3),
        *("--divisor", 100, "--day-ms", 20_000, *flags),
        env={"KEEL_BUILD": str(sandbox.build)},
    )


@pytest.fixture
def url(sandbox):
    server = serve(sandbox)
    yield server.expect(r"http://127\.0\.0\.1:\d+/")[0]
    assert server.stop() == 0 and server.errors == ""


def test_a_visit(sandbox, url):
    tab = Tab(sandbox, url)
    tab.await_text("#ships", "Rotterdam")
    tab.await_text("[data-containers=total]", "2,868")
    tab.fill("[name=day_ms]", 0)
    wait_for(lambda: ask(url, "GET", "/api/status")[1]["knobs"]["day_ms"] == 0, "the knob to turn")

    def place():
        return float(tab.evaluate("find('.ship').style.getPropertyValue('--place')"))

    before = place()
    tab.click("[data-action=advance]")
    wait_for(lambda: place() > before, "the first ship to move")

    tab.click(".host .danger")
    tab.await_text("#last-fault", "A was killed: recovered in")
    tab.await_text("#chart", "A killed")
    tab.await_text(".host", "servers up")

    tab.fill("[name=fill_percent]", 0)
    tab.fill("[name=route]", '["Los Angeles","Busan"]')
    tab.await_text("[name=voyage]", "Fulmar, day 21, 15 days")
    tab.fill("[name=customer]", MARKUP)
    tab.click("#order .primary")
    tab.await_text("#own-orders .booked", f"for {MARKUP} on Fulmar-21")

    def latest():
        tab.click("[data-orders=booked]")
        return MARKUP in tab.text("#latest tbody")

    wait_for(latest, "the order among the latest")
    assert tab.evaluate("document.images.length") == 0
    assert tab.evaluate("find('#chart .orders').getAttribute('d')")
    tab.click("#latest button")

    tab.fill("[name=quantity]", 999_000)
    tab.click("#order .primary")
    tab.await_text("#own-orders .failed", "the ship is full")

    tab.resize(400, 800)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 400
    assert tab.errors == []
    assert all(each.startswith((url, "data:")) for each in tab.requests)


def ask(url, method, path, body=None, headers=JSON):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, path, body, headers)
    with connection.getresponse() as response:
        return response.status, json.load(response)


def test_bad_requests_are_refused_and_harm_nothing(sandbox, url):
    order = {"customer": "c", "product": "p", "voyage": "Fulmar-21", "quantity": 1}
    for path, body, complaint in (
        ("order", order | {"quantity": "many"}, "quantity"),
        ("order", order | {"quantity": 10**30}, "63 bits"),
        ("order", order | {"customer": "\ud800"}, "Unicode"),
        ("order", order | {"product": ["p"]}, "product"),
        ("order", order | {"voyage": None}, "voyage"),
        ("knobs", {"day_ms": -1}, "from 0"),
        ("kill", {"host": "z"}, "no such host"),
        ("advance", [], "JSON object"),
    ):
        status, answer = ask(url, "POST", f"/api/{path}", json.dumps(body))
        assert status == 400 and complaint in answer["error"]
    assert ask(url, "POST", "/api/search", json.dumps({"from": 2**63 - 1})) == (200, [])
    assert ask(url, "POST", "/api/kill", '{"host": "a"}', {"Content-Type": "text/plain"})[0] == 415
    assert ask(url, "GET", "/api/status", headers={"Host": "elsewhere.invalid"})[0] == 403
    assert ask(url, "GET", "/../meson.build")[0] == 404
    assert ask(url, "POST", "/api/order", json.dumps(order))[0] == 200
    assert ask(url, "GET", "/api/status")[1]["faults"] == []

    second = serve(sandbox, "--listen", urlsplit(url).netloc)
    assert second.wait() == 1 and "change --listen" in second.errors
