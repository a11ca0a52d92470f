"""The paper's experiment: the time of one call of 20 bytes, with nothing else in flight."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

from common import rigs
from common.interleave import latency_rows
from common.probe import Probe
from common.rows import Rows, add_ratio, progress
from harness import Sandbox

MODES = ("sync", "replicated")

RIGS: dict[str, Callable[[Sandbox], Probe]] = {
    "direct-http": rigs.direct_http,
    **{f"floor-{mode}": partial(rigs.floor, durability=mode) for mode in MODES},
    **{f"actor-{mode}": partial(rigs.actor, durability=mode) for mode in MODES},
    **{f"js-actor-{mode}": partial(rigs.js_actor, durability=mode) for mode in MODES},
}


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--rows", nargs="+", choices=RIGS, metavar="ROW", help="only these")


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    warm_up, calls, rounds = (2000, 1000, 4) if options.quick else (5000, 10_000, 20)
    probes = {}
    for name in options.rows or RIGS:
        progress(f"warming {name} up")
        probes[name] = RIGS[name](sandbox)
        probes[name].latencies_us(warm_up)

    rows = latency_rows(probes, calls, rounds)
    for name in rows:
        add_ratio(rows, "vs_http", "p50_us", name, "direct-http")
    for mode in MODES:
        add_ratio(rows, "vs_floor", "p50_us", f"actor-{mode}", f"floor-{mode}")
    return rows
