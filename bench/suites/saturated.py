"""Whether a busy machine passes for a failure: 256 calls in flight, and a spinner on each core."""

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
        sandbox.start("bash", "-c", f"while ((SECONDS < {seconds + STEP_S})); do :; done")

    # The caller is never waited for: after a false eviction it would not answer.
    rig.caller.process.send(f"load 256 {seconds * 1000}")
    start = time.monotonic()
    while (elapsed_s := time.monotonic() - start) < seconds:
        time.sleep(STEP_S)
        progress(f"{elapsed_s + STEP_S:.0f} of {seconds} s")
    after = rig.cluster.status()
    return {
        "saturated": {
            "seconds": round(elapsed_s),
            "records": after["committed"] - before["committed"],
            "elections": after["term"] - before["term"],
            "evictions": after["epoch"] - before["epoch"],
        }
    }


def failed(rows: Rows) -> bool:
    return bool(rows["saturated"]["elections"] or rows["saturated"]["evictions"])
