"""Micro-benchmarks of the hot functions, by google-benchmark: processor time for each item."""

import json
from argparse import Namespace

from common.rows import Rows
from harness import Sandbox


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    program = sandbox.build / "bench/micro/micro"
    seconds = 0.1 if options.quick else 1
    flags = ("--benchmark_format=json", f"--benchmark_min_time={seconds}")
    report = json.loads(sandbox.run(program, *flags, timeout_s=600).stdout)
    rows: Rows = {}
    for result in report["benchmarks"]:
        rows[result["name"]] = {"ns_per_item": round(1e9 / result["items_per_second"], 1)}
        if "bytes_per_second" in result:
            rows[result["name"]]["mib_per_s"] = round(result["bytes_per_second"] / 2**20)
    return rows
