"""Latency against offered rate, in an open loop, each call timed from when it was due.

The rates are shares of the peak that a closed loop reaches. Checkpoints and trimming go on as they
do by default. `late_*` say how late the caller was in making a call: because it was not run, or in
overload because Keel held it back.
`p99_vs_p50` takes the median lateness off the median, which would otherwise flatter the ratio.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from common import rigs
from common.plot import write_plot
from common.rows import Rows, progress
from harness import Sandbox

PERCENTS = (1, 10, 25, 50, 75, 90)
PEAK_IN_FLIGHT = (1024, 2048, 4096)
PERCENTILES = {"p50_us": "p50", "p99_us": "p99", "p999_us": "p99.9"}
TIMES = (*PERCENTILES, "late_p50_us", "late_p99_us")
MODES = ("sync", "replicated")


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help="default: build/load.svg")


def sweep(sandbox: Sandbox, mode: str, seconds: int) -> Rows:
    rig = rigs.actor_rig(sandbox, mode)
    peak = max(rig.caller.rate_per_s(in_flight, seconds / 2) for in_flight in PEAK_IN_FLIGHT)
    rows: Rows = {}
    for percent in PERCENTS:
        rate = round(peak * percent / 100)
        progress(f"{mode}: {rate:,} calls/s")
        count, elapsed_ns, *times_ns = rig.caller.ask("offer", rate, seconds * 1000)
        row = {"offered_per_s": float(rate), "per_s": round(count / elapsed_ns * 1e9)}
        row |= {name: round(ns / 1000) for name, ns in zip(TIMES, times_ns, strict=True)}
        row["p99_vs_p50"] = round(row["p99_us"] / max(row["p50_us"] - row["late_p50_us"], 1), 1)
        rows[f"{mode}-{percent}%"] = row
    return rows


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    for mode in MODES:
        with sandbox.part() as part:
            rows |= sweep(part, mode, seconds=1 if options.quick else 6)

    series = {
        f"{mode} {label}": [
            (row["offered_per_s"], row[column])
            for name, row in rows.items()
            if name.startswith(mode)
        ]
        for mode in MODES
        for column, label in PERCENTILES.items()
    }
    path = options.plot or sandbox.build / "load.svg"
    title = "Latency against offered rate, three nodes on loopback"
    write_plot(path, title, ("calls per second", "microseconds"), series)
    progress(f"wrote {path}")
    return rows
