"""What the slowest calls met: a stalled core, or not. Needs perf, and usually root.

perf watches each core for stalls of two samples or more, which is about a millisecond: the
hypervisor has `stopped` it, or another task, perhaps perf itself, has `taken` it. Both are given as
a share of the cores' time, and may count up to a sample too much for each stall. A call is `near` a
stall if it starts between two medians before it and the stall's own length after it.
`slowest_near_percent` is the share of the slowest 1% that were, which says something only where it
is far above `near_percent`. `clear_*` are the figures of the calls that were not. A turn in which
most calls were near has none.

A stall does not acquit Keel: writing to the disk can provoke stops, and Keel may write too much. So
each row takes turns with a control that has none of Keel's code. The stand-in has about the same
writes. The floor has six for a call where Keel has a little over four, but it never zeroes a
segment or takes a checkpoint.

`half-*` is the open loop at half the peak. As in `load`, a row is the turn with the middle ratio,
and one that fell `behind` counts as the worst. But each `clear_*` figure is its own median of the
turns, in which one without it is the worst too. `*_least` and `*_most` span the turns.
"""

import statistics
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from functools import partial

from common import perf, rigs, stalls
from common.interleave import in_turns
from common.probe import Probe, Trip
from common.rows import Row, Rows, percentile, progress
from harness import Sandbox
from suites.load import MODES, fell_behind, match_peaks, middle_turn, offer, peak_per_s

NOTED_PER_S = 10_000  # In the open loop.
CLEAR = ("clear_p50_us", "clear_p99_us", "clear_p99_vs_p50")
SPREADS = {
    "p99_vs_p50": ("ratio_least", "ratio_most"),
    "stopped_percent": ("stopped_least", "stopped_most"),
}


def quantiles(trips: Sequence[Trip], late_us: float) -> Row:
    p50_us, p99_us = (percentile([t.duration_ns / 1000 for t in trips], p) for p in (50, 99))
    return {"p50_us": p50_us, "p99_us": p99_us, "p99_vs_p50": p99_us / max(p50_us - late_us, 1)}


def attribute(trips: Sequence[Trip], samples: Sequence[perf.Sample], late_us: float = 0) -> Row:
    first_ns, last_ns = min(trips).start_ns, max(map(sum, trips))
    samples = [sample for sample in samples if first_ns <= sample.time_ns <= last_ns]
    if not samples:
        raise RuntimeError("perf took no sample during the calls")
    kinds = {"stopped": stalls.stops(samples), "taken": stalls.intrusions(samples)}
    strangers = Counter(sample.thread for sample in samples if stalls.is_stranger(sample))
    progress(f"samples of other tasks: {dict(strangers.most_common(3))}")
    row = quantiles(trips, late_us)
    lead_ns = round(2000 * row["p50_us"])
    is_near = stalls.nearness([stall for kind in kinds.values() for stall in kind], lead_ns)
    clear = [trip for trip in trips if not is_near(trip.start_ns)]

    cores_ns = (last_ns - first_ns) * len({sample.core for sample in samples})
    for name, kind in kinds.items():
        row[f"{name}_percent"] = 100 * sum(stall.duration_ns for stall in kind) / cores_ns
    slowest = [trip for trip in trips if trip.duration_ns / 1000 >= row["p99_us"]]
    row["near_percent"] = 100 - 100 * len(clear) / len(trips)
    row["slowest_near_percent"] = 100 * statistics.mean(is_near(t.start_ns) for t in slowest)
    if len(clear) < len(trips) / 2:
        return row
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
        offered = offer(probe, rate, seconds)
    rates = {name: offered[name] for name in ("offered_per_s", "per_s")}
    return rates | attribute(probe.renew_notes(0), samples, offered["late_p50_us"])


def single_calls(sandbox: Sandbox, quick: bool) -> dict[str, list[Row]]:
    calls, turns = (500, 1) if quick else (5000, 5)
    probes = {"actor-sync": rigs.actor(sandbox, "sync"), "floor-sync": rigs.floor(sandbox, "sync")}
    for probe in probes.values():
        probe.warm_up(2 * calls)
    measures = {name: partial(one_at_a_time, sandbox, p, calls) for name, p in probes.items()}
    return in_turns(measures, turns)


def many_calls(sandbox: Sandbox, quick: bool, mode: str) -> dict[str, list[Row]]:
    seconds, turns = (1, 1) if quick else (6, 5)
    keel, stand_in = rigs.actor(sandbox, mode), rigs.stand_in(sandbox, mode)
    peak_ratio = match_peaks(stand_in, keel, seconds / 40)
    probes = {f"half-{mode}": keel, f"stand-in-half-{mode}": stand_in}
    measures = {name: partial(half_peak, sandbox, p, seconds) for name, p in probes.items()}
    taken = in_turns(measures, turns)
    for turn in taken[f"stand-in-half-{mode}"]:
        turn["peak_vs_keel"] = peak_ratio
    return taken


def summary(turns: list[Row]) -> Row:
    row = {name: x for name, x in middle_turn(turns, SPREADS).items() if name not in CLEAR}
    clear = [turn for turn in turns if CLEAR[0] in turn and not fell_behind(turn, turns)]
    row["clear_turns"] = len(clear)
    middle = len(turns) // 2  # The other turns rank as the worst.
    if middle >= len(clear):
        progress("too few turns had clear calls; does perf sample idle cores here?")
        return row
    row |= {name: sorted(turn[name] for turn in clear)[middle] for name in CLEAR}
    ratios = [turn["clear_p99_vs_p50"] for turn in clear]
    return row | {"clear_least": min(ratios), "clear_most": max(ratios)}


def rounded(row: Row) -> Row:
    return {name: round(x) if name.endswith("_us") else round(x, 2) for name, x in row.items()}


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    perf.check_usable(sandbox)
    rows: Rows = {}
    for group in [partial(single_calls), *(partial(many_calls, mode=mode) for mode in MODES)]:
        with sandbox.part() as part:
            for name, turns in group(part, options.quick).items():
                rows[name] = rounded(summary(turns))
    return rows
