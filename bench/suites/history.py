"""What history costs a call, and how soon an actor's last 100 invocations come out of it.

The cost is the CPU time of the whole system, under the load of the rows `actor-*` of `throughput`.
The lookup is among 10 million calls that take turns over 100,000 actors, so that the 100 lie as far
apart as they can. Its time is that of the whole command, with the files in the page cache.
"""

import json
import statistics
import time
from argparse import Namespace
from functools import partial

from common import rigs
from common.interleave import in_turns
from common.rows import Row, Rows, add_ratio, progress
from harness import Sandbox
from suites.scale import cpu_s

IN_FLIGHT = 2048
WANTED = 100


def turn(rig: rigs.ActorRig, milliseconds: int) -> tuple[float, float]:
    """Calls a second, and microseconds of CPU for each."""
    before_s = cpu_s(rig)
    calls, elapsed_ns = rig.caller.ask("load", IN_FLIGHT, milliseconds)
    return calls / elapsed_ns * 1e9, (cpu_s(rig) - before_s) / calls * 1e6


def cost_rows(sandbox: Sandbox, durability: str, rounds: int) -> Rows:
    off, on = f"off-{durability}", f"on-{durability}"
    systems = {
        off: rigs.actor_rig(sandbox, durability, flags=["--history", 0]),
        on: rigs.actor_rig(sandbox, durability),
    }
    for rig in systems.values():
        turn(rig, 500)
    turns = in_turns({name: partial(turn, rig, 1000) for name, rig in systems.items()}, rounds)
    rows: Rows = {
        name: {
            "per_s": round(statistics.median(rate for rate, _ in each)),
            "cpu_us_per_call": round(statistics.median(cpu for _, cpu in each), 3),
        }
        for name, each in turns.items()
    }
    add_ratio(rows, "cpu_vs_off", "cpu_us_per_call", on, off)
    return rows


def lookup_row(sandbox: Sandbox, calls: int) -> Row:
    rig = rigs.actor_rig(sandbox, "replicated", nodes=1)
    rig.caller.ask("actors", calls // WANTED)
    progress(f"making {calls:,} calls")
    made = 0
    while made < calls:
        made += rig.caller.ask("load", IN_FLIGHT, 250)[0]

    times_ms, counts = [], []
    for actor in range(5):
        start = time.monotonic()
        done = rig.cluster.keel("history", "Echo", actor, "--app", "bench", "--json")
        times_ms.append((time.monotonic() - start) * 1000)
        found = json.loads(done.stdout)["invocations"]
        counts.append(sum(each["outcome"] == "ok" for each in found))
    stored = sum(path.stat().st_size for path in rig.cluster.nodes[0].data.glob("*.history"))
    return {
        "calls": made,
        "found": min(counts),
        "p50_ms": round(statistics.median(times_ms)),
        "most_ms": round(max(times_ms)),
        "bytes_per_call": round(stored / made),
    }


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    for durability in ("sync", "replicated"):
        with sandbox.part() as part:
            rows |= cost_rows(part, durability, 5 if options.quick else 15)
    rows["lookup"] = lookup_row(sandbox, 1_000_000 if options.quick else 10_000_000)
    return rows


def failed(rows: Rows) -> bool:
    return rows["lookup"]["found"] != WANTED
