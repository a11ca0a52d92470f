"""What the simulators did and heard. Moments are nanoseconds since 1970."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

Json = dict[str, Any]

UNITS_PER_CONTAINER = 1000


@dataclass
class Order:
    request: Json
    submitted: int
    ended: int = 0  # At its first outcome, or its refusal.
    refusal: str = ""
    acknowledged: bool = False
    ids: set[str] = field(default_factory=set)  # All that its notices named.
    outcomes: set[str] = field(default_factory=set)  # Booked or failed.
    reason: str = ""

    @property
    def voyage(self) -> str:
        return str(self.request["voyage"])

    @property
    def containers(self) -> int:
        return -(-int(self.request["quantity"]) // UNITS_PER_CONTAINER)

    @property
    def booked(self) -> bool:
        return "booked" in self.outcomes

    @property
    def timed_out(self) -> bool:
        return self.reason == "timed out"

    @property
    def latency_ms(self) -> float:
        return (self.ended - self.submitted) / 1e6


@dataclass
class Records:
    orders: dict[str, Order] = field(default_factory=dict)  # By correlation id.
    in_flight: dict[str, Order] = field(default_factory=dict)
    strays: list[Json] = field(default_factory=list)  # Notices of orders that nobody submitted.
    days: list[int] = field(default_factory=list)  # The date after each advance.
    missed: int = 0  # Orders that their day had no time for.
    counts: Counter[str] = field(default_factory=Counter)  # Of each kind of event.

    # By voyage and kind: departed, loaded, unloaded and delivered.
    log: dict[str, dict[str, list[Json]]] = field(default_factory=lambda: defaultdict(dict))

    @property
    def today(self) -> int:
        return self.days[-1] if self.days else 0

    def add(self, event: Json) -> None:
        kind = event["event"]
        self.counts[kind] += 1
        if kind == "submitted" and event["correlation"] not in self.orders:
            order = Order(event, event["at"])
            self.orders[event["correlation"]] = self.in_flight[event["correlation"]] = order
        elif kind in ("acknowledged", "refused", "notice"):
            self._add_news(event)
        elif kind == "day":
            self.days.append(event["day"])
        elif kind == "missed":
            self.missed += event["orders"]
        elif kind in ("departed", "loaded", "unloaded", "delivered"):
            self.log[event["voyage"]].setdefault(kind, []).append(event)

    def forget(self, before: int) -> None:
        """Bounds a run without end, at the price of checking it."""
        for name in [name for name, order in self.orders.items() if 0 < order.ended < before]:
            del self.orders[name]
        del self.days[:-1]
        self.strays.clear()
        self.log.clear()

    def _add_news(self, event: Json) -> None:
        order = self.orders.get(event["correlation"])
        if not order:
            self.strays.append(event)
            return
        if event["event"] == "acknowledged":
            order.acknowledged = True
        elif event["event"] == "refused":
            order.refusal = event["reason"]
        else:
            order.ids.add(event["id"])
            if event["outcome"] != "accepted":
                order.outcomes.add(event["outcome"])
                order.reason = event.get("reason", "")
        if (order.outcomes or order.refusal) and not order.ended:
            del self.in_flight[event["correlation"]]
            order.ended = event["at"]
