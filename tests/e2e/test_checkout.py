"""docs/checkout.md, and its example under 100 kills."""

import contextlib
import http.client
import json
import random
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import pytest

from harness import Cluster, wait_for
from harness.ingress import call, with_ingress
from terminal import Terminal, blocks

pytestmark = pytest.mark.timeout(900)

KILLS = 100
HOUR_MS = 3_600_000
PRODUCTS = {"lamp": (1000, 2500), "desk": (1000, 19900), "vase": (40, 999)}  # Units, and cents.

# What a customer does: the card, the hold, and the statuses that the order may then go through.
PAYS = "visa", HOUR_MS, ["reserved paying paid"]
DECLINED = "declined", HOUR_MS, ["reserved paying declined"]
BROKEN = "broken", HOUR_MS, ["reserved paying"]
LEAVES = None, 50, ["reserved expired"]
RACE = [
    *("reserved expired", "reserved paying paid"),
    *("reserved paying expired", "reserved paying expired refunded"),
]
LATE = "slow", 2500, RACE
CLOSE = "visa", 300, RACE
PLANS = [PAYS, LEAVES, PAYS, LATE, CLOSE, PAYS, DECLINED, CLOSE, PAYS, BROKEN]


@dataclass
class Purchase:
    product: str
    quantity: int
    plan: tuple
    placed: bool = False
    paying: bool = False

    @property
    def cents(self):
        return self.quantity * PRODUCTS[self.product][1]


class Shop:
    def __init__(self, cluster):
        self.cluster, self.terminal = cluster, Terminal(cluster)
        *setup, last = blocks("docs/checkout.md", "sh")[0].splitlines(keepends=True)
        self.terminal.follow(*setup)
        self.program = cluster.sandbox.directory / "keel-checkout" / last.split()[1]
        self.hosts = [self.start_host(), self.start_host()]  # The older has most of the actors.
        self.purchases = {}
        self.random = random.Random(1)

    def start_host(self):
        return self.cluster.sandbox.start("node", self.program, env=self.terminal.env)

    def until(self, condition, what):
        """Meanwhile it replaces the hosts that were killed, or fenced under a heavy load."""

        def tended():
            for host in [host for host in self.hosts if not host.running]:
                host.kill()
                self.hosts.remove(host)
                self.hosts.append(self.start_host())
            return condition()

        return wait_for(tended, what)

    def ask(self, name, *arguments, key=None, wait=None):
        """Sends it to any node until it has the method's own answer."""

        def attempt():
            with contextlib.suppress(OSError, http.client.HTTPException):
                headers = {"Idempotency-Key": key} if key else {}
                reply = call(random.choice(self.cluster.nodes), f"shop/{name}", arguments, headers)
                return reply if reply.status not in (503, 504) else None

        reply = (wait or self.until)(attempt, name)
        assert reply.status in (200, 422), reply.text
        return reply

    def buy(self, order):
        """In a thread of its own, which leaves the hosts to the main one."""
        purchase = self.purchases[order]
        card, hold_ms, _ = purchase.plan
        arguments = purchase.product, purchase.quantity, hold_ms
        reply = self.ask(f"Order/{order}/place", *arguments, key="place", wait=wait_for)
        purchase.placed = reply.status == 200
        if not purchase.placed:
            assert "of vase available" in reply.text
            return
        assert reply.json == purchase.cents
        if card:
            reply = self.ask(f"Order/{order}/pay", card, key="pay", wait=wait_for)
            purchase.paying = reply.status == 200
            assert purchase.paying or "is expired" in reply.text

    def serve_customers(self, customers, kill):
        """Four orders, with a kill in their midst."""
        buying = []
        for _ in range(4):
            order, plan = str(len(self.purchases)), PLANS[len(self.purchases) % len(PLANS)]
            product, quantity = self.random.choice(list(PRODUCTS)), self.random.randint(1, 3)
            self.purchases[order] = Purchase(product, quantity, plan)
            buying.append(customers.submit(self.buy, order))
        time.sleep(self.random.uniform(0, 0.08))  # So that kills fall at every stage of an order.
        kill()
        self.until(lambda: all(each.done() for each in buying), "the customers")
        for each in buying:
            each.result()

    def histories(self):
        """Each order's events."""
        found = {}
        for event in map(json.loads, self.cluster.keel("consume", "orders").stdout.splitlines()):
            assert event["cents"] == self.purchases[event["order"]].cents
            found.setdefault(event["order"], []).append(event["status"])
        return found

    def charges(self):
        with urllib.request.urlopen(self.terminal.env["PROVIDER"]) as response:
            return json.load(response)

    def errors(self):
        """What differs from the customers' answers and the events."""
        placed = {order: each for order, each in self.purchases.items() if each.placed}
        histories, charges = self.histories(), self.charges()
        if histories.keys() != placed.keys():
            return ["the orders with events"]
        status = {order: history[-1] for order, history in histories.items()}

        def having(*statuses):
            return sorted(order for order in placed if status[order] in statuses)

        def levels(product):
            units = Counter()
            for order, each in placed.items():
                units[status[order]] += each.quantity * (each.product == product)
            left = PRODUCTS[product][0] - units["paying"] - units["paid"]
            return {"available": left, "reserved": units["paying"], "sold": units["paid"]}

        failures = json.loads(self.cluster.keel("failed", "list", "--json").stdout)["failures"]
        # A refusal is kept there too, if its caller's node was killed meanwhile.
        failed = [each for each in failures if each["method"] not in ("place", "pay")]
        revenue = sum(placed[order].cents for order in having("paid"))
        checks = {
            "the events": all(
                " ".join(histories[order]) in each.plan[2]
                and ("paying" in histories[order]) == each.paying
                for order, each in placed.items()
            ),
            "the charges": sorted((c["order"], c["succeeded"], c["refunds"]) for c in charges)
            == sorted(
                (order, status[order] != "declined", int(status[order] == "refunded"))
                for order in having("paid", "declined", "refunded")
            ),
            "the money": revenue
            == sum(c["cents"] * (c["succeeded"] - c["refunds"]) for c in charges),
            "the stock": all(self.ask(f"Stock/{p}/levels").json == levels(p) for p in PRODUCTS),
            "the ledger": self.ask("Ledger/main/totals").json
            == {"events": sum(map(len, histories.values())), "revenue": revenue},
            "the failed list": sorted((each["id"], each["method"]) for each in failed)
            == [(order, "charge") for order in having("paying")],
        }
        return [name for name, sound in checks.items() if not sound]


def kill_and_start(node):
    node.process.kill()
    node.start()


def test_the_page(sandbox):
    Terminal(with_ingress(Cluster(sandbox, size=1)).start()).follow(
        *blocks("docs/checkout.md", "sh")
    )


def test_money_stock_and_events_are_exact_after_100_kills(sandbox):
    cluster = with_ingress(Cluster(sandbox)).start()
    shop = Shop(cluster)
    for product, (units, cents) in PRODUCTS.items():
        assert shop.ask(f"Stock/{product}/add", units, cents, key="add").json == units

    with ThreadPoolExecutor(4) as customers:
        for number in range(1, KILLS + 1):
            if number % 10 == 5:
                cluster.await_whole()
                shop.serve_customers(customers, partial(kill_and_start, cluster.leader()))
            else:
                shop.until(lambda: shop.hosts[0].output, "a host")
                shop.serve_customers(customers, shop.hosts[0].kill)

    with contextlib.suppress(TimeoutError):
        shop.until(lambda: not shop.errors(), "the last webhooks and refunds")
    assert shop.errors() == []
    status = {order: history[-1] for order, history in shop.histories().items()}
    assert {order: shop.ask(f"Order/{order}/details").json["status"] for order in status} == status
    assert set(status.values()) == {"paid", "declined", "expired", "refunded", "paying"}
    assert len(status) < len(shop.purchases)  # The vases have run out.

    # The checks can fail.
    shop.ask("Stock/lamp/reserve", 1)
    shop.ask("Ledger/main/record", {"status": "paid", "cents": 1})
    again = json.dumps({"order": "0", "card": "visa", "cents": 1})
    for _ in range(3):  # The provider may fail twice.
        sandbox.run("curl", "-d", again, shop.terminal.env["PROVIDER"] + "/charges")
    assert shop.errors() == ["the charges", "the money", "the stock", "the ledger"]
