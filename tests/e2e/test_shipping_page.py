"""The live page of Container Shipping, in a real browser."""

import http.client
import json
import re
import threading
from functools import partial
from urllib.parse import urlsplit

import pytest

from browser import Tab
from harness import ROOT, Cluster, wait_for
from shipping.driver.deployment import Deployment, Settings
from shipping.driver.server import Showcase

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


def status(url):
    return ask(url, "GET", "/api/status")[1]


def turn(tab, url, knob, value):
    tab.fill(f"[name={knob}]", value)
    wait_for(lambda: status(url)["knobs"][knob] == value, f"{knob} to turn")


def pass_long_days(tab, url):
    """A day of an hour can be skipped, and shortened."""
    turn(tab, url, "day_ms", 3_600_000)

    def place():
        return float(tab.evaluate("find('.ship').style.getPropertyValue('--place')"))

    before, first = place(), status(url)["today"]
    for day in range(first + 1, first + 5):  # From day 2 on, there are several ships to move.
        tab.click("[data-action=advance]")
        wait_for(lambda day=day: status(url)["today"] == day, f"day {day}")
    wait_for(lambda: place() > before, "the first ship to move")
    turn(tab, url, "day_ms", 4000)
    wait_for(lambda: status(url)["today"] > first + 4, "the shortened day to end")
    turn(tab, url, "day_ms", 0)


def empty_a_knob(tab, url):
    tab.fill("[name=updates]", "")
    tab.await_text("#knobs .complaint", "from 1 to 30. Until then it stays 3.")
    ask(url, "POST", "/api/knobs", '{"fill_percent": 0}')
    wait_for(lambda: tab.evaluate("find('[name=fill_percent]').value") == "0", "a new status")
    assert tab.evaluate("find('[name=updates]').value") == ""
    turn(tab, url, "updates", 2)
    assert tab.text("#knobs .complaint") == ""


def book(tab, url):
    tab.fill("[name=route]", '["Los Angeles","Busan"]')
    tab.await_text("[name=voyage]", "Fulmar, day 21, 15 days")
    free = int(re.search(r"(\d+) free", tab.text("[name=voyage] option"))[1])
    tab.fill("[name=customer]", MARKUP)
    tab.fill("[name=product]", "é" * 200)

    def booked():
        tab.await_text("#own-orders .booked", f"for {MARKUP} on Fulmar-21")
        tab.await_count("#order .primary:enabled", 1)

    tab.double_click("#order .primary", between=booked)
    tab.await_text("[name=voyage] option", f" {free - 1} free")

    tab.fill("[name=product]", "é" * 201)
    tab.click("#order .primary")
    tab.await_text("#order .complaint", "1 to 200 characters")
    tab.fill("[name=product]", "tea")
    tab.fill("[name=quantity]", 999_000)
    tab.click("#order .primary")
    tab.await_text("#own-orders .failed", "the ship is full")
    assert tab.count("#own-orders li") == 2


def kill_both_hosts(tab, url):
    def latest():
        return [order["customer"] for order in status(url)["orders"]["latest"].get("booked", [])]

    wait_for(lambda: MARKUP in latest(), "the order among the latest")
    for number, name in enumerate("AB", 1):
        tab.await_count(".host .danger:enabled", 2)
        tab.click(f".host:nth-child({number}) .danger")
        tab.await_text("#last-fault", f"{name} was killed: recovered in")
        tab.await_count(".host.down", 0)
    tab.await_text("#chart", "killed")
    wait_for(lambda: "Harbour Foods" in latest(), "the orders that timed the recoveries")
    tab.click("[data-orders=booked]")
    assert MARKUP in tab.text("#latest tbody")
    tab.check_layout("shipping-latest")
    tab.click("#latest button")


def miss_the_ship(tab, url):
    for _ in range(21 - status(url)["today"]):
        tab.click("[data-action=advance]")
    tab.await_text("[name=voyage] :checked", "Fulmar-21 has sailed; choose another")
    assert not tab.evaluate("find('#order').checkValidity()")


def test_a_visit(sandbox, url):
    tab = Tab(sandbox, url)
    tab.await_text("#ships", "Rotterdam")
    tab.await_text("[data-containers=total]", "2,868")
    for part in (empty_a_knob, pass_long_days, book, kill_both_hosts, miss_the_ship):
        part(tab, url)
    assert tab.count("img") == 0
    assert tab.evaluate("find('#chart .orders').getAttribute('d')")
    tab.check_layout("shipping")
    assert tab.errors == []
    assert all(each.startswith((url, "data:")) for each in tab.requests)


def test_the_page_goes_on_while_the_application_does_not_answer(sandbox):
    """As under a flood, when the overview queues behind thousands of orders."""
    deployment = Deployment(Cluster(sandbox, size=1).start(), Settings(fleet=3, divisor=2000))
    simulators = deployment.simulators
    showcase = Showcase(deployment, seed=1)
    simulators.wait = partial(simulators.wait, timeout_s=0.2)
    for host in deployment.hosts:
        host.kill()
    threading.Thread(target=showcase.watch, daemon=True).start()
    wait_for(lambda: showcase.status()["overview_age_ms"] > 1500, "the overview to age")
    del simulators.wait
    deployment.hosts[0].start()
    wait_for(lambda: showcase.status()["overview_age_ms"] < 1000, "a fresh overview")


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
        code, answer = ask(url, "POST", f"/api/{path}", json.dumps(body))
        assert code == 400 and complaint in answer["error"]
    assert ask(url, "POST", "/api/search", json.dumps({"from": 2**63 - 1})) == (200, [])
    assert ask(url, "POST", "/api/kill", '{"host": "a"}', {"Content-Type": "text/plain"})[0] == 415
    assert ask(url, "GET", "/api/status", headers={"Host": "elsewhere.invalid"})[0] == 403
    assert ask(url, "GET", "/../meson.build")[0] == 404
    assert ask(url, "POST", "/api/order", json.dumps(order))[0] == 200
    assert ask(url, "GET", "/api/status")[1]["faults"] == []

    second = serve(sandbox, "--listen", urlsplit(url).netloc)
    assert second.wait() == 1 and "change --listen" in second.errors
