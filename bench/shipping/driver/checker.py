"""Invariants I1 to I7, from the simulators' records and the state at rest.

Each check yields a line for every violation. None trusts a figure that the application computed.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from shipping.driver import schedule
from shipping.driver.records import Json, Records
from shipping.driver.state import State

Ranges = list[tuple[int, int]]  # Of container ids: the first, and the one after the last.
Findings = Iterator[str]


def ranges(*sets: str | None) -> Ranges:
    """Sorted. Ranges that touch are joined, and those that overlap stay as they are."""
    pieces = (piece.split("-") for text in sets if text for piece in text.split(","))
    joined: Ranges = []
    for first, end in sorted((int(first), int(last) + 1) for first, last in pieces):
        if joined and joined[-1][1] == first:
            first = joined.pop()[0]
        joined.append((first, end))
    return joined


def count(*sets: str | None) -> int:
    return sum(end - first for first, end in ranges(*sets))


def overlap(*sets: str | None) -> bool:
    every = ranges(*sets)
    return any(a[1] > b[0] for a, b in pairwise(every))


def under(entries: Json, kind: str) -> Json:
    """The entries whose keys are "kind/id", by id."""
    return {key.partition("/")[2]: v for key, v in entries.items() if key.startswith(kind + "/")}


def expect(what: str, found: Any, expected: Any) -> Findings:
    if found == expected:
        return
    if isinstance(found, set):
        yield f"{what}: lacks {sorted(expected - found)[:5]}, has {sorted(found - expected)[:5]}"
    elif isinstance(found, dict):
        for key in sorted(found.keys() | expected.keys()):
            yield from expect(f"{what}, {key}", found.get(key), expected.get(key))
    else:
        yield f"{what}: {found!s:.200} instead of {expected!s:.200}"


class Checker:
    def __init__(self, routes: Sequence[Json], records: Records, state: State) -> None:
        self.routes, self.records, self.state = routes, records, state
        self.today = len(records.days)
        self.stored = state.actors["Voyage"]
        self.depots = state.actors["Depot"]

        self.booked: dict[str, dict[str, int]] = defaultdict(dict)  # Voyage, order, containers.
        self.timed_out: set[str] = set()
        for order in records.orders.values():
            if order.booked:
                self.booked[order.voyage] |= dict.fromkeys(order.ids, order.containers)
            elif order.timed_out:
                self.timed_out |= order.ids

        named = {*self.booked, *self.stored, *records.log}
        last_day = max([self.today, *(int(name.partition("-")[2]) for name in named)])
        self.voyages = {each.id: each for each in schedule.voyages(routes, last_day)}
        self.unscheduled = named - self.voyages.keys()

    def at(self, *stages: str) -> Iterable[schedule.Voyage]:
        return (each for each in self.voyages.values() if each.stage(self.today) in stages)

    def summary(self, voyage: str) -> Json:
        return dict(self.stored.get(voyage, {}).get("voyage", {}))

    def manifest(self, voyage: str) -> Json:
        return under(self.stored.get(voyage, {}), "order")

    def logged(self, voyage: str, kind: str) -> list[Json]:
        return self.records.log.get(voyage, {}).get(kind, [])

    def live_orders(self) -> dict[str, str]:
        """The status that each order should have, which is booked and not delivered."""
        return {
            order: "booked" if voyage.stage(self.today) == "in port" else "in transit"
            for voyage in self.at("in port", "at sea")
            for order in self.booked[voyage.id]
        }

    def holdings(self) -> dict[str, list[str]]:
        """The sets of containers that each depot and each ship at sea has."""
        held = {
            f"Depot/{port}": [
                entries["stock"]["free"],
                *entries["stock"]["repairs"].values(),
                *(each["containers"] for each in under(entries, "held").values()),
            ]
            for port, entries in self.depots.items()
        }
        for name in self.stored:
            if (summary := self.summary(name)).get("status") == "departed":
                held[f"Voyage/{name}"] = [summary.get("empties"), *self.manifest(name).values()]
        return held

    def no_order_is_lost(self) -> Findings:
        owners = Counter(name for order in self.records.orders.values() for name in order.ids)
        yield from (f"several orders have the id {name}" for name, n in owners.items() if n > 1)
        yield from (f"nobody submitted {notice}" for notice in self.records.strays)
        for name, order in self.records.orders.items():
            if order.refusal and not order.acknowledged:
                yield from expect(f"ids of the refused order {name}", order.ids, set())
            elif not order.outcomes:
                yield f"order {name} has no outcome"
            elif len(order.ids) > 1 or len(order.outcomes) > 1:
                yield f"order {name} was {sorted(order.outcomes)} as {sorted(order.ids)}"
            else:
                ticket = self.state.maps["tickets"].get(name, {})
                found = ticket.get("id"), ticket.get("outcome")
                yield from expect(f"ticket of {name}", found, (*order.ids, *order.outcomes))

    def ships_keep_the_schedule(self) -> Findings:
        yield from (f"the schedule has no voyage {name}" for name in sorted(self.unscheduled))
        for name, voyage in self.voyages.items():
            stage, summary = voyage.stage(self.today), self.summary(name)
            days_out = self.today - voyage.sail if stage == "at sea" else 0
            found = summary.get("status") == "departed", summary.get("days_out", 0)
            yield from expect(f"{name} at sea, and days out", found, (days_out > 0, days_out))

            departures = [event["days_out"] for event in self.logged(name, "departed")]
            yield from expect(f"departures of {name}", departures, [1] * (stage != "in port"))
            arrivals = [
                event["days_out"] >= voyage.days for event in self.logged(name, "delivered")
            ]
            yield from expect(f"due arrivals of {name}", arrivals, [True] * (stage == "arrived"))

    def cargo_is_as_expected(self) -> Findings:
        for voyage in self.at("in port", "at sea"):
            sizes = {order: count(cargo) for order, cargo in self.manifest(voyage.id).items()}
            yield from expect(f"manifest of {voyage.id}", sizes, self.booked[voyage.id])
        for voyage in self.at("at sea", "arrived"):
            name, arrived = voyage.id, voyage.stage(self.today) == "arrived"
            for kind in ("departed", "delivered"):
                for event in self.logged(name, kind):
                    orders = set(event["orders"]) - self.timed_out
                    yield from expect(f"orders {kind} on {name}", orders, set(self.booked[name]))

            loads, unloads = self.logged(name, "loaded"), self.logged(name, "unloaded")
            ports = [event["port"] for event in loads + unloads]
            yield from expect(
                f"ports of {name}", ports, [voyage.origin, voyage.destination][: 1 + arrived]
            )
            aboard = [self.summary(name).get("empties"), *self.manifest(name).values()]
            yield from expect(
                f"containers that {name} carried",
                ranges(*aboard, *(event["containers"] for event in unloads)),
                ranges(*(event["containers"] for event in loads)),
            )

    def nothing_appears_or_vanishes(self) -> Findings:
        every = ranges(*(each for sets in self.holdings().values() for each in sets))
        yield from expect("all containers", every, [(0, schedule.inventory(self.routes))])

        reserved: dict[str, Json] = {port: {} for route in self.routes for port in route["ports"]}
        for voyage in self.at("in port"):
            for order, cargo in self.manifest(voyage.id).items():
                reserved[voyage.origin][order] = {"voyage": voyage.id, "containers": cargo}
        held = {port: under(entries, "held") for port, entries in self.depots.items()}
        yield from expect("allocated in port", held, reserved)

        summaries = map(self.summary, self.stored)
        sailing = Counter(each["ship"] for each in summaries if each.get("status") == "departed")
        yield from (f"{ship} is on {n} voyages" for ship, n in sailing.items() if n > 1)

    def time_keeps_advancing(self) -> Findings:
        for before, after in pairwise([0, *self.records.days]):
            yield from expect(f"the day after {before}", after, before + 1)
        date = self.state.manager("ScheduleManager")["date"]["today"]
        yield from expect(f"the date after {self.today} advances", date, self.today)

    def no_overbooking_or_leaks(self) -> Findings:
        for voyage in self.at("in port", "at sea"):
            summary = self.summary(voyage.id)
            room = voyage.capacity - count(
                summary.get("empties"), *self.manifest(voyage.id).values()
            )
            yield from expect(f"room on {voyage.id}", summary.get("free", voyage.capacity), room)
            if room < 0:
                yield f"{voyage.id} is overbooked by {-room}"
        yield from (
            f"{each.id} left state" for each in self.at("arrived") if each.id in self.stored
        )

        statuses = {
            name: each["order"]["status"] for name, each in self.state.actors["Order"].items()
        }
        yield from expect("Order actors", statuses, self.live_orders())
        totals = {("DepotManager", "total"), ("ScheduleManager", "total")}
        yield from expect("reminders", self.state.reminders, totals)

    def summaries_are_true(self) -> Findings:
        routed = {name: ranges(each) for name, each in self.state.manager("AnomalyRouter").items()}
        actual = {name: ranges(*sets) for name, sets in self.holdings().items() if any(sets)}
        yield from expect("the router's map", routed, actual)
        yield from self._order_summaries()
        yield from self._depot_summaries()
        yield from self._voyage_summaries()

    def _order_summaries(self) -> Findings:
        live, listed = self.live_orders(), self.state.maps["orders"]
        yield from expect(
            "live orders", {name: each["status"] for name, each in listed.items()}, live
        )
        spoilt = {
            order
            for name in self.stored
            if (broken := self.summary(name).get("spoilt"))
            for order, cargo in self.manifest(name).items()
            if overlap(broken, cargo)
        }
        flagged = {name for name, each in listed.items() if each.get("spoilt")}
        yield from expect("spoilt orders", flagged, spoilt)
        recount = {"booked": 0, "in transit": 0, "spoilt": len(spoilt), **Counter(live.values())}
        counts = self.state.manager("OrderManager").get("counts", dict.fromkeys(recount, 0))
        yield from expect("counts of orders", counts, recount)

    def _depot_summaries(self) -> Findings:
        totals: Counter[str] = Counter()
        for port, entries in self.depots.items():
            stock = entries["stock"]
            recount = {
                "free": count(stock["free"]),
                "booked": count(*(each["containers"] for each in under(entries, "held").values())),
                "maintenance": count(*stock["repairs"].values()),
            }
            totals.update(recount)
            yield from expect(f"counts of {port}", self.state.maps["counts"].get(port), recount)
            for day in stock["repairs"]:
                if int(day) <= self.today:
                    yield f"{port} still repairs what was due on day {day}"
        at_sea = (sets for name, sets in self.holdings().items() if name.startswith("Voyage/"))
        totals["in transit"] = sum(count(*sets) for sets in at_sea)
        totals["total"] = schedule.inventory(self.routes)
        yield from expect("totals", self.state.manager("DepotManager")["totals"], dict(totals))

    def _voyage_summaries(self) -> Findings:
        manager = self.state.manager("ScheduleManager")
        recount = {
            name: {
                "id": name,
                **{key: summary[key] for key in ("status", "days_out", "free")},
                "orders": len(self.manifest(name)),
                "spoilt_count": count(summary.get("spoilt")),
            }
            for name in self.stored
            if (summary := self.summary(name))
        }
        yield from expect("reports of voyages", under(manager, "voyage"), recount)
        spoilt = sum(each["spoilt_count"] for each in recount.values())
        yield from expect("spoilt containers", manager.get("spoilt", 0), spoilt)
        finished = Counter(voyage.ship for voyage in self.at("arrived"))
        yield from expect("finished voyages", manager["finished"], dict(finished))


INVARIANTS = {
    "I1": Checker.no_order_is_lost,
    "I2": Checker.ships_keep_the_schedule,
    "I3": Checker.cargo_is_as_expected,
    "I4": Checker.nothing_appears_or_vanishes,
    "I5": Checker.time_keeps_advancing,
    "I6": Checker.no_overbooking_or_leaks,
    "I7": Checker.summaries_are_true,
}


def violations(routes: Sequence[Json], records: Records, state: State) -> list[str]:
    checker = Checker(routes, records, state)
    return [f"{name} {line}" for name, check in INVARIANTS.items() for line in check(checker)]
