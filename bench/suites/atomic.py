"""What atomic methods cost and what pipelining gains, on three nodes in `sync` mode.

`empty` and `increment-*` make one call at a time, `hot-*` send many calls to one actor, and
`many-*` spread them over 1,000. `wrong` is how far a row's counters are from its increments.
`shipping` is the paper's application, and `shipping-release-1` the same as release 0.1.0 built it.
"""

import statistics
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path

from common.interleave import in_turns, latency_rows
from common.probe import Probe
from common.rows import Row, Rows, add_ratio, progress
from harness import Cluster, Sandbox
from shipping.driver.campaign import Campaign
from shipping.driver.deployment import Deployment, Settings
from soaking.releases import build_release
from soaking.shared import SoakError
from suites.shipping import CALM_DAY_MS, FLOOD_IN_FLIGHT

# Each row's type, method and number of actors.
LONE = {
    "empty": ("Classic", "empty", 1),
    "increment-atomic": ("Atomic", "increment", 1),
    "increment-classic": ("Classic", "increment", 1),
}
CROWDS = {
    "hot-plain": ("Atomic", "increment", 1),
    "hot-pipelined": ("Pipelined", "increment", 1),
    "many-empty": ("Classic", "empty", 1000),
    "many-atomic": ("Atomic", "increment", 1000),
}
HOT_IN_FLIGHT, MANY_IN_FLIGHT = 512, 2048
SHIPPING_PROGRAMS = ["keel", "bench/shipping/shipping-server", "bench/shipping/shipping-simulators"]

# A row, its baseline, the figure that they compare, and the column for the ratio.
RATIOS = [
    ("increment-atomic", "empty", "p50_us", "vs_empty"),
    ("increment-classic", "empty", "p50_us", "vs_empty"),
    ("hot-pipelined", "hot-plain", "per_s", "vs_plain"),
    ("many-atomic", "many-empty", "per_s", "vs_empty"),
    ("shipping", "shipping-release-1", "per_s", "rate_vs_release"),
    ("shipping", "shipping-release-1", "p50_us", "p50_vs_release"),
]


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--only", choices=("counters", "shipping"), help="only those rows")
    parser.add_argument(
        "--release-1",
        type=Path,
        metavar="DIR",
        help="a build of release 0.1.0 (default: it is built in build-release-1/, unless --quick)",
    )


def start_counters(cluster: Cluster) -> dict[str, Probe]:
    program = cluster.sandbox.build / "bench/counters"
    cluster.client(program)
    return {
        name: Probe(cluster.sandbox, program, *words, env=cluster.env)
        for name, words in (LONE | CROWDS).items()
    }


def measure_counters(sandbox: Sandbox, quick: bool) -> Rows:
    calls, round_s, rounds = (600, 0.4, 3) if quick else (10_000, 2.0, 10)
    probes = start_counters(Cluster(sandbox).start())
    for name in LONE:
        probes[name].warm_up(200)
    rows = latency_rows({name: probes[name] for name in LONE}, calls, rounds=20)

    loads = {
        name: partial(probes[name].rate_per_s, MANY_IN_FLIGHT if actors > 1 else HOT_IN_FLIGHT)
        for name, (_, _, actors) in CROWDS.items()
    }
    for load in loads.values():
        load(round_s / 4)
    turns = in_turns({name: partial(load, round_s) for name, load in loads.items()}, rounds)
    rows |= {name: {"per_s": round(statistics.median(rates))} for name, rates in turns.items()}
    for name, (_, method, _) in (LONE | CROWDS).items():
        if method == "increment":
            increments, total = probes[name].ask("count")
            rows[name]["wrong"] = abs(increments - total)
    return rows


def ship(sandbox: Sandbox, build: Path, quick: bool) -> Row:
    """One turn, on a new cluster: some calm days, and then a flood of orders."""
    with Sandbox(sandbox.part().directory, build) as part:
        campaign = Campaign(Deployment(Cluster(part).start(), Settings()), 1, progress)
        rate = 0.0
        with campaign.checked():
            campaign.simulators.knobs(day_ms=CALM_DAY_MS)
            campaign.pass_days(3 if quick else 10)
            campaign.end_calm()
            rate = campaign.flood(FLOOD_IN_FLIGHT, seconds=2 if quick else 10)
    results = campaign.results
    if results.violations:
        raise RuntimeError(f"shipping in {build} broke its invariants: {results.violations[:5]}")
    return {"p50_us": statistics.median(results.calm_ms) * 1000, "per_s": rate}


def shipping_builds(sandbox: Sandbox, options: Namespace) -> dict[str, Path]:
    builds = {"shipping": sandbox.build}
    if options.release_1:
        builds["shipping-release-1"] = options.release_1.resolve()
    elif not options.quick:
        progress("building release 0.1.0")
        try:
            builds["shipping-release-1"] = build_release(1, SHIPPING_PROGRAMS)
        except SoakError as error:
            raise RuntimeError(f"{error}\nName a build of it with --release-1.") from None
    return builds


def measure_shipping(sandbox: Sandbox, options: Namespace) -> Rows:
    builds = shipping_builds(sandbox, options)
    turns = {name: partial(ship, sandbox, build, options.quick) for name, build in builds.items()}
    return {
        name: {column: round(statistics.median(row[column] for row in rows)) for column in rows[0]}
        for name, rows in in_turns(turns, rounds=1 if options.quick else 3).items()
    }


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    if options.only != "shipping":
        with sandbox.part() as part:
            rows |= measure_counters(part, options.quick)
    if options.only != "counters":
        rows |= measure_shipping(sandbox, options)
    for name, baseline, figure, column in RATIOS:
        add_ratio(rows, column, figure, name, baseline)
    return rows


def failed(rows: Rows) -> bool:
    return any(row.get("wrong") for row in rows.values())
