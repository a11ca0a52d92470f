"""A run of the application under faults, checked at rest now and then and at its end."""

import bisect
import math
import operator
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from subprocess import SubprocessError

from harness import wait_for
from harness.waiting import PATIENCE_S
from shipping.driver.checker import violations
from shipping.driver.deployment import Deployment
from shipping.driver.faults import KINDS, Injector
from shipping.driver.results import Results
from shipping.driver.state import read_state, settle

FAULTS_PER_CHECK = 100


@dataclass(frozen=True)
class Plan:
    kind: str  # One of KINDS, or "mixed".
    count: int
    freeze_every: int  # 0: never.
    log_faults: bool


class Campaign:
    def __init__(self, deployment: Deployment, seed: int, say: Callable[[str], None]) -> None:
        self.deployment = deployment
        self.simulators = deployment.simulators
        self.injector = Injector(deployment, seed)
        self.results = Results()
        self.say = say
        self._calm_until = math.inf

    def end_calm(self) -> None:
        """Later orders do not count as fault-free, even if they fall between two faults."""
        self._calm_until = time.time_ns()

    def pass_days(self, count: int) -> None:
        days = self.simulators.records.days
        goal = len(days) + count
        patience_s = PATIENCE_S + count * self.simulators.knobs()["day_ms"] / 1000
        self.simulators.wait(lambda: len(days) >= goal, "the date to move (I5)", patience_s)

    def inject(self, plan: Plan) -> None:
        """Stops at the first check that finds a violation."""
        day_ms = self.simulators.knobs()["day_ms"]
        for number in range(1, plan.count + 1):
            kind = KINDS[number % len(KINDS)] if plan.kind == "mixed" else plan.kind
            frozen = plan.freeze_every > 0 and number % plan.freeze_every == 0
            fault = self.injector.inject(kind, frozen, plan.log_faults, day_ms)
            self.results.faults.append(fault)
            self.say(
                f"fault {number} of {plan.count}: {kind} {'freeze' if frozen else 'kill'}"
                f"{f' and {fault.nodes} of the log' if fault.nodes else ''},"
                f" outage {fault.outage_ms:.0f} ms, day {self.simulators.records.today}"
            )
            if number % FAULTS_PER_CHECK == 0 and number < plan.count and not self.check():
                return
        self.simulators.knobs(day_ms=day_ms)

    def flood(self, in_flight: int, seconds: float) -> float:
        """Booked orders per second, with the date standing still."""
        knobs = self.simulators.knobs()
        settle(self.deployment)
        self.simulators.knobs(day_ms=0, flood=in_flight)
        start = time.time_ns()
        self.simulators.command("resume")
        time.sleep(seconds)
        end = time.time_ns()
        settle(self.deployment)
        orders = self.simulators.records.orders.values()
        booked = sum(order.booked and start < order.ended <= end for order in orders)
        self.simulators.knobs(**knobs)
        self.simulators.command("resume")
        return booked / (end - start) * 1e9

    def check(self) -> bool:
        state = read_state(self.deployment)
        self._await_reminders()
        self.results.violations += violations(
            self.deployment.routes, self.simulators.records, state
        )
        self.results.counts["checks"] += 1
        if not self.results.violations:
            self.simulators.command("resume")
        return not self.results.violations

    def _await_reminders(self) -> None:
        """read_state() totals for the managers, so see that their reminders still fire."""

        def firings() -> list[int]:
            rows = self.deployment.listing("reminders")
            return [row["firings"] for row in rows if row["name"] == "total"]

        before = firings()
        wait_for(lambda: all(map(operator.gt, firings(), before)), "the managers' reminders (I7)")

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Runs a block, checks, and completes the results. To break off is a violation too."""
        try:
            yield
            if not self.results.violations:
                self.pass_days(1)
                self.simulators.knobs(day_ms=0)
                self.check()
            self.deployment.insist_on_nodes()
        except (TimeoutError, RuntimeError, LookupError, SubprocessError) as error:
            self.results.violations.append(f"the run broke off: {error!r}")
            with suppress(RuntimeError, SubprocessError):
                oldest = self.deployment.listing("requests", "list")[:10]
                self.say(f"the oldest unfinished requests are {oldest}")
        self.results.violations += self.deployment.all_troubles()
        self.results.violations += [
            f"{process.name} crashed: {process.errors[-2000:]}"
            for process in self.deployment.cluster.sandbox.crashed()
        ]
        with self.simulators.news:
            self._count()

    def _count(self) -> None:
        records, disturbed = self.simulators.records, self.injector.disturbed
        orders = records.orders.values()
        self.results.violations += [
            f"a valid order was refused: {order.refusal}" for order in orders if order.refusal
        ]
        if self.results.faults and not any(order.booked for order in orders):
            self.results.violations.append("no order was booked")
        ends = [end for _, end in disturbed]
        for order in orders:
            following = bisect.bisect(ends, order.submitted)
            next_fault = disturbed[following][0] if following < len(ends) else math.inf
            if order.booked and order.ended < min(next_fault, self._calm_until):
                self.results.calm_ms.append(round(order.latency_ms, 3))
        self.results.counts.update(
            {
                "orders": len(orders),
                "orders-booked": sum(order.booked for order in orders),
                "orders-rejected": sum("failed" in o.outcomes and not o.timed_out for o in orders),
                "orders-timed-out": sum(order.timed_out for order in orders),
                "orders-lost": len(records.in_flight),
                "orders-missed": records.missed,
                "orders-held-up": sum(fault.held_up for fault in self.results.faults),
                "days": len(records.days),
                "arrivals": records.counts["delivered"],
                "anomalies": records.counts["anomaly"],
                "late-pairs": self.injector.late_pairs,
                "unplanned-evictions": self.deployment.unplanned,
            }
        )
