"""The cost of a call, and a node's memory for an actor, at 100,000 and at a million live actors.

The host never deactivates them. By default it would after 10 s, which on a slow machine is less
than one round of calls takes.
"""

from argparse import Namespace
from functools import partial

from common import rigs
from common.interleave import in_turns
from common.rows import Rows, add_ratio, progress
from harness import Cluster, Sandbox
from harness.console import metrics, with_consoles

IN_FLIGHT = 4096
COUNTS = {"actors-100k": 100_000, "actors-1m": 1_000_000}


def start(sandbox: Sandbox) -> rigs.ActorRig:
    cluster = with_consoles(Cluster(sandbox)).start()
    host = rigs.start_host(cluster, ECHO_KEEP_ACTORS="1")
    return rigs.ActorRig(cluster, host, rigs.start_probe(cluster))


def place_actors(rig: rigs.ActorRig, count: int) -> None:
    rig.caller.ask("actors", count)
    placed = 0
    while placed < count:
        placed += rig.caller.ask("load", IN_FLIGHT, 500)[0]


def cpu_s(rig: rigs.ActorRig) -> float:
    processes = [rig.host, rig.caller.process, *(node.process for node in rig.cluster.nodes)]
    return sum(process.cpu_s() for process in processes)


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    systems = {name: start(sandbox) for name in COUNTS}
    nodes = {name: rig.cluster.leader().process for name, rig in systems.items()}
    bytes_before = {}
    for name, rig in systems.items():
        progress(f"placing {name}")
        rig.caller.rate_per_s(IN_FLIGHT, 1)  # Fills the caches and buffers, whose size is fixed.
        bytes_before[name] = nodes[name].resident_bytes()
        place_actors(rig, COUNTS[name])

    # Over all the turns, so that a checkpoint which outlasts its own still counts.
    cpu_before_s = {name: cpu_s(rig) for name, rig in systems.items()}
    loads = {name: partial(r.caller.ask, "load", IN_FLIGHT, 1000) for name, r in systems.items()}
    rows: Rows = {}
    for name, turns in in_turns(loads, 4 if options.quick else 12).items():
        calls, elapsed_ns = map(sum, zip(*turns, strict=True))
        rates = [count / ns * 1e9 for count, ns in turns]
        spent_s = cpu_s(systems[name]) - cpu_before_s[name]
        grown_bytes = nodes[name].resident_bytes() - bytes_before[name]
        rows[name] = {
            "per_s": round(calls / elapsed_ns * 1e9),
            "least_per_s": round(min(rates)),
            "most_per_s": round(max(rates)),
            "cpu_us_per_call": round(spent_s / calls * 1e6, 2),
            "node_bytes_per_actor": round(grown_bytes / COUNTS[name]),
            "live": round(metrics(systems[name].cluster.leader())["keel_actors"]),
        }
    add_ratio(rows, "vs_100k", "cpu_us_per_call", "actors-1m", "actors-100k")
    return rows


def failed(rows: Rows) -> bool:
    return any(rows[name]["live"] != count for name, count in COUNTS.items())
