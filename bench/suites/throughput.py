"""Completed calls per second over 1,000 actors and three nodes, beside direct HTTP.

Each system runs at the number of calls in flight that a first, short trial finds best for it.
Every call carries the same 20 bytes, which compress well, except in the rows `*-random`.
"""

import statistics
from argparse import Namespace
from functools import partial

from common import rigs
from common.interleave import in_turns
from common.probe import Probe
from common.rows import Rows, add_ratio, progress
from harness import Sandbox

HTTP_IN_FLIGHT = (4, 8, 16, 32, 64)
SDK_IN_FLIGHT = (256, 1024, 4096)
ACTOR_IN_FLIGHT = (512, 1024, 2048, 4096, 16384)


def best_in_flight(probe: Probe, choices: tuple[int, ...], trial_s: float) -> int:
    probe.rate_per_s(choices[2], 4 * trial_s)  # Warms it up.
    return max(choices, key=lambda in_flight: probe.rate_per_s(in_flight, trial_s))


def with_random_payloads(sandbox: Sandbox, durability: str) -> Probe:
    probe = rigs.actor(sandbox, durability)
    probe.ask("random", 1)
    return probe


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    trial_s, round_s, rounds = (0.2, 0.6, 3) if options.quick else (1.0, 2.0, 7)
    systems = {
        "direct-http": (rigs.direct_http(sandbox), HTTP_IN_FLIGHT),
        "node-sync": (rigs.node_actor(sandbox, "sync"), SDK_IN_FLIGHT),
        "node-replicated": (rigs.node_actor(sandbox, "replicated"), SDK_IN_FLIGHT),
        "direct-http-python": (rigs.direct_http_python(sandbox), HTTP_IN_FLIGHT),
        "python-sync": (rigs.python_actor(sandbox, "sync"), SDK_IN_FLIGHT),
        "python-replicated": (rigs.python_actor(sandbox, "replicated"), SDK_IN_FLIGHT),
        "actor-sync": (rigs.actor(sandbox, "sync"), ACTOR_IN_FLIGHT),
        "actor-replicated": (rigs.actor(sandbox, "replicated"), ACTOR_IN_FLIGHT),
        "actor-sync-random": (with_random_payloads(sandbox, "sync"), ACTOR_IN_FLIGHT),
        "actor-replicated-random": (with_random_payloads(sandbox, "replicated"), ACTOR_IN_FLIGHT),
    }
    in_flight, measures = {}, {}
    for name, (probe, choices) in systems.items():
        progress(f"finding the best concurrency for {name}")
        in_flight[name] = best_in_flight(probe, choices, trial_s)
        measures[name] = partial(probe.rate_per_s, in_flight[name], round_s)

    rows: Rows = {
        name: {
            "per_s": round(statistics.median(rates)),
            "least_per_s": round(min(rates)),
            "most_per_s": round(max(rates)),
            "in_flight": in_flight[name],
        }
        for name, rates in in_turns(measures, rounds).items()
    }
    for name in rows:
        baseline = "direct-http-python" if "python" in name else "direct-http"
        add_ratio(rows, "vs_http", "per_s", name, baseline)
    return rows
