"""A quiet application's calls, alone and beside another application that floods the cluster.

The quiet one makes one call at a time. Its neighbour keeps 4,096 calls in flight, or 16 events of
1 MB, or has a million unfinished requests purged. `neighbour_per_s` counts those. A run publishes
at most 1 GB, to a topic that keeps 32 MiB.
"""

import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from common import rigs
from common.probe import Probe
from common.rows import Row, Rows, add_ratio, percentile, progress
from harness import Cluster, Sandbox

CALLS_IN_FLIGHT = 4096
EVENTS_MOST = 1000
REQUESTS = 1_000_000
REQUESTS_PER_SENDER = 250_000  # A member is throttled soon after that.


def beside(quiet: Probe, noise: Callable[[], int]) -> Row:
    """Times calls for as long as `noise` runs. That returns how much it did."""
    samples: list[float] = []
    with ThreadPoolExecutor(1) as pool:
        start = time.monotonic()
        running = pool.submit(noise)
        while not samples or not running.done():
            samples += quiet.latencies_us(10)
        done, seconds = running.result(), time.monotonic() - start
    row = {
        "p50_us": round(percentile(samples, 50), 1),
        "p99_us": round(percentile(samples, 99), 1),
        "max_us": round(max(samples), 1),
        "calls": len(samples),
    }
    return row | {"neighbour_per_s": round(done / seconds)} if done else row


def keep_still(seconds: float) -> int:
    time.sleep(seconds)
    return 0


def beside_calls(cluster: Cluster, quiet: Probe, milliseconds: int) -> Row:
    sandbox = cluster.sandbox
    host = rigs.start_host(cluster, ECHO_APP="busy")
    caller = Probe(sandbox, sandbox.build / "bench/caller", env=cluster.env | {"ECHO_APP": "busy"})
    row = beside(quiet, lambda: caller.ask("load", CALLS_IN_FLIGHT, milliseconds)[0])
    host.stop()
    return row


def beside_purge(cluster: Cluster, quiet: Probe, noisy: Probe) -> Row:
    for first in range(0, REQUESTS, REQUESTS_PER_SENDER):
        rigs.start_probe(cluster, "noisy").ask("tell", first, REQUESTS_PER_SENDER)

    def purge() -> int:
        (killed,) = noisy.ask("purge")
        if killed != REQUESTS:
            raise RuntimeError(f"the purge killed {killed} requests of {REQUESTS}")
        return killed

    return beside(quiet, purge)


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    milliseconds = 2000 if options.quick else 6000
    rig = rigs.actor_rig(sandbox, "sync")
    cluster, quiet, noisy = rig.cluster, rig.caller, rigs.start_probe(rig.cluster, "noisy")
    quiet.warm_up(1000, most_s=2)
    measures: dict[str, Callable[[], Row]] = {
        "alone": lambda: beside(quiet, lambda: keep_still(milliseconds / 1000)),
        "beside-calls": lambda: beside_calls(cluster, quiet, milliseconds),
        "beside-events": lambda: beside(
            quiet, lambda: noisy.ask("events", EVENTS_MOST, milliseconds)[0]
        ),
        "beside-purge": lambda: beside_purge(cluster, quiet, noisy),
    }
    rows: Rows = {}
    for name, run in measures.items():
        progress(f"measuring {name}")
        rows[name] = run()
        add_ratio(rows, "vs_alone", "p50_us", name, "alone")
    return rows
