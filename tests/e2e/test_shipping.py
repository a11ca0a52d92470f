"""Container Shipping: each path of the application, the checker, and a short fault campaign."""

import copy
import json
import os
import xml.etree.ElementTree as ElementTree

import pytest

from harness import ROOT, Cluster, Sandbox, wait_for
from shipping.driver.campaign import Campaign, Plan
from shipping.driver.checker import ranges, under, violations
from shipping.driver.deployment import Deployment, Settings
from shipping.driver.simulators import Refusal
from shipping.driver.state import read_state, settle

# With a divisor of 2,000 each ship takes 11 containers, and each port starts with 22.
TINY = Settings(fleet=3, divisor=2000)
VOYAGE, ORIGIN, DESTINATION, SAIL, DAYS = "Fulmar-4", "Busan", "Los Angeles", 4, 15


class Manual:
    """The application with its simulators idle, so that a test makes everything happen."""

    def __init__(self, cluster, settings=TINY):
        self.deployment = Deployment(cluster, settings, hosts=1)
        self.host = self.deployment.hosts[0]
        self.simulators = self.deployment.simulators
        self.simulators.knobs(fill_percent=0, anomaly_rate=0)

    def order(self, containers, voyage=VOYAGE, **more):
        return self.simulators.outcome(self.simulators.submit(voyage, containers * 1000, **more))

    def advance_to(self, day):
        for _ in range(day - self.simulators.records.today):
            self.simulators.command("advance")
        self.simulators.command("rest")

    def violations(self):
        self.state = read_state(self.deployment)
        return violations(self.deployment.routes, self.simulators.records, self.state)

    def check(self):
        assert self.violations() + self.deployment.all_troubles() == []

    def stock(self, port=ORIGIN):
        return self.state.actors["Depot"][port]["stock"]

    def cargo(self, order):
        return ids(under(self.state.actors["Voyage"][order.voyage], "order")[min(order.ids)])

    def counts(self):
        return self.state.manager("OrderManager")["counts"]

    def spoil(self, *containers):
        for container in containers:
            self.simulators.command("anomaly", container)
        self.check()

    def stop(self, role):
        self.host.servers.pop(role).stop()
        del self.host.members[role]

    def start(self, role):
        self.host.servers[role] = self.deployment.launch(role, "server", role)

    def await_requests(self, method, count):
        def methods():
            return [row["method"] for row in self.deployment.listing("requests", "list")]

        wait_for(lambda: methods().count(method) == count, f"{count} requests for {method}")


def ids(text):
    return [number for first, end in ranges(text) for number in range(first, end)]


@pytest.fixture
def app(single):
    return Manual(single)


def test_an_order_is_booked_shipped_and_delivered(app):
    order = app.simulators.outcome(app.simulators.submit(VOYAGE, quantity=2001))
    app.check()
    cargo = app.cargo(order)
    assert order.booked and len(cargo) == 3

    app.advance_to(SAIL + 1)
    app.check()
    assert app.counts() == {"booked": 0, "in transit": 1, "spoilt": 0}

    app.advance_to(SAIL + DAYS + 2)
    app.check()
    assert set(cargo) < set(ids(app.stock(DESTINATION)["free"]))
    assert not app.state.actors["Order"]


def test_a_surplus_goes_back_empty(app):
    app.order(9)
    app.order(1, voyage="Fulmar-21")
    app.advance_to(22)
    app.check()
    assert len(ids(app.state.actors["Voyage"]["Fulmar-21"]["voyage"]["empties"])) == 8
    app.advance_to(36)
    app.check()
    assert len(ids(app.stock()["free"])) == 22


def test_orders_are_rejected_with_a_reason(app):
    assert app.order(12).reason == "the ship is full"
    assert app.order(11, voyage="Fulmar-38").booked and app.order(11, voyage="Fulmar-72").booked
    assert app.order(1).reason == "the port has too few containers"
    app.advance_to(SAIL + 1)
    assert app.order(1).reason == "the voyage has departed"
    app.advance_to(SAIL + DAYS)
    app.check()
    assert app.order(1).reason == "the voyage has arrived"
    app.check()


def test_bad_requests_are_refused(app):
    for voyage in ("Fulmar-5", "Fulmar-04", "Fulmar--4", "Heron-38", "Fulmar-17004", "-4", "x"):
        assert "no such voyage" in app.order(1, voyage).refusal
    assert "quantity" in app.order(0).refusal
    assert "customer" in app.order(1, customer="x" * 201).refusal
    assert "product" in app.order(1, product="").refusal
    for knobs in ({"fill_percent": 96}, {"updates": 0}, {"speed": 1}, {"day_ms": 2**64}):
        with pytest.raises(Refusal):
            app.simulators.knobs(**knobs)
    app.check()


def test_racing_orders_do_not_overbook(app):
    """They queue up, and all pass step 4 before any comes back. So step 6 must refuse."""
    app.stop("actors")
    orders = [app.simulators.submit(VOYAGE, 4000) for _ in range(5)]
    app.await_requests("create", 5)
    app.stop("singletons")  # Which the voyage needs for its activation.
    app.start("actors")
    app.await_requests("reserve", 5)
    app.host.start()
    assert sum(app.simulators.outcome(order).booked for order in orders) == 2
    app.check()


def test_a_booking_survives_a_crash_around_its_reentrant_call(app):
    """With no WebAPI the call waits in step 3a, while step 2 has committed nothing."""
    app.stop("actors")
    order = app.simulators.submit(VOYAGE, 2000)
    app.await_requests("create", 1)
    app.stop("webapi")
    app.start("actors")
    app.await_requests("notify", 1)
    app.deployment.bury(app.host.servers.pop("actors"))
    app.host.start()
    assert app.simulators.outcome(order).booked
    app.check()


def test_a_resubmission_makes_no_second_order(app):
    first = app.order(2, correlation="twice")
    app.simulators.submit(VOYAGE, 2000, correlation="twice")
    app.simulators.wait(lambda: app.simulators.records.counts["notice"] >= 3, "the repeated notice")
    app.check()
    assert len(first.ids) == 1 and app.counts()["booked"] == 1


def test_a_timeout_stops_a_booking_in_flight(single):
    app = Manual(single, Settings(fleet=3, divisor=2000, timeout_ms=200))
    app.stop("actors")
    assert app.order(3).timed_out
    app.host.start()
    app.check()
    assert len(ids(app.stock()["free"])) == 22


@pytest.mark.parametrize("day", [0, SAIL + 1])
def test_a_rollback_gives_the_containers_back(app, day):
    order = app.order(3)
    app.advance_to(day)
    settle(app.deployment)
    app.simulators.call("Voyage", VOYAGE, "roll_back", {"id": min(order.ids)})
    found = app.violations()  # Only a timeout would also tell the client and the manager.
    assert not app.state.actors["Order"] and not [each for each in found if each.startswith("I4")]
    voyage = app.state.actors["Voyage"][VOYAGE]["voyage"]
    kept = voyage["free"], len(ids(voyage.get("empties"))), len(ids(app.stock()["free"]))
    assert kept == ((8, 3, 19) if day else (11, 0, 22))


def test_days_wait_for_hosts_that_are_down(app):
    order = app.order(3)
    app.stop("actors")
    app.advance_to(SAIL + DAYS + 1)
    app.host.start()
    app.check()
    assert app.simulators.records.log[VOYAGE]["delivered"][0]["orders"] == list(order.ids)


def test_anomalies(app):
    order = app.order(3)
    app.check()
    empty, booked = ids(app.stock()["free"])[0], app.cargo(order)[0]
    app.spoil(empty)
    app.spoil(empty, booked)
    assert ids(app.stock()["repairs"]["2"]) == sorted([empty, booked])
    assert booked not in app.cargo(order) and app.counts()["spoilt"] == 0

    app.advance_to(SAIL + 1)
    app.check()
    assert app.stock()["repairs"] == {}
    first, second, _ = app.cargo(order)
    app.spoil(first, second, first)
    assert app.counts()["spoilt"] == 1

    app.advance_to(SAIL + DAYS)
    app.check()
    assert ids(app.stock(DESTINATION)["repairs"][str(SAIL + DAYS + 2)]) == [first, second]


def test_without_a_spare_the_order_is_spoilt(app):
    order = app.order(11)
    app.order(11, voyage="Fulmar-38")
    app.check()
    app.spoil(app.cargo(order)[0])
    assert app.counts()["spoilt"] == 1


def test_the_full_fleet_activates_from_little_state(single):
    app = Manual(single, Settings(fleet=20))
    assert app.order(375).booked
    app.check()
    assert app.state.manager("DepotManager")["totals"]["total"] == 1_906_784
    assert len(json.dumps(app.state.actors)) < 16_000


def test_the_checker_catches_a_day_that_was_really_skipped(app):
    app.advance_to(1)
    app.simulators.web_api("advance")
    app.advance_to(2)
    assert "I5 the day after 1: 3 instead of 2" in app.violations()


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """The routes, records and state of a run with orders delivered, at sea and in port."""
    build = ROOT / os.environ.get("KEEL_BUILD", "build-test")
    with Sandbox(tmp_path_factory.mktemp("shipping"), build) as sandbox:
        app = Manual(Cluster(sandbox, size=1).start())
        for name, voyage in (("done", VOYAGE), ("afloat", "Petrel-2"), ("ashore", "Fulmar-21")):
            app.order(2, voyage, correlation=name)
        app.advance_to(20)
        app.check()
    return app.deployment.routes, app.simulators.records, app.state


def entries(state, kind, name):
    return state.actors[kind][name]


def cargo_key(records, name):
    return f"order/{min(records.orders[name].ids)}"


def lose_an_outcome(records, state):
    records.orders["ashore"].outcomes.clear()


def give_a_second_id(records, state):
    records.orders["ashore"].ids.add("another")


def hold_a_ship_back(records, state):
    entries(state, "Voyage", "Petrel-2")["voyage"]["days_out"] -= 1


def lose_a_booked_order(records, state):
    del entries(state, "Voyage", "Petrel-2")[cargo_key(records, "afloat")]


def lose_an_order_at_sea(records, state):
    records.log[VOYAGE]["delivered"][0]["orders"].clear()


def duplicate_a_container(records, state):
    aboard = ids(entries(state, "Voyage", "Petrel-2")[cargo_key(records, "afloat")])[0]
    entries(state, "Depot", ORIGIN)["stock"]["free"] += f",{aboard}-{aboard}"


def lose_containers(records, state):
    entries(state, "Depot", ORIGIN)["stock"]["free"] = ""


def skip_a_day(records, state):
    state.manager("ScheduleManager")["date"]["today"] += 1


def leave_a_reminder(records, state):
    state.reminders.add(("OrderManager", "done"))


def leave_an_order(records, state):
    state.actors["Order"][min(records.orders["done"].ids)] = {"order": {"status": "in transit"}}


def miscount(records, state):
    state.manager("OrderManager")["counts"]["booked"] += 1


def misroute(records, state):
    del state.manager("AnomalyRouter")["Voyage/Petrel-2"]


@pytest.mark.parametrize(
    ("harm", "invariant"),
    [
        (lose_an_outcome, "I1"),
        (give_a_second_id, "I1"),
        (hold_a_ship_back, "I2"),
        (lose_a_booked_order, "I3"),
        (lose_an_order_at_sea, "I3"),
        (duplicate_a_container, "I4"),
        (lose_containers, "I4"),
        (skip_a_day, "I5"),
        (leave_a_reminder, "I6"),
        (leave_an_order, "I6"),
        (miscount, "I7"),
        (misroute, "I7"),
    ],
)
def test_the_checker_catches(sound, harm, invariant):
    routes, records, state = copy.deepcopy(sound)
    harm(records, state)
    assert invariant in {line.split()[0] for line in violations(routes, records, state)}


def test_a_node_that_dies_by_itself_is_a_violation(cluster):
    campaign = Campaign(Deployment(cluster, TINY, hosts=1), seed=1, say=print)
    with campaign.checked():
        cluster.followers()[0].process.kill()
        campaign.inject(Plan("single", count=1, freeze_every=0, log_faults=False))
    assert "ended by itself" in campaign.results.violations[0]


def bench(sandbox, *arguments, check=True):
    return sandbox.run(
        *(ROOT / "bench/run", "shipping", "--json", "--data", sandbox.directory),
        *("--out", sandbox.directory / "out", *arguments),
        env={"KEEL_BUILD": str(sandbox.build)},
        check=check,
        timeout_s=200,
    )


def test_a_short_campaign(sandbox):
    small = ("--faults", "mixed", "--fleet", 4, "--divisor", 100, "--member-timeout-ms", 2000)
    # The freeze among these lasts long enough for orders to be rolled back.
    bench(sandbox, *small, "--count", 10, "--order-timeout-ms", 1500)
    bench(sandbox, *small, "--count", 3, "--log-faults")

    out = sandbox.directory / "out"
    rows = json.loads(bench(sandbox, "--sum", *out.glob("*.json")).stdout)
    assert rows["shipping"]["faults"] == 13 and rows["shipping"]["violations"] == 0
    assert rows["outage"]["count"] == 12 and rows["outage-frozen"]["count"] == 1
    assert rows["orders-held-up"]["count"] > 0 and rows["orders-lost"]["count"] == 0
    for plot in ("phases.svg", "order-latency.svg"):
        assert ElementTree.parse(out / plot).getroot().tag.endswith("svg")

    samples = json.loads((out / "mixed-1.json").read_text())
    (out / "bad.json").write_text(json.dumps(samples | {"violations": ["I1 an order is lost"]}))
    done = bench(sandbox, "--sum", out / "bad.json", check=False)
    assert done.returncode == 1 and "VIOLATION I1" in done.stderr
