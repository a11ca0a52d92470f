"""Keel beside Apache Kafka: a round trip, and one client's throughput against each.

Both have three replicas on loopback. `replicated` is compared with Kafka's default, and `sync` with
flush.messages=1. Rows named `port-` are the same librdkafka client against Keel's Kafka port. CPU
and memory are those of all three servers together. `paper_vs_kafka` is the paper's "KAR Actor" over
its "Kafka Only", and `paper_vs_http` the latter over direct HTTP. A quick run leaves the JVMs and
Node little time to warm up, so it understates them.
"""

import math
import statistics
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial

from common import brokers as kafka
from common import rigs
from common.brokers import Brokers, KafkaProbe
from common.interleave import in_turns, latency_rows
from common.probe import Probe
from common.rows import Row, Rows, add_ratio, progress
from harness import Sandbox
from harness.kafka import KafkaCluster

MODES = {"replicated": (), "sync": ("flush.messages=1",)}
SIZES = {"100B": 100, "1KiB": 1024}
PARTITIONS = 6
PAPER_VS_KAFKA = 1.26
PAPER_KAFKA_VS_HTTP = 4.08


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--brokers", metavar="HOST:PORT,...", help="use this Kafka cluster")
    parser.add_argument("--streams", action="store_true", help="leave out the round trips")


def round_trips(
    sandbox: Sandbox, theirs: Brokers, ours: dict[str, KafkaCluster], quick: bool
) -> Rows:
    calls, rounds = (75, 3) if quick else (5000, 10)
    clients: dict[str, KafkaProbe] = {}
    probes: dict[str, Probe] = {"direct-http": rigs.direct_http(sandbox)}
    if not quick:
        probes["floor-sync"] = rigs.floor(sandbox, "sync")  # Its p99 is the machine's alone.
    for mode, setting in MODES.items():
        for name, system in (("kafka", theirs), ("port", kafka.brokers_of(ours[mode]))):
            clients[f"{name}-{mode}"] = KafkaProbe(sandbox, system, "trips", 1, *setting)
        rigs.start_host(ours[mode])
        probes[f"actor-{mode}"] = rigs.start_probe(ours[mode])
    probes = {**clients, **probes}
    progress(f"client for round trips: {clients['kafka-sync'].settings()}")
    for name, probe in probes.items():
        progress(f"warming {name} up")
        probe.warm_up(10_000, most_s=0.5 if quick else math.inf)

    rows = latency_rows(probes, calls, rounds)
    for client in clients.values():
        client.close()
    for mode in MODES:
        for name in (f"port-{mode}", f"actor-{mode}"):
            add_ratio(rows, "vs_kafka", "p50_us", name, f"kafka-{mode}")
            add_ratio(rows, "p99_vs_kafka", "p99_us", name, f"kafka-{mode}")
    add_ratio(rows, "p99_vs_kafka", "p99_us", "floor-sync", "kafka-sync")
    add_ratio(rows, "vs_http", "p50_us", "kafka-replicated", "direct-http")
    rows["kafka-replicated"]["paper_vs_http"] = PAPER_KAFKA_VS_HTTP
    rows["actor-replicated"]["paper_vs_kafka"] = PAPER_VS_KAFKA
    return rows


def stream(system: Brokers, client: KafkaProbe, count: int, size: int) -> dict[str, Row]:
    """Produces the records, and then consumes them."""
    figures = {}
    for verb in ("produce", "consume"):
        before_s, client_before_s = system.cpu_s(), client.process.cpu_s()
        (nanoseconds,) = client.ask(verb, count, size)
        figures[verb] = {
            "per_s": count / nanoseconds * 1e9,
            "client_cpu_ns": (client.process.cpu_s() - client_before_s) / count * 1e9,
        }
        if system.processes:
            figures[verb]["cpu_ns"] = (system.cpu_s() - before_s) / count * 1e9
            figures[verb]["memory_mib"] = system.resident_bytes() / 2**20
    client.ask("renew")
    return figures


def summarise(rounds: list[Row]) -> Row:
    row: Row = {name: round(statistics.median(each[name] for each in rounds)) for name in rounds[0]}
    rates = [each["per_s"] for each in rounds]
    return {**row, "least_per_s": round(min(rates)), "most_per_s": round(max(rates))}


def throughput(
    sandbox: Sandbox, systems: dict[str, Brokers], mode: str, size: str, quick: bool
) -> Rows:
    total_bytes, warm_up, rounds = (10 << 20, 1, 1) if quick else (200 << 20, 3, 3)
    clients = {
        name: KafkaProbe(sandbox, system, "stream", PARTITIONS, *MODES[mode])
        for name, system in systems.items()
    }
    progress(f"{mode}, {size}, {PARTITIONS} partitions: {clients['kafka'].settings()}")
    measures: dict[str, Callable[[], dict[str, Row]]] = {
        name: partial(stream, systems[name], client, total_bytes // SIZES[size], SIZES[size])
        for name, client in clients.items()
    }
    results = in_turns(measures, warm_up + rounds)
    for client in clients.values():
        client.close()

    rows: Rows = {}
    for verb in ("produce", "consume"):
        names = {system: f"{system}-{mode}-{verb}-{size}" for system in systems}
        for system, name in names.items():
            rows[name] = summarise([each[verb] for each in results[system][warm_up:]])
        for column, figure in [
            ("vs_kafka", "per_s"),
            ("cpu_vs_kafka", "cpu_ns"),
            ("memory_vs_kafka", "memory_mib"),
        ]:
            if figure in rows[names["kafka"]]:
                add_ratio(rows, column, figure, names["port"], names["kafka"])
    return rows


def transactions(sandbox: Sandbox, systems: dict[str, Brokers], mode: str, quick: bool) -> Rows:
    """One producer that commits after every 1,000 records of 100 B."""
    count, warm_up, rounds = (10_000, 1, 1) if quick else (200_000, 3, 3)
    clients = {
        name: KafkaProbe(sandbox, system, "transact", PARTITIONS, *MODES[mode])
        for name, system in systems.items()
    }

    def produce(client: KafkaProbe) -> Row:
        (nanoseconds,) = client.ask("produce", count, SIZES["100B"])
        return {"per_s": count / nanoseconds * 1e9}

    results = in_turns({name: partial(produce, c) for name, c in clients.items()}, warm_up + rounds)
    for client in clients.values():
        client.close()
    names = {system: f"{system}-{mode}-transact-100B" for system in systems}
    rows: Rows = {name: summarise(results[system][warm_up:]) for system, name in names.items()}
    add_ratio(rows, "vs_kafka", "per_s", names["port"], names["kafka"])
    return rows


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    theirs = Brokers(options.brokers) if options.brokers else kafka.start_kafka(sandbox)
    ours = {mode: KafkaCluster(sandbox, 3, ["--durability", mode]).start() for mode in MODES}
    if not options.brokers:
        progress("Kafka: " + " ".join([*kafka.JVM, *map("=".join, kafka.SETTINGS.items())]))
        kafka.await_brokers(theirs)
    progress(
        "topics: " + "; ".join(f"{mode}: {' '.join(s) or 'defaults'}" for mode, s in MODES.items())
    )

    # Streaming first warms the JVMs up for the round trips.
    streams: Rows = {}
    for mode in ["replicated"] if options.quick else MODES:
        systems = {"kafka": theirs, "port": kafka.brokers_of(ours[mode])}
        for size in SIZES:
            streams |= throughput(sandbox, systems, mode, size, options.quick)
        streams |= transactions(sandbox, systems, mode, options.quick)
    if options.streams:
        return streams
    return round_trips(sandbox, theirs, ours, options.quick) | streams
