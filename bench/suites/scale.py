"""The cost of a call, and a node's memory for an actor, at 100,000 and at a million live actors."""

from argparse import Namespace

from common import rigs
from common.rows import Row, Rows, add_ratio, progress
from harness import Sandbox

IN_FLIGHT = 4096


def live_actors(sandbox: Sandbox, count: int, seconds: float) -> Row:
    rig = rigs.actor_rig(sandbox, "sync")
    node = rig.cluster.leader().process
    processes = [rig.host, rig.caller.process, *(each.process for each in rig.cluster.nodes)]
    rig.caller.rate_per_s(IN_FLIGHT, 1)  # Fills the caches and buffers, whose size is fixed.
    memory_before = node.resident_bytes()

    rig.caller.ask("actors", count)
    placed = 0
    while placed < count:
        placed += rig.caller.ask("load", IN_FLIGHT, 500)[0]
    cpu_before_s = sum(process.cpu_s() for process in processes)
    calls, elapsed_ns = rig.caller.ask("load", IN_FLIGHT, round(seconds * 1000))
    cpu_s = sum(process.cpu_s() for process in processes) - cpu_before_s
    return {
        "per_s": round(calls / elapsed_ns * 1e9),
        "cpu_us_per_call": round(cpu_s / calls * 1e6, 2),
        "node_bytes_per_actor": round((node.resident_bytes() - memory_before) / count),
    }


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    for name, count in (("actors-100k", 100_000), ("actors-1m", 1_000_000)):
        progress(name)
        with sandbox.part() as part:
            rows[name] = live_actors(part, count, seconds=4 if options.quick else 12)
    add_ratio(rows, "vs_100k", "cpu_us_per_call", "actors-1m", "actors-100k")
    return rows
