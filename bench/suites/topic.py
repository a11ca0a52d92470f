"""A topic of 10 GB in 1,000 partitions: a node's memory as it fills, then reading it all back.

An actor is called throughout the replay, to show whether that stalls the node. At the end the topic
is deleted, and its space must return.
"""

import contextlib
import shutil
import time
from argparse import ArgumentParser, Namespace
from concurrent.futures import ThreadPoolExecutor

from common import rigs
from common.brokers import KafkaProbe, brokers_of
from common.probe import Probe
from common.rows import Row, Rows, percentile, progress
from harness import Node, Sandbox, wait_for
from harness.kafka import KafkaCluster

RECORD_BYTES = 1000
STEPS = 10
MIB = 2**20


def add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--gigabytes", type=float, help="how much to write (10; 1 with --quick)")
    parser.add_argument("--partitions", type=int, default=1000, help="of the topic (1000)")


def disk_mib(node: Node) -> int:
    total = 0
    for path in node.data.iterdir():
        with contextlib.suppress(FileNotFoundError):
            total += path.stat().st_blocks * 512
    return total // MIB


def memory_mib(node: Node) -> int:
    return node.process.resident_bytes() // MIB


def call_figures(samples: list[float]) -> Row:
    figures = {"p50_us": 50, "p99_us": 99, "max_us": 100}
    return {name: round(percentile(samples, percent)) for name, percent in figures.items()}


def replay(node: Node, client: KafkaProbe, caller: Probe, count: int) -> Row:
    samples: list[float] = []
    most_mib = 0
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(client.ask, "consume", count)
        while not reading.done():
            samples += caller.latencies_us(50, 1000)
            most_mib = max(most_mib, memory_mib(node))
    (nanoseconds,) = reading.result()
    rate = round(count * RECORD_BYTES / MIB / nanoseconds * 1e9)
    return {"memory_mib": most_mib, "mib_per_s": rate, **call_figures(samples)}


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    total_bytes = (options.gigabytes or (1 if options.quick else 10)) * 1e9
    if shutil.disk_usage(sandbox.directory).free < 1.5 * total_bytes:
        raise RuntimeError(f"{sandbox.directory} has too little space; see --data and --gigabytes")
    cluster = KafkaCluster(sandbox, 1, ["--durability", "replicated"]).start()
    (node,) = cluster.nodes
    client = KafkaProbe(sandbox, brokers_of(cluster), "stream", options.partitions)
    count = round(total_bytes / RECORD_BYTES / STEPS)
    rows: Rows = {}
    for step in range(1, STEPS + 1):
        (nanoseconds,) = client.ask("produce", count, RECORD_BYTES)
        progress(f"wrote {step} of {STEPS} parts")
        rows[f"filled-{100 * step // STEPS}%"] = {
            "memory_mib": memory_mib(node),
            "disk_mib": disk_mib(node),
            "mib_per_s": round(count * RECORD_BYTES / MIB / nanoseconds * 1e9),
        }

    node.process.kill()
    began = time.monotonic()
    cluster.start()
    rows["restarted"] = {
        "memory_mib": memory_mib(node),
        "seconds": round(time.monotonic() - began, 2),
    }

    rigs.start_host(cluster)
    caller = rigs.start_probe(cluster)
    rows["idle"] = call_figures(caller.latencies_us(500, 1000))
    rows["replay"] = replay(node, client, caller, STEPS * count)
    client.ask("renew")

    began = time.monotonic()
    client.close()
    wait_for(lambda: disk_mib(node) < 300, "the space to return")
    rows["deleted"] = {"disk_mib": disk_mib(node), "seconds": round(time.monotonic() - began, 2)}
    return rows
