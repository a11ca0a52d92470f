"""Latency against offered rate, in an open loop, each call timed from when it was due.

The rates are shares of the peak that a closed loop reaches. Checkpoints and trimming go on as they
do by default. `late_*` say how late the caller was in making a call: because it was not run, or in
overload because Keel held it back.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from common import rigs
from common.plot import write_plot
from common.probe import Probe
from common.rows import Row, Rows, progress
from harness import Sandbox

PERCENTS = (1, 10, 25, 50, 75, 90)
PEAK_IN_FLIGHT = (1024, 2048, 4096)
PERCENTILES = {"p50_us": "p50", "p99_us": "p99", "p999_us": "p99.9"}
TIMES = (*PERCENTILES, "late_p50_us", "late_p99_us")
MODES = ("sync", "replicated")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="default: build/load.svg")


def offer(probe: Probe, rate: int, seconds: int) -> Row:
    count, elapsed_ns, *times_ns = probe.ask("offer", rate, seconds * 1000)
    row = {"offered_per_s": float(rate), "per_s": round(count / elapsed_ns * 1e9)}
    return row | {name: round(ns / 1000) for name, ns in zip(TIMES, times_ns, strict=True)}


def sweep(keel: Probe, mode: str, seconds: int) -> Rows:
    peak = max(keel.rate_per_s(in_flight, seconds / 2) for in_flight in PEAK_IN_FLIGHT)
    rows: Rows = {}
    for percent in PERCENTS:
        rate = round(peak * percent / 100)
        progress(f"{mode}: {rate:,} calls/s")
        rows[f"{mode}-{percent}%"] = offer(keel, rate, seconds)
    return rows


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    for mode in MODES:
        with sandbox.part() as part:
            rows |= sweep(rigs.actor(part, mode), mode, 1 if options.quick else 6)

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
