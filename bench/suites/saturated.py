"""Whether a busy machine passes for a failure: calls at full rate, with a spinner on every core."""

import os
import time
from argparse import Namespace

from common import rigs
from common.rows import Rows, progress
from harness import Sandbox

STEP_S = 10


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    seconds = 2 * STEP_S if options.quick else 600
    rig = rigs.actor_rig(sandbox, "sync")
    before = rig.cluster.status()
    for _ in os.sched_getaffinity(0):
        sandbox.start("timeout", seconds + STEP_S, "sh", "-c", "while :; do :; done")

    start = time.monotonic()
    while (elapsed_s := time.monotonic() - start) < seconds:
        progress(
            f"{elapsed_s:.0f} of {seconds} s: {rig.caller.rate_per_s(256, STEP_S):,.0f} calls/s"
        )
    after = rig.cluster.status()
    return {
        "saturated": {
            "seconds": round(elapsed_s),
            "elections": after["term"] - before["term"],
            "evictions": after["epoch"] - before["epoch"],
        }
    }


def failed(rows: Rows) -> bool:
    return bool(rows["saturated"]["elections"] or rows["saturated"]["evictions"])
