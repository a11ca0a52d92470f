"""Whose share the slowest calls are: Keel's or the machine's. Needs perf, and usually root.

perf watches each core for stalls of a millisecond or more: the hypervisor has `stopped` it, or a
task that has nothing to do with the benchmark has `taken` it. Both are given as a share of the
cores' time. A call is `near` a stall if it starts between two medians before it and the stall's own
length after it. `slowest_near_percent` is the share of the slowest 1% that were, and `clear_*` are
the figures of the calls that were not.

`half-*` is the open loop at half the peak, as in `load`, whose ratio it shares. Each figure is the
median of the turns.
"""

import statistics
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial

from common import perf, rigs, stalls
from common.interleave import in_turns
from common.probe import Probe, Trip
from common.rows import Row, Rows, percentile
from harness import Sandbox
from suites.load import MODES, offer, peak_per_s

NOTED_PER_S = 10_000  # In the open loop.


def quantiles(trips: Sequence[Trip], late_us: float) -> Row:
    p50_us, p99_us = (percentile([t.duration_ns / 1000 for t in trips], p) for p in (50, 99))
    return {"p50_us": p50_us, "p99_us": p99_us, "p99_vs_p50": p99_us / max(p50_us - late_us, 1)}


def attribute(trips: Sequence[Trip], samples: Sequence[perf.Sample], late_us: float = 0) -> Row:
    first_ns, last_ns = min(trips).start_ns, max(map(sum, trips))
    samples = [sample for sample in samples if first_ns <= sample.time_ns <= last_ns]
    kinds = {"stopped": stalls.stops(samples), "taken": stalls.intrusions(samples)}
    row = quantiles(trips, late_us)
    lead_ns = round(2000 * row["p50_us"])
    is_near = stalls.nearness([stall for kind in kinds.values() for stall in kind], lead_ns)
    clear = [trip for trip in trips if not is_near(trip.start_ns)]
    if not samples or not clear:
        raise RuntimeError("no call was clear of stalls; does perf sample idle cores here?")

    cores_ns = (last_ns - first_ns) * len({sample.core for sample in samples})
    for name, kind in kinds.items():
        row[f"{name}_percent"] = 100 * sum(stall.duration_ns for stall in kind) / cores_ns
    slowest = [trip for trip in trips if trip.duration_ns / 1000 >= row["p99_us"]]
    row["near_percent"] = 100 - 100 * len(clear) / len(trips)
    row["slowest_near_percent"] = 100 * statistics.mean(is_near(t.start_ns) for t in slowest)
    return row | {f"clear_{name}": figure for name, figure in quantiles(clear, late_us).items()}


def one_at_a_time(sandbox: Sandbox, probe: Probe, calls: int) -> Row:
    probe.renew_notes(1)
    with perf.timeline(sandbox) as samples:
        probe.latencies_us(calls)
    return attribute(probe.renew_notes(0), samples)


def half_peak(sandbox: Sandbox, probe: Probe, seconds: int) -> Row:
    rate = round(peak_per_s(probe, seconds / 12) / 2)
    probe.renew_notes(max(rate // NOTED_PER_S, 1))
    with perf.timeline(sandbox) as samples:
        late_us = offer(probe, rate, seconds)["late_p50_us"]
    return attribute(probe.renew_notes(0), samples, late_us)


def summarise(turns: Sequence[Row]) -> Row:
    row = {name: statistics.median(turn[name] for turn in turns) for name in turns[0]}
    row["clear_ratio_most"] = max(turn["clear_p99_vs_p50"] for turn in turns)
    return {name: round(x) if name.endswith("_us") else round(x, 1) for name, x in row.items()}


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    perf.check_usable(sandbox)
    calls, seconds, turns = (500, 1, 1) if options.quick else (5000, 6, 5)
    keel = {mode: rigs.actor(sandbox, mode) for mode in MODES}
    measures: dict[str, Callable[[], Row]] = {}
    for name, probe in (("floor-sync", rigs.floor(sandbox, "sync")), ("actor-sync", keel["sync"])):
        probe.warm_up(2 * calls)
        measures[name] = partial(one_at_a_time, sandbox, probe, calls)
    for mode, probe in keel.items():
        measures[f"half-{mode}"] = partial(half_peak, sandbox, probe, seconds)
    return {name: summarise(taken) for name, taken in in_turns(measures, turns).items()}
