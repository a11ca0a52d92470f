"""The time from a fault until every call that it held up has completed, under load.

As in the paper, an outage has three phases. Detection ends when the leader writes the eviction, or
when a node stands for election. Agreement ends when the eviction is committed, or when the new
leader has committed its first record. Reconciliation is the rest.
"""

import json
import statistics
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from common import rigs
from common.rows import Row, Rows, progress
from harness import Cluster, Process, Sandbox

LANES = 32

Fault = Callable[[Process], None]


@dataclass
class Outage:
    """Moments by the wall clock, in nanoseconds."""

    struck: int
    detected: int
    agreed: int
    recovered: int


def wall_of(monotonic_ns: int) -> int:
    return monotonic_ns + time.time_ns() - time.monotonic_ns()


def times_row(times_ms: list[float]) -> Row:
    return {"p50_ms": round(statistics.median(times_ms), 1), "max_ms": round(max(times_ms), 1)}


def outage_row(outages: list[Outage]) -> Row:
    phases = {
        "detection_ms": [each.detected - each.struck for each in outages],
        "agreement_ms": [each.agreed - each.detected for each in outages],
        "reconciliation_ms": [each.recovered - each.agreed for each in outages],
    }
    return times_row([(each.recovered - each.struck) / 1e6 for each in outages]) | {
        name: round(statistics.median(spans) / 1e6, 1) for name, spans in phases.items()
    }


def first_report(cluster: Cluster, words: str, after: int) -> int:
    """When any node first reported `words`, from the moment `after` on."""
    moments = (
        round(datetime.fromisoformat(event["time"].replace("Z", "+00:00")).timestamp() * 1e9)
        for node in cluster.nodes
        for event in map(json.loads, node.process.errors.splitlines())
        if words in event["message"]
    )
    return min(moment for moment in moments if moment >= after - 1_000_000)


class Experiment:
    """Three nodes and a host that always stays, with the default settings."""

    def __init__(self, sandbox: Sandbox) -> None:
        rig = rigs.actor_rig(sandbox, "sync", flags=["--log-format", "json"])
        self.cluster, self.caller = rig.cluster, rig.caller
        self.witness = rigs.start_probe(self.cluster, "witness")
        self.bystander_ms: list[float] = []

    def fail_host(self, fault: Fault) -> Outage:
        victim = rigs.start_host(self.cluster)
        self.witness.ask("begin", LANES)
        struck = time.time_ns()
        fault(victim)
        affected, recovered, bystander = self.witness.ask("settle", victim.pid)
        victim.kill()
        if not 0 < affected < LANES:
            raise RuntimeError(f"{affected} of {LANES} actors were on the failed host")
        self.bystander_ms.append(bystander / 1e6)
        departure = self.cluster.status()["departures"][-1]
        return Outage(struck, departure["detected_ns"], departure["agreed_ns"], wall_of(recovered))

    def fail_leader(self, fault: Fault) -> Outage:
        victim = self.cluster.leader()
        self.witness.ask("begin", LANES)
        struck = time.time_ns()
        fault(victim.process)
        _, recovered, _ = self.witness.ask("settle", 0)
        detected = first_report(self.cluster, "stands for election", struck)
        agreed = first_report(self.cluster, "leads", struck)
        victim.process.kill()
        victim.start()
        self.cluster.await_whole()
        return Outage(struck, detected, agreed, wall_of(recovered))

    def after_history(self, calls: int, faults: int) -> Row:
        """Host kills, once the cluster has finished this many more calls."""
        while calls > 0:
            calls -= self.caller.ask("load", 4096, 100 if calls < 1e6 else 2000)[0]
        return outage_row([self.fail_host(Process.kill) for _ in range(faults)])


def replace_unfinished(sandbox: Sandbox, count: int) -> float:
    """Milliseconds from the eviction of a host with this many requests until all have run."""
    cluster = Cluster(sandbox, flags=["--member-timeout", "10m"]).start()
    victim = rigs.start_host(cluster)
    witness = rigs.start_probe(cluster, "witness")
    victim.freeze()
    witness.ask("tell", count)
    rigs.start_host(cluster)
    victim.kill()
    (served,) = witness.ask("served", count)
    return float(wall_of(served) - cluster.status()["departures"][-1]["agreed_ns"]) / 1e6


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    kills, freezes = (5, 2) if options.quick else (21, 7)
    rows: Rows = {}
    with sandbox.part() as part:
        experiment = Experiment(part)
        for name, fail, fault, count in (
            ("host-killed", experiment.fail_host, Process.kill, kills),
            ("leader-killed", experiment.fail_leader, Process.kill, kills),
            ("host-frozen", experiment.fail_host, Process.freeze, freezes),
            ("leader-frozen", experiment.fail_leader, Process.freeze, freezes),
        ):
            progress(f"{name}: {count} faults")
            rows[name] = outage_row([fail(fault) for _ in range(count)])
        rows["bystander"] = times_row(experiment.bystander_ms)

    if not options.quick:
        with sandbox.part() as part:
            experiment = Experiment(part)
            for name, calls in (("history-100k", 100_000), ("history-10m", 10_000_000)):
                progress(name)
                rows[name] = experiment.after_history(calls, faults=5)

    progress("unfinished-100k")
    times_ms = []
    for _ in range(1 if options.quick else 3):
        with sandbox.part() as part:
            times_ms.append(replace_unfinished(part, 100_000))
    rows["unfinished-100k"] = times_row(times_ms)
    return rows
