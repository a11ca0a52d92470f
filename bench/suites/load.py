"""Latency against offered rate, in an open loop, each call timed from when it was due.

The rates are shares of the peak that a closed loop reaches. Checkpoints and trimming go on as they
do by default. `late_*` say how late the caller was in making a call: because it was not run, or in
overload because Keel held it back. `stolen_percent` is the hypervisor's share of the cores.
`p99_vs_p50` takes the median lateness off the median, which would otherwise flatter the ratio.

A machine's speed may drift far from that of the one peak. So in the `-half` rows each turn measures
the peak afresh, just before it offers half of it. Keel takes those turns with a stand-in that has
its hops, writes, actors' locks and peak rate but none of its logic, to show what tail the machine
brings. The payload is always the same and compresses well, except in `-noise` rows. Each row is the
turn with the middle ratio, and a turn that fell `behind` counts as the worst.
"""

import statistics
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from common import rigs
from common.interleave import in_turns
from common.plot import write_plot
from common.probe import Probe
from common.rows import Row, Rows, progress
from common.steal import with_steal
from harness import Sandbox

PERCENTS = (1, 10, 25, 50, 75, 90)
PEAK_IN_FLIGHT = (1024, 2048, 4096)
PERCENTILES = {"p50_us": "p50", "p99_us": "p99", "p999_us": "p99.9"}
TIMES = (*PERCENTILES, "late_p50_us", "late_p99_us")
SPREADS = {
    "offered_per_s": ("offered_least", "offered_most"),
    "p99_us": ("p99_least_us", "p99_most_us"),
    "stolen_percent": ("stolen_least", "stolen_most"),
    "p99_vs_p50": ("ratio_least", "ratio_most"),
}
MODES = ("sync", "replicated")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="default: build/load.svg")


def offer(probe: Probe, rate: int, seconds: int) -> Row:
    count, elapsed_ns, *times_ns = probe.ask("offer", rate, seconds * 1000)
    row = {"offered_per_s": float(rate), "per_s": round(count / elapsed_ns * 1e9)}
    row |= {name: round(ns / 1000) for name, ns in zip(TIMES, times_ns, strict=True)}
    row["p99_vs_p50"] = round(row["p99_us"] / max(row["p50_us"] - row["late_p50_us"], 1), 1)
    return row


def fell_behind(turn: Row, turns: list[Row]) -> bool:
    """A standing backlog raises the median, which flatters the ratio."""
    slow = "offered_per_s" in turn and turn["per_s"] < 0.98 * turn["offered_per_s"]
    return slow or turn["p50_us"] > 5 * min(each["p50_us"] for each in turns)


def middle_turn(turns: list[Row], spreads: Mapping[str, tuple[str, str]] = SPREADS) -> Row:
    ranked = sorted(turns, key=lambda turn: (fell_behind(turn, turns), turn["p99_vs_p50"]))
    row = dict(ranked[len(turns) // 2])
    for figure, (least, most) in spreads.items():
        row[least] = min(turn[figure] for turn in turns)
        row[most] = max(turn[figure] for turn in turns)
    return row | {"behind": sum(fell_behind(turn, turns) for turn in turns)}


def peak_per_s(probe: Probe, seconds: float) -> float:
    return max(probe.rate_per_s(in_flight, seconds) for in_flight in PEAK_IN_FLIGHT)


def match_peaks(stand_in: Probe, keel: Probe, turn_s: float) -> float:
    """Sets the stand-in's work for a peak like Keel's, and returns the ratio of the two peaks."""

    def ratio_at(work: float) -> float:
        stand_in.ask("work", max(round(work), 1))
        return statistics.median(
            peak_per_s(stand_in, turn_s) / peak_per_s(keel, turn_s) for _ in range(5)
        )

    work = 200.0
    for _ in range(3):
        work *= ratio_at(work)
    return ratio_at(work)


def sweep(keel: Probe, mode: str, seconds: int) -> Rows:
    peak = peak_per_s(keel, seconds / 2)
    rows: Rows = {}
    for percent in PERCENTS:
        rate = round(peak * percent / 100)
        progress(f"{mode}: {rate:,} calls/s")
        rows[f"{mode}-{percent}%"] = with_steal(partial(offer, keel, rate, seconds))
    return rows


def offer_half_peak(probe: Probe, seconds: int) -> Row:
    rate = round(peak_per_s(probe, seconds / 12) / 2)
    return with_steal(partial(offer, probe, rate, seconds))


def offer_noise_at_half_peak(keel: Probe, seconds: int) -> Row:
    keel.ask("noise", 1)
    row = offer_half_peak(keel, seconds)
    keel.ask("noise", 0)
    return row


def turns_at_half_peak(keel: Probe, stand_in: Probe, mode: str, seconds: int, turns: int) -> Rows:
    peak_ratio = match_peaks(stand_in, keel, seconds / 40)
    measures = {
        f"{mode}-half": partial(offer_half_peak, keel, seconds),
        f"{mode}-half-noise": partial(offer_noise_at_half_peak, keel, seconds),
        f"stand-in-{mode}-half": partial(offer_half_peak, stand_in, seconds),
    }
    rows = {name: middle_turn(taken) for name, taken in in_turns(measures, turns).items()}
    rows[f"stand-in-{mode}-half"]["peak_vs_keel"] = round(peak_ratio, 2)
    return rows


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    for mode in MODES:
        with sandbox.part() as part:
            seconds, turns = (1, 1) if options.quick else (6, 5)
            keel = rigs.actor(part, mode)
            rows |= sweep(keel, mode, seconds)
            rows |= turns_at_half_peak(keel, rigs.stand_in(part, mode), mode, seconds, turns)

    series = {
        f"{mode} {label}": [
            (row["offered_per_s"], row[column])
            for row in (rows[f"{mode}-{percent}%"] for percent in PERCENTS)
        ]
        for mode in MODES
        for column, label in PERCENTILES.items()
    }
    path = options.plot or sandbox.build / "load.svg"
    title = "Latency against offered rate, three nodes on loopback"
    write_plot(path, title, ("calls per second", "microseconds"), series)
    progress(f"wrote {path}")
    return rows
