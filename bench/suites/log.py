"""libkeel-log alone on one node, with records of 1 KiB, beside the disk's own synced rate."""

import json
import shutil
import statistics
from argparse import Namespace

from common.rows import Row, Rows, add_ratio, progress
from harness import Sandbox

# The rows of a group share a directory, since a scan reads what the append left.
GROUPS = [["disk"], ["append-sync", "scan"], ["append-replicated"], ["disk-one"], ["append-one"]]


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    rounds, mebibytes = (3, 256) if options.quick else (5, 1024)
    directory = sandbox.directory / "log"
    samples: dict[str, list[Row]] = {}
    for number in range(rounds):
        progress(f"round {number + 1} of {rounds}")
        for group in GROUPS:
            directory.mkdir()
            for name in group:
                done = sandbox.run(sandbox.build / "bench/rates", name, directory, mebibytes)
                samples.setdefault(name, []).append(json.loads(done.stdout))
            shutil.rmtree(directory)

    rows: Rows = {}
    for name, runs in samples.items():
        rows[name] = {figure: statistics.median(run[figure] for run in runs) for figure in runs[0]}
        if "mib_per_s" in rows[name]:
            rates = [run["mib_per_s"] for run in runs]
            rows[name] |= {"min_mib_per_s": min(rates), "max_mib_per_s": max(rates)}
    add_ratio(rows, "of_disk", "mib_per_s", "append-sync", "disk")
    add_ratio(rows, "p50_vs_disk", "p50_us", "append-one", "disk-one")
    return rows
