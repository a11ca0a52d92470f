"""State that is larger than memory: 1 GB and 10 GB of values on one node with 512 MiB.

Each value is 4 KiB of random bytes, in an update of its own. The node is filled, and then every
value is overwritten three times, each time in another order. Then the node is killed and started
again, with its files out of the page cache. `--quick` takes a tenth of each size.
"""

import contextlib
import os
import re
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from common import rigs
from common.rows import Row, Rows, add_ratio, percentile, progress
from harness import Cluster, Sandbox, wait_for

BUDGET_MIB = 512
VALUE_BYTES = 4096
OVERWRITES = 3
SIZES = {"1GB": 10**9, "10GB": 10**10}


def each_file(directory: Path) -> Iterator[BinaryIO]:
    for path in directory.iterdir():
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            yield file


def disk_bytes(directory: Path) -> int:
    return sum(os.fstat(file.fileno()).st_blocks * 512 for file in each_file(directory))


def uncache(directory: Path) -> None:
    for file in each_file(directory):
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def reading_s(directory: Path) -> float:
    uncache(directory)
    start = time.monotonic()
    for file in each_file(directory):
        while file.read(1 << 20):
            pass
    return time.monotonic() - start


def peak_mib(pid: int) -> int:
    (kib,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(kib) >> 10


def measure_size(sandbox: Sandbox, count: int) -> Row:
    cluster = Cluster(sandbox, 1, ["--memory", f"{BUDGET_MIB}MiB"]).start()
    (node,) = cluster.nodes
    probe = rigs.start_probe(cluster, "values")
    probe.ask("write", count, 0)
    write_ns = sum(probe.ask("write", count, n + 1)[0] for n in range(OVERWRITES))
    disk_ratio = disk_bytes(node.data) / (count * VALUE_BYTES)
    counted = cluster.status()["memory"]["used"]
    rss_mib = peak_mib(node.process.pid)
    probe.process.kill()
    node.process.kill()

    directory_s = reading_s(node.data)
    uncache(node.data)
    start = time.monotonic()
    node.start()
    wait_for(cluster.leader, "the node to lead again")
    probe = rigs.start_probe(cluster, "values")
    restart_s = time.monotonic() - start
    reads_ns = probe.ask("read", count, OVERWRITES)
    rss_mib = max(rss_mib, peak_mib(node.process.pid))
    probe.process.kill()
    node.process.kill()
    return {
        "rss_mib": rss_mib,
        "bytes_per_key": round(counted / count),
        "write_per_s": round(OVERWRITES * count / write_ns * 1e9),
        "read_p50_us": round(percentile(reads_ns, 50) / 1000),
        "restart_s": round(restart_s, 2),
        "read_directory_s": round(directory_s, 2),
        "disk_ratio": round(disk_ratio, 2),
    }


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rows: Rows = {}
    for name, size in SIZES.items():
        progress(f"writing {name}")
        rows[name] = measure_size(sandbox, size // (10 if options.quick else 1) // VALUE_BYTES)
    add_ratio(rows, "writes_vs_1GB", "write_per_s", "10GB", "1GB")
    add_ratio(rows, "read_vs_1GB", "read_p50_us", "10GB", "1GB")
    return rows


def failed(rows: Rows) -> bool:
    return any(row["rss_mib"] > BUDGET_MIB for row in rows.values())
