"""Whose share a cost is: the kernel's, the client's or Keel's. Needs perf, and usually root.

Times are microseconds of processor time for one call or record, over the whole machine:

    kernel_us             in the kernel. Of that, `kernel_for_keel_us` was on Keel's threads, which
                          leaves out what the kernel's own workers did for them
    keel_us               outside it, in the nodes, the sidecars and the C SDK's processes, with
                          their libraries and the probes
    client_us             outside it, in Node, librdkafka or the floor

`keel_percent` is `keel_us` as a share of all that is not idle, and `top_percent` the same for the
dearest function or library within it. With few `samples`, as in a quick run, the figures are rough.

The nodes do not poll, since that would book idle time as the kernel's and shrink Keel's share. Only
the rows `*-polling` have the default setting, to show its price.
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
from suites.latency import MAIN_RIGS, warm_up
from suites.load import PEAK_IN_FLIGHT

ONE_AT_A_TIME = (
    *("floor-sync", "actor-sync", "js-actor-replicated"),  # A quick run has only these.
    *("direct-http", "floor-replicated", "actor-replicated", "embedded-replicated"),
)


def three_digits(value: float) -> float:
    return float(f"{value:.3g}")


def sampled(sandbox: Sandbox, name: str, work: perf.Work) -> Row:
    done, times = perf.sample(sandbox, work)
    shares = ("kernel", "kernel_for_keel", "client", "keel")
    row: Row = {f"{s}_us": three_digits(getattr(times, s) / done / 1000) for s in shares}
    row["keel_percent"] = round(100 * times.keel / times.busy, 1)
    for function, time_ns in times.functions.most_common(1):
        progress(f"{name}: the dearest is {function}")
        row["top_percent"] = round(100 * time_ns / times.busy, 1)
    row["idle_percent"] = round(100 * times.idle / (times.idle + times.busy))
    return row | {"samples": times.busy // perf.SAMPLE_NS}


def counted(sandbox: Sandbox, work: perf.Work) -> Row:
    done, events = perf.count(sandbox, work)
    return {event: three_digits(number / done) for event, number in events.items()}


def profile(sandbox: Sandbox, name: str, work: perf.Work) -> Rows:
    return {name: sampled(sandbox, name, work) | counted(sandbox, work)}


def single_calls(sandbox: Sandbox, name: str, quick: bool) -> Rows:
    calls = 500 if quick else 10_000
    probe = MAIN_RIGS[name](sandbox)
    warm_up(probe, name, quick)
    return profile(sandbox, name, lambda: len(probe.latencies_us(calls)))


def polling_calls(sandbox: Sandbox, name: str, quick: bool) -> Rows:
    del sandbox.environment["KEEL_BUSY_POLL"]
    return {f"{name}-polling": single_calls(sandbox, name, quick)[name]}


def completed(probe: Probe, *words: str | int) -> int:
    return probe.ask(*words)[0]


def many_calls(sandbox: Sandbox, mode: str, quick: bool) -> Rows:
    ms = 400 if quick else 5000
    probe = rigs.actor(sandbox, mode)
    peak, in_flight = max((probe.rate_per_s(n, ms / 3000), n) for n in PEAK_IN_FLIGHT)
    closed_loop = partial(completed, probe, "load", in_flight, ms)
    open_loop = partial(completed, probe, "offer", round(peak / 2), ms)
    return profile(sandbox, f"peak-{mode}", closed_loop) | profile(
        sandbox, f"half-{mode}", open_loop
    )


def streams(sandbox: Sandbox, mode: str, size: str, quick: bool) -> Rows:
    count = ((12 if quick else 200) << 20) // SIZES[size]
    cluster = KafkaCluster(sandbox, 3, ["--durability", mode]).start()
    client = KafkaProbe(sandbox, brokers_of(cluster), "stream", PARTITIONS)

    def move(verb: str) -> int:
        client.ask(verb, count, SIZES[size])
        return count

    # Three passes: to warm up, to sample and to count.
    works = {f"{mode}-{verb}-{size}": partial(move, verb) for verb in ("produce", "consume")}
    for work in works.values():
        work()
    client.ask("renew")
    rows = {name: sampled(sandbox, name, work) for name, work in works.items()}
    client.ask("renew")
    return {name: rows[name] | counted(sandbox, work) for name, work in works.items()}


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    perf.check_usable(sandbox)
    singles, modes = (ONE_AT_A_TIME[:3], ["sync"]) if options.quick else (ONE_AT_A_TIME, [*MODES])
    groups = [partial(single_calls, name=name) for name in singles]
    groups += [partial(polling_calls, name=f"actor-{mode}") for mode in modes]
    groups += [partial(many_calls, mode=mode) for mode in modes]
    groups += [partial(streams, mode=mode, size=size) for mode in modes for size in SIZES]
    rows: Rows = {}
    for group in groups:
        with sandbox.part() as part:  # Nothing else may run, since everything is counted.
            part.environment["KEEL_BUSY_POLL"] = "0"
            rows |= group(part, quick=options.quick)
    return rows
