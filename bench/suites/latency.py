"""The paper's experiment: the time of one call of 20 bytes, with nothing else in flight.

`vs_http` is a row's median over that of direct HTTP under the same conditions, and `paper_vs_http`
the same ratio in the paper's table: its "KAR Actor" column, on three brokers. Python's rows are
compared with `direct-http-python`.
"""

import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

from common import rigs
from common.interleave import latency_rows
from common.probe import Probe
from common.rows import Rows, add_ratio, progress
from harness import Sandbox

MODES = ("sync", "replicated")
PAPER_VS_HTTP = {"js-actor-replicated": 5.16, "node-replicated": 5.16}

PAUSE_US = 10_000  # As in KAR's own benchmark. It lets the processors fall asleep.
PAUSED = ("direct-http", "actor-sync", "actor-replicated")

Rig = Callable[[Sandbox], Probe]


def in_both_modes(name: str, rig: Callable[..., Probe], **settings: int) -> dict[str, Rig]:
    return {name.format(mode): partial(rig, durability=mode, **settings) for mode in MODES}


MAIN_RIGS: dict[str, Rig] = {
    "direct-http": rigs.direct_http,
    "direct-http-c": partial(rigs.direct_http_c, io=""),
    "direct-http-c-epoll": partial(rigs.direct_http_c, io="epoll"),
    **in_both_modes("floor-{}", rigs.floor),
    **in_both_modes("actor-{}", rigs.actor),
    **in_both_modes("actor-{}-no-poll", rigs.actor_without_polling),
    **in_both_modes("embedded-{}", rigs.embedded),
    **in_both_modes("node-{}", rigs.node_actor),
    "direct-http-python": rigs.direct_http_python,
    **in_both_modes("python-{}", rigs.python_actor),
    **in_both_modes("ingress-{}", rigs.ingress),
    **in_both_modes("js-actor-{}", rigs.js_actor),
    **in_both_modes("actor-{}-one-node", rigs.actor, nodes=1),
    **in_both_modes("actor-{}-tls", rigs.actor_tls),
}
DELAYED_RIGS: dict[str, Rig] = {
    "direct-http-delayed": partial(rigs.direct_http, delayed=True),
    **in_both_modes("actor-{}-delayed", rigs.actor_delayed),
    **in_both_modes("node-{}-delayed", rigs.node_actor, delayed=True),
}


def add_options(parser: ArgumentParser) -> None:
    names = [*MAIN_RIGS, *DELAYED_RIGS, "paused"]
    parser.add_argument("--rows", nargs="+", choices=names, metavar="ROW", help="only these")


def warm_up(probe: Probe, name: str, quick: bool) -> None:
    """Node needs thousands of calls to compile its hot paths, and C and Python need few."""
    node = re.match("direct-http(?!-c|-python)|ingress-|js-|node-", name)
    if not quick:
        probe.warm_up(10_000 if node else 1000)
    elif node:
        probe.warm_up(5000, most_s=2 if name.endswith("-delayed") else 4)
    else:
        probe.warm_up(500, most_s=0.15)


def warmed(sandbox: Sandbox, group: dict[str, Rig], options: Namespace) -> dict[str, Probe]:
    probes = {}
    for name, rig in group.items():
        if not options.rows or name in options.rows:
            progress(f"warming {name} up")
            probes[name] = rig(sandbox)
            warm_up(probes[name], name, options.quick)
    return probes


def compared(rows: Rows, baseline: str) -> Rows:
    for name in rows:
        own = "direct-http-python" if "python" in name else baseline
        add_ratio(rows, "vs_http", "p50_us", name, own)
    return rows


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    calls, rounds = (400, 4) if options.quick else (10_000, 20)
    with sandbox.part() as part:
        probes = warmed(part, MAIN_RIGS, options)
        rows = compared(latency_rows(probes, calls, rounds), "direct-http")
        if not options.rows or "paused" in options.rows:
            paused = {f"{name}-paused": probes[name] for name in PAUSED if name in probes}
            rows |= compared(
                latency_rows(paused, calls // 10, rounds, PAUSE_US), "direct-http-paused"
            )
    probes = warmed(sandbox, DELAYED_RIGS, options)
    rows |= compared(latency_rows(probes, calls // 4, rounds), "direct-http-delayed")

    for mode in MODES:
        for name in (f"actor-{mode}", f"actor-{mode}-no-poll"):
            add_ratio(rows, "vs_floor", "p50_us", name, f"floor-{mode}")
    for name in PAPER_VS_HTTP.keys() & rows.keys():
        rows[name]["paper_vs_http"] = PAPER_VS_HTTP[name]
    return rows
