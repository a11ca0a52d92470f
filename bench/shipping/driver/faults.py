"""Injects faults, and times the recovery from each.

As in the paper, an outage has three phases. Detection ends when the leader has written the last
victim's eviction, and agreement when that is committed. Reconciliation lasts until every order that
was in flight has its outcome, and so has a new one, which is placed on seeing the eviction.
"""

import random
import re
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from harness import Node, Process, wait_for
from harness.waiting import PATIENCE_S
from shipping.driver import schedule
from shipping.driver.deployment import EXIT_FENCED, Deployment, Host
from shipping.driver.records import Json, Order

KINDS = ("single", "paired", "total")

_EVICTED = re.compile(rb"member (\d+) evicted")


@dataclass
class Fault:
    kind: str
    frozen: bool = False
    nodes: str = ""  # Which of the log's were killed too: "leader", "follower" or "all".
    detection_ms: float = 0
    agreement_ms: float = 0
    reconciliation_ms: float = 0
    worst_order_ms: float = 0  # Of the orders that were in flight at some time in the outage.
    held_up: int = 0  # Orders that were in flight at the eviction.

    @property
    def outage_ms(self) -> float:
        return self.detection_ms + self.agreement_ms + self.reconciliation_ms


class Injector:
    def __init__(self, deployment: Deployment, seed: int) -> None:
        self.deployment = deployment
        self.cluster = deployment.cluster
        self.simulators = deployment.simulators
        self.random = random.Random(seed)
        self.disturbed: list[tuple[int, int]] = []  # From each fault until all was restored.
        self.late_pairs = 0  # Whose second fault missed the first one's recovery.
        self._offsets: dict[Process, int] = {}
        self._evicted: set[int] = set()

    def inject(self, kind: str, frozen: bool, log_fault: bool, day_ms: int) -> Fault:
        """Returns when the application has recovered, and every process is back.

        The date stands still while the victims restart. Otherwise a slow machine would simulate
        more days for each fault, and so get slower still.
        """
        while True:
            self.deployment.insist_on_nodes()
            self.deployment.revive()
            hosts = self.random.sample(self.deployment.hosts, len(self.deployment.hosts))
            which, nodes = self._choose_nodes() if log_fault else ("", [])
            self._await_work(day_ms)

            struck = time.time_ns()
            victims = self._strike(hosts if kind == "total" else hosts[:1], frozen)
            self._kill_nodes(nodes)
            if kind == "total":
                for host in hosts:
                    host.launch()
            on_time = kind != "paired" or self._strike_again(victims, hosts[1], frozen)
            waited_for = self._await_recovery(victims, frozen)
            self.simulators.knobs(day_ms=0)
            fault = self._account(Fault(kind, frozen, which), struck, victims, waited_for)
            self._restore(nodes)
            self.disturbed.append((struck, time.time_ns()))
            if on_time:
                return fault
            self.late_pairs += 1

    def kill(self, host: Host) -> Fault:
        """Kills a host at once. Returns when the others have taken over, and leaves it down."""
        struck, victims = time.time_ns(), host.strike()
        return self._account(Fault("single"), struck, victims, self._await_recovery(victims, False))

    def _strike_again(self, victims: dict[int, Process], host: Host, frozen: bool) -> bool:
        """Adds to the victims. Returns whether the recovery from the first was still under way."""
        self._await_evictions(victims, any)
        probe = self._probe()
        time.sleep(self.random.uniform(0, 0.001))
        victims |= host.strike(frozen)
        struck = time.time_ns()
        self.simulators.knobs()  # Whatever the simulators printed before its answer has been read.
        return not 0 < probe.ended < struck

    def _await_recovery(self, victims: dict[int, Process], frozen: bool) -> list[Order]:
        """Returns the orders that it waited for."""
        self._await_evictions(victims, all)
        if frozen:
            for server in victims.values():
                server.thaw()  # To try what it was about to do, while its successor does the same.
        with self.simulators.news:
            waiting = list(self.simulators.records.in_flight.values())
        waiting.append(self._probe())
        self._await(lambda: all(order.ended for order in waiting), "the orders to complete")
        return waiting

    def _account(
        self, fault: Fault, struck: int, victims: dict[int, Process], waited_for: list[Order]
    ) -> Fault:
        """Fills in the fault's times, and buries its victims."""
        departures = self._departures(victims)
        detected, agreed, replaced = (
            max(each[key] for each in departures)
            for key in ("detected_ns", "agreed_ns", "reconciled_ns")
        )
        recovered = max(replaced, *(order.ended for order in waited_for))
        for server in victims.values():
            if fault.frozen and server.wait() != EXIT_FENCED:
                self.deployment.troubles.append(f"{server.name} did not find itself fenced")
            self.deployment.bury(server)

        affected = self._orders_between(struck, recovered)
        return replace(
            fault,
            detection_ms=(detected - struck) / 1e6,
            agreement_ms=(agreed - detected) / 1e6,
            reconciliation_ms=(recovered - agreed) / 1e6,
            worst_order_ms=max(order.latency_ms for order in affected),
            held_up=sum(order.submitted < agreed < order.ended for order in affected),
        )

    def _await(self, condition: Callable[[], object], what: str) -> None:
        """Meanwhile replaces servers that were evicted for being slow, which may be the last."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            try:
                self.simulators.wait(condition, what, timeout_s=0.5)
                return
            except TimeoutError:
                if time.monotonic() > deadline:
                    raise TimeoutError(f"waited {PATIENCE_S:g} s for {what}") from None
                self.deployment.revive()

    def _await_work(self, day_ms: int) -> None:
        """Aims at the middle of something: a booking, a new day, a port call or an anomaly."""
        counts = self.simulators.records.counts
        aim = self.random.choice(["submitted", "submitted", "day", "due", "anomaly"])
        seen, days = counts[aim], counts["day"]
        if aim == "submitted":
            seen += self.random.randrange(4)
        self.simulators.knobs(day_ms=day_ms)
        self._await(lambda: counts[aim] > seen or counts["day"] > days + 1, "the date to move (I5)")
        time.sleep(self.random.uniform(0, 0.008 if aim in ("submitted", "due") else 0.001))

    def _choose_nodes(self) -> tuple[str, list[Node]]:
        which = self.random.choice(["leader", "leader", "follower", "all"])
        if which == "follower":
            return which, [self.random.choice(self.cluster.followers())]
        return which, self.cluster.nodes if which == "all" else [self.cluster.leader()]

    def _kill_nodes(self, nodes: list[Node]) -> None:
        """One node dies around the eviction. All die with the host, and come back at once."""
        if len(nodes) == 1:
            time.sleep(self.random.uniform(0, 0.12))
        for node in nodes:
            node.process.kill()
        if len(nodes) > 1:
            for node in nodes:
                node.start()

    def _strike(self, hosts: list[Host], frozen: bool) -> dict[int, Process]:
        return {number: each for host in hosts for number, each in host.strike(frozen).items()}

    def _probe(self) -> Order:
        routes = self.deployment.routes
        ship, day = self.random.randrange(len(routes)), self.simulators.records.today + 4
        return self.simulators.submit(schedule.next_voyage(routes, ship, day))

    def _read_logs(self) -> None:
        for process in (node.process for node in self.cluster.nodes):
            offset = self._offsets.get(process, 0)
            text = process.errors_from(offset)
            self._offsets[process] = offset + text.rfind(b"\n") + 1
            self._evicted.update(map(int, _EVICTED.findall(text)))

    def _await_evictions(
        self, members: Collection[int], quorum: Callable[[list[bool]], bool]
    ) -> None:
        """The leader's log tells soonest, but a leader may die before it has said so."""
        start = asked = time.monotonic()
        while not quorum([member in self._evicted for member in members]):
            time.sleep(0.001)
            self._read_logs()
            if time.monotonic() > asked + 0.5:
                self._evicted.update(each["member"] for each in self.cluster.status()["departures"])
                asked = time.monotonic()
            if asked > start + PATIENCE_S:
                raise TimeoutError(f"waited {PATIENCE_S:g} s for evictions of {list(members)}")

    def _departures(self, members: Collection[int]) -> list[Json]:
        def known() -> list[Json]:
            found = [
                each for each in self.cluster.status()["departures"] if each["member"] in members
            ]
            return found if len(found) == len(members) else []

        return wait_for(known, "the times of the evictions")

    def _restore(self, nodes: list[Node]) -> None:
        if len(nodes) == 1:
            nodes[0].start()
        for host in self.deployment.hosts:
            host.start()
        if nodes:
            wait_for(self._log_is_whole, "the nodes to catch up")

    def _log_is_whole(self) -> bool:
        nodes = self.cluster.status()["nodes"]
        return all(
            each["connected"] and not each["in_doubt"] and each["lag"] < 500 for each in nodes
        )

    def _orders_between(self, start: int, end: int) -> list[Order]:
        recent = []
        with self.simulators.news:
            for order in reversed(self.simulators.records.orders.values()):
                if order.submitted < start - PATIENCE_S * 1e9:
                    break
                if order.submitted < end and not 0 < order.ended < start:
                    recent.append(order)
        self._await(lambda: all(order.ended for order in recent), "the orders to complete")
        return recent
