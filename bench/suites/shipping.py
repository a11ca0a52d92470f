"""The paper's Container Shipping application under faults, with its invariants checked.

Without --faults it measures orders against the floor and at saturation, and then injects faults of
every kind. See docs/shipping.md.
"""

import math
import shutil
import statistics
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

from common import rigs
from common.rows import Rows, format_table, progress
from harness import Cluster, Sandbox
from shipping.driver.campaign import Campaign, Plan
from shipping.driver.deployment import Deployment, Settings
from shipping.driver.faults import KINDS
from shipping.driver.results import Results
from shipping.driver.server import PageServer, Showcase
from shipping.driver.state import settle

FLOOD_IN_FLIGHT = 64
CALM_DAY_MS, FAULTY_DAY_MS, SERVED_DAY_MS = 1000, 250, 2000


def whole(least: int, most: float = math.inf) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and least <= int(text) <= most):
            limits = f"from {least}" + (f" to {most}" if most < math.inf else "")
            raise ArgumentTypeError(f"{text!r} is not a whole number {limits}")
        return int(text)

    return parse


def address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host:
        raise ArgumentTypeError(f"{text!r} is not HOST:PORT")
    return host, whole(0, 65535)(port)


def add_options(parser: ArgumentParser) -> None:
    def number(
        flag: str, about: str, default: int | None, least: int, most: float = math.inf
    ) -> None:
        about += "" if default is None else f" (default: {default})"
        parser.add_argument(flag, type=whole(least, most), default=default, metavar="N", help=about)

    mode = parser.add_mutually_exclusive_group()
    mode.add_argument(
        "--faults", choices=(*KINDS, "mixed"), help="only inject faults, of this kind"
    )
    mode.add_argument(
        "--serve", action="store_true", help="run until interrupted, with a live page"
    )
    mode.add_argument(
        "--sum", nargs="+", type=Path, metavar="FILE", help="add up earlier runs' samples"
    )
    parser.add_argument(
        "--listen",
        type=address,
        default=("127.0.0.1", 0),
        metavar="HOST:PORT",
        help="for the page, which has no login (default: 127.0.0.1 and a free port)",
    )
    number("--count", "of faults (default: 100, or 12 with --quick)", None, 0)
    number("--seed", "for the simulators and the faults", 1, 0, 2**32 - 1)
    number("--freeze-every", "every Nth fault is a freeze and not a kill; 0 for none", 10, 0)
    parser.add_argument("--log-faults", action="store_true", help="each fault kills log nodes too")
    number("--member-timeout-ms", "after which a frozen process is evicted", 1000, 200, 20_000)
    number("--order-timeout-ms", "after which an order is rolled back", 120_000, 1, 120_000)
    number("--fleet", "ships", 10, 1, 20)
    number("--divisor", "of the ships' capacities", 1, 1, 20_000)
    number(
        "--day-ms",
        "length of a day (default: 250 under faults, 1000 before, 2000 with --serve)",
        None,
        10,
        20_000,
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for samples and plots (default: shipping/ in the build directory)",
    )


def deploy(sandbox: Sandbox, options: Namespace, hosts: int) -> Deployment:
    timeout = [] if options.serve else ["--member-timeout", f"{options.member_timeout_ms}ms"]
    cluster = Cluster(sandbox, flags=timeout).start()
    settings = Settings(options.fleet, options.divisor, options.order_timeout_ms)
    return Deployment(cluster, settings, options.seed, hosts)


def serve(sandbox: Sandbox, options: Namespace) -> None:
    with PageServer(options.listen) as server:
        deployment = deploy(sandbox, options, hosts=2)
        deployment.simulators.knobs(day_ms=options.day_ms or SERVED_DAY_MS)
        server.show(Showcase(deployment, options.seed))


def time_floor(campaign: Campaign, sandbox: Sandbox, rounds: int) -> float:
    """The median of `floor-sync` in milliseconds, measured in turns with days of orders."""
    samples = []
    with sandbox.part() as part:
        floor = rigs.floor(part, "sync")
        floor.latencies_us(500)
        for number in range(rounds):
            progress(f"without faults: round {number + 1} of {rounds}")
            campaign.pass_days(2)
            settle(campaign.deployment)
            samples += floor.latencies_us(300)
            campaign.simulators.command("resume")
    return statistics.median(samples) / 1000


def run_campaign(sandbox: Sandbox, options: Namespace, out: Path) -> tuple[Results, Rows]:
    count = options.count if options.count is not None else 12 if options.quick else 100
    plan = Plan(options.faults or "mixed", count, options.freeze_every, options.log_faults)
    deployment = deploy(
        sandbox, options, hosts=3 if count and plan.kind in ("paired", "mixed") else 2
    )
    campaign = Campaign(deployment, options.seed, progress)
    rows: Rows = {}
    with campaign.checked():
        if not options.faults:
            deployment.simulators.knobs(day_ms=options.day_ms or CALM_DAY_MS)
            floor_ms = time_floor(campaign, sandbox, rounds=4 if options.quick else 12)
            rows["floor-sync"] = {"median_ms": round(floor_ms, 3)}
            campaign.end_calm()
        deployment.simulators.knobs(day_ms=options.day_ms or FAULTY_DAY_MS)
        campaign.pass_days(2)
        campaign.inject(plan)
        if not options.faults and not campaign.results.violations:
            progress(f"saturation: {FLOOD_IN_FLIGHT} orders in flight")
            rate = campaign.flood(FLOOD_IN_FLIGHT, seconds=2 if options.quick else 10)
            rows["saturation"] = {"orders_per_s": round(rate)}

    name = f"{plan.kind}{'-log' if plan.log_faults else ''}-{options.seed}"
    campaign.results.save(out / f"{name}.json")
    if campaign.results.violations:
        logs = out / f"{name}-logs"
        logs.mkdir(exist_ok=True)
        for path in sandbox.directory.glob("*.err"):
            shutil.copy(path, logs)
        progress(f"the processes' logs are in {logs}")
    return campaign.results, rows


def print_details(rows: Rows) -> None:
    """In two tables, because one for all would be mostly gaps."""
    times = {name: row for name, row in rows.items() if "median_ms" in row}
    counts = {name: row for name, row in rows.items() if name not in (*times, "shipping")}
    print(format_table(counts), format_table(times), sep="\n\n", end="\n\n")


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    if options.serve:
        serve(sandbox, options)
        raise SystemExit(0)
    out = options.out or sandbox.build / "shipping"
    out.mkdir(parents=True, exist_ok=True)
    results, more = (
        (Results.load(options.sum), {}) if options.sum else run_campaign(sandbox, options, out)
    )
    results.plot(out)
    progress(f"samples and plots are in {out}")
    for violation in results.violations[:50]:
        progress(f"VIOLATION {violation}")
    rows = results.rows() | more
    if "floor-sync" in rows and "calm-order" in rows:
        ratio = rows["calm-order"]["median_ms"] / rows["floor-sync"]["median_ms"]
        rows["calm-order"]["vs_floor"] = round(ratio, 1)
    if options.json:
        return rows
    print_details(rows)
    return {"shipping": rows["shipping"]}


def failed(rows: Rows) -> bool:
    return rows["shipping"]["violations"] > 0
