"""The memory and processor time of processes that have served some calls and then wait."""

import time
from argparse import Namespace

from common import rigs
from common.rows import Rows
from harness import Sandbox

SETTLE_S = 2


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    seconds = 5 if options.quick else 30
    rig = rigs.actor_rig(sandbox, "sync")
    rig.caller.latencies_us(1000)
    first, second = rig.cluster.followers()
    processes = {
        "leader": rig.cluster.leader().process,
        "follower-1": first.process,
        "follower-2": second.process,
        "host": rig.host,
    }
    time.sleep(SETTLE_S)
    before = {name: process.cpu_s() for name, process in processes.items()}
    time.sleep(seconds)
    return {
        name: {
            "memory_mib": round(process.resident_bytes() / 2**20, 1),
            "core_percent": round((process.cpu_s() - before[name]) / seconds * 100, 2),
        }
        for name, process in processes.items()
    }
