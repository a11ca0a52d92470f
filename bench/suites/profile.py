"""Whose share a cost is: the kernel's, the client's or Keel's. Needs perf, and the right to use it.

Times are microseconds of processor time for one call or record, over the whole machine. `keel_us`
is all that runs outside the kernel in the nodes, the sidecars and the C SDK's processes, libraries
and probes included. `client_us` is the same for Node, librdkafka and the floor. Of `kernel_us`,
`kernel_for_keel_us` was on Keel's threads. `top_percent` is the share of Keel's dearest function in
the time that is not idle.
"""

from argparse import Namespace
from functools import partial

from common import perf, rigs
from common.brokers import KafkaProbe, brokers_of
from common.probe import Probe
from common.rows import Row, Rows, progress
from harness import Sandbox
from harness.kafka import KafkaCluster
from suites.kafka import MODES, PARTITIONS, SIZES
from suites.latency import MAIN_RIGS, warm_up_of
from suites.load import peak_per_s

ONE_AT_A_TIME = ("floor-sync", "actor-sync", "actor-replicated", "js-actor-replicated")
PEAK_IN_FLIGHT = 2048


def sampled(sandbox: Sandbox, name: str, work: perf.Work) -> Row:
    done, times = perf.sample(sandbox, work)
    busy = times.kernel + times.keel + times.client
    shares = ("kernel", "kernel_for_keel", "client", "keel")
    row: Row = {f"{s}_us": float(f"{getattr(times, s) / done / 1000:.3g}") for s in shares}
    row["idle_percent"] = round(100 * times.idle / (times.idle + busy))
    for function, time_ns in times.functions.most_common(1):
        progress(f"{name}: the dearest function is {function}")
        row["top_percent"] = round(100 * time_ns / busy, 1)
    return row


def profile(sandbox: Sandbox, works: dict[str, perf.Work]) -> Rows:
    """Does them all in order, twice."""
    rows = {name: sampled(sandbox, name, work) for name, work in works.items()}
    for name, work in works.items():
        done, events = perf.count(sandbox, work)
        rows[name] |= {event: float(f"{number / done:.3g}") for event, number in events.items()}
    return rows


def first_answer(probe: Probe, *words: str | int) -> int:
    return probe.ask(*words)[0]


def single_calls(sandbox: Sandbox, name: str, quick: bool) -> Rows:
    calls = 300 if quick else 10_000
    probe = MAIN_RIGS[name](sandbox)
    probe.latencies_us(warm_up_of(name, calls, quick))
    return profile(sandbox, {name: lambda: len(probe.latencies_us(calls))})


def many_calls(sandbox: Sandbox, mode: str, quick: bool) -> Rows:
    ms = 300 if quick else 6000
    probe = rigs.actor(sandbox, mode)
    half = round(peak_per_s(probe, ms / 3000) / 2)
    works: dict[str, perf.Work] = {
        f"peak-{mode}": partial(first_answer, probe, "load", PEAK_IN_FLIGHT, ms),
        f"half-{mode}": partial(first_answer, probe, "offer", half, ms),
    }
    return profile(sandbox, works)


def streams(sandbox: Sandbox, mode: str, size: str, quick: bool) -> Rows:
    count = ((12 if quick else 400) << 20) // SIZES[size]
    cluster = KafkaCluster(sandbox, 3, ["--durability", mode]).start()
    client = KafkaProbe(sandbox, brokers_of(cluster), "stream", PARTITIONS)

    def move(verb: str) -> int:
        client.ask(verb, count, SIZES[size])
        return count

    verbs = ("produce", "consume")
    return profile(sandbox, {f"{mode}-{verb}-{size}": partial(move, verb) for verb in verbs})


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    modes = ["sync"] if options.quick else list(MODES)
    groups = [partial(single_calls, name=name) for name in ONE_AT_A_TIME]
    groups += [partial(many_calls, mode=mode) for mode in modes]
    groups += [partial(streams, mode=mode, size=size) for mode in modes for size in SIZES]
    rows: Rows = {}
    for group in groups:
        with sandbox.part() as part:  # Nothing else may run, since everything is counted.
            rows |= group(part, quick=options.quick)
    return rows
