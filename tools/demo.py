"""The story that tools/demo tells. The actors and their callers are in demo.c."""

import signal
import sys
import tempfile
from pathlib import Path

from harness import Cluster, Process, Sandbox

LIMIT_S = 120  # A demo that hangs must still end, and clean up.


def watch(callers: Process) -> tuple[int, float, float]:
    """Since the last time: the number of increments, their median and the longest, in ms."""
    callers.send("report")
    count, median_ns, longest_ns = map(int, callers.receive().split())
    return count, median_ns / 1e6, longest_ns / 1e6


def kill(victim: Process, name: str, callers: Process) -> None:
    print(f"Killing {name} with SIGKILL... ", end="", flush=True)
    victim.kill()
    print(f"outage: the slowest increment took {watch(callers)[2]:.0f} ms")


def counters_agree(callers: Process) -> bool:
    callers.close_input()
    words = callers.receive().split()
    rows = list(zip(words[0::3], words[1::3], words[2::3], strict=True))
    print(f"\n{'counter':8}{'value':>8}{'acknowledged':>14}")
    for name, value, acknowledged in rows:
        print(f"{name:8}{value:>8}{acknowledged:>14}{'' if value == acknowledged else '  WRONG'}")
    return bool(rows) and all(value == acknowledged for _, value, acknowledged in rows)


def demonstrate(sandbox: Sandbox) -> bool:
    program = sandbox.build / "tools/demo-counters"
    cluster = Cluster(sandbox).start()
    hosts = [cluster.client(program, "host") for _ in range(2)]
    for host in hosts:
        host.expect("^ready")
    print("Three nodes and two hosts are up. Every step is synced to disk on a majority.")

    callers = sandbox.start(program, "callers", env=cluster.env, piped=True)
    print(f"Latency of one call at a time: median {int(callers.receive()) / 1000:.0f} us")
    count, median_ms, _ = watch(callers)
    print(f"Concurrent callers made {count} increments (read, add, write):", end=" ")
    print(f"median {median_ms:.2f} ms")

    kill(hosts[0], "a host", callers)
    leader = cluster.leader()
    kill(leader.process, f"the leader, node {leader.id},", callers)
    return counters_agree(callers)


def give_up(*_: object) -> None:
    raise TimeoutError(f"it did not finish within {LIMIT_S} s")


def main(build: Path) -> int:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(LIMIT_S)
    try:
        with (
            tempfile.TemporaryDirectory(prefix="demo-", dir=build) as scratch,
            Sandbox(Path(scratch), build) as sandbox,
        ):
            agree = demonstrate(sandbox)
    except KeyboardInterrupt:
        return 1
    except (RuntimeError, OSError) as error:
        print(f"\ntools/demo: {error}", file=sys.stderr)
        return 1
    print("\nNo increment was lost or repeated." if agree else "\nThe counters are WRONG.")
    return 0 if agree else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]).resolve()))
