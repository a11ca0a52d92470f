"""Drives nodes with 256 MiB of memory and 100 MB of disk past each of their limits in turn."""

import argparse
import contextlib
import os
import re
import resource
import shutil
import socket
import struct
import tempfile
import time
from base64 import b64encode
from collections.abc import Callable, Iterator
from pathlib import Path

from harness import Sandbox, wait_for
from harness.disks import SmallDisks
from soaking.load import require
from soaking.pressure import QUICK_S, Application, QuietCaller, Reply, Request, start_small_nodes
from soaking.shared import ROOT, Progress, SoakError, build

PROGRAMS = ["keel", "bench/host"]
TELL = {"Pragma": "async"}
LONG = "n" * 2000  # Names are kept in memory, so long ones reach a limit sooner.
CALL = "actor/Echo/1/call/echo"


class Site:
    def __init__(self, sandbox: Sandbox, disks: SmallDisks, cap: str) -> None:
        self.cluster = start_small_nodes(sandbox, disks, cap)
        self.noisy = Application(self.cluster, "noisy")
        self.quiet = Application(self.cluster, "quiet")
        self.caller = QuietCaller(self.quiet, Request("POST", CALL, []))

    def check_processes(self) -> None:
        for process in self.cluster.sandbox.processes:
            require(process.running, f"{process.name} has died:\n{process.errors[-2000:]}")

    def peak_mib(self) -> int:
        """The most memory that any node has had."""
        texts = (Path(f"/proc/{n.process.pid}/status").read_text() for n in self.cluster.nodes)
        return max(int(kib) for t in texts for kib in re.findall(r"VmHWM:\s*(\d+)", t)) >> 10

    def purge(self) -> None:
        self.cluster.keel("purge", "-app", "noisy")

    def overwhelm(
        self, make: Callable[[int], Request], limit: str, remedy: Callable[[], object], ahead: int
    ) -> str:
        """Sends until a refusal, which must name `limit`, and then resumes after the remedy."""
        accepted, refusal = self.noisy.flood(make, ahead)
        check_refusal(refusal, limit)
        time.sleep(1)  # For the quiet application to call at the limit.
        remedy()
        wait_for(lambda: self.noisy.ask(make(0)).status < 300, "work to resume")
        remedy()
        count = f" after {accepted:,}" if accepted else ""
        return f"refused{count} in {refusal.seconds * 1000:.0f} ms"


def check_refusal(reply: Reply, limit: str) -> None:
    require(
        reply.status >= 400 and re.search(limit, reply.text) is not None,
        f"expected a refusal that names {limit!r}, and got {reply.status} {reply.text[:300]!r}",
    )
    require(reply.seconds < QUICK_S, f"a refusal took {reply.seconds:.1f} s")


def past_memory(make: Callable[[int], Request], ahead: int = 32) -> Callable[[Site], str]:
    return lambda site: site.overwhelm(make, "memory budget", site.purge, ahead)


def noise(size: int) -> str:
    return b64encode(os.urandom(size * 3 // 4)).decode()


def stay_full(site: Site, make: Callable[[int], Request]) -> None:
    """A first refusal may pass, once the nodes have trimmed."""

    def is_full() -> bool:
        site.noisy.flood(make, 1)
        time.sleep(4)
        return bool(site.cluster.status()["disk_full"])

    wait_for(is_full, "the disks to stay full", 120)


def disks_by_events(site: Site) -> str:
    def event(_: int) -> Request:
        return Request("POST", "event/big/publish", noise(100_000))

    def remedy() -> None:
        site.cluster.keel("topics", "delete", "big")
        wait_for(
            lambda: not site.cluster.keel("topics", "create", "big", check=False).returncode, "room"
        )

    site.cluster.keel("topics", "create", "big")
    stay_full(site, event)
    return site.overwhelm(event, "disks are full", remedy, 1)


def disks_by_state(site: Site) -> str:
    def entry(number: int) -> Request:
        return Request("PUT", f"actor/A/{number}/state/{os.urandom(4).hex()}", noise(100_000))

    stay_full(site, entry)
    return site.overwhelm(entry, "disks are full", site.purge, 1)


def sizes(site: Site) -> str:
    cases = [
        (Request("PUT", f"actor/{'t' * 4097}/1/state/k", 1), "4096"),
        (Request("PUT", f"actor/A/{'i' * 8193}/state/k", 1), "8192"),
        (Request("POST", f"actor/A/1/call/{'m' * 16385}", []), "16384"),
        (Request("PUT", f"actor/A/1/state/{'k' * 32769}", 1), "32768"),
        (Request("PUT", f"event/{'t' * 250}", {}), "249"),
        (Request("PUT", "actor/A/1/state/k", "v" * (60 << 20)), "limit|memory budget"),
    ]
    for request, limit in cases:
        check_refusal(site.noisy.ask(request), limit)
    largest = Request("PUT", "actor/A/1/state/k", noise(4 << 20))
    require(site.noisy.ask(largest).status < 300, "a value of 4 MiB was refused")
    site.purge()
    return f"{len(cases)} refused"


@contextlib.contextmanager
def sockets(address: str, count: int, first: bytes) -> Iterator[None]:
    """Each sends as much of `first` as is taken at once, and then neither sends nor reads."""
    host, port = address.split(":")
    with contextlib.ExitStack() as stack:
        for _ in range(count):
            with contextlib.suppress(ConnectionError, BlockingIOError):
                each = stack.enter_context(socket.create_connection((host, int(port)), 10))
                each.setblocking(False)
                each.send(first)
        yield


def connections(site: Site) -> str:
    count, leader = 3000, site.cluster.leader()
    unfinished = {
        leader.address: b"K",
        leader.http: b"GET /metrics HTTP/1.1\r\n",
        site.cluster.broker(leader): struct.pack(">i", 1 << 20) + bytes(60_000),
    }
    for address, first in unfinished.items():
        with sockets(address, count, first):
            time.sleep(1)
            site.check_processes()
            site.cluster.status()
    return f"{count:,} on each of {len(unfinished)} ports"


def unread(site: Site) -> str:
    site.cluster.keel("topics", "create", "wide", "--partitions", 1000)
    metadata = struct.pack(">hhih", 3, 1, 1, -1) + struct.pack(">i", 500) + b"\0\4wide" * 500
    value = Request("PUT", "actor/A/1/state/k", "v" * (4 << 20))
    require(site.noisy.ask(value).status < 300, "a value of 4 MiB was refused")
    reads = Request("GET", value.path).encode() * 8
    broker = site.cluster.broker(site.cluster.leader())
    with (
        sockets(broker, 100, (struct.pack(">i", len(metadata)) + metadata) * 20),
        sockets(f"127.0.0.1:{site.noisy.port}", 200, reads),
    ):
        time.sleep(5)
        site.check_processes()
        sidecar_mib = site.noisy.sidecar.resident_bytes() >> 20
        require(sidecar_mib < 512, f"unread replies took the sidecar to {sidecar_mib} MiB")
    wait_for(lambda: site.noisy.ask(Request("GET", value.path)).status == 200, "reads to resume")
    site.cluster.keel("topics", "delete", "wide")
    site.purge()
    return f"300 clients, with the sidecar at {sidecar_mib} MiB"


STAGES: dict[str, Callable[[Site], str]] = {
    "state": past_memory(lambda n: Request("PUT", f"actor/A/{n}/state/{LONG * 10}", "v" * 300), 4),
    "requests": past_memory(lambda n: Request("POST", f"actor/Absent/{n}{LONG}/call/m", [], TELL)),
    "reminders": past_memory(
        lambda n: Request(
            "PUT",
            f"actor/A/{n}/reminders/{LONG}",
            {"path": "/m", "targetTime": "2100-01-01T00:00:00Z"},
        )
    ),
    "keys": past_memory(
        lambda n: Request(
            "POST", CALL.replace("/1/", f"/{n % 64}/"), [], {"Idempotency-Key": f"{n}{LONG}"}
        )
    ),
    "subscriptions": past_memory(
        lambda n: Request("PUT", f"actor/A/{n}/events/s", {"path": f"/{LONG}", "topic": "t"})
    ),
    "disks-events": disks_by_events,
    "disks-state": disks_by_state,
    "sizes": sizes,
    "connections": connections,
    "unread": unread,
}


def run_stage(site: Site, name: str) -> str:
    """Full disks refuse everybody's new work. Nothing else may touch the quiet application."""
    try:
        summary = STAGES[name](site)
    finally:
        site.check_processes()
    replies = site.caller.take()
    for reply in replies:
        if reply.status != 200:
            require(name.startswith("disks"), f"a quiet call got {reply.status} {reply.text}")
            check_refusal(reply, "disks are full")
    slowest = max(reply.seconds for reply in replies)
    require(slowest < QUICK_S, f"a quiet call took {slowest:.1f} s")
    return (
        f"{summary}; the slowest of {len(replies)} quiet calls took {slowest * 1000:.0f} ms; "
        f"no node has had over {site.peak_mib()} MiB"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="STAGE", help=", ".join(STAGES))
    parser.add_argument(
        "--cap", choices=["data", "as"], default="data", help="the resource limit to set (data)"
    )


def run(options: argparse.Namespace) -> bool:
    for name in options.names:
        require(name in STAGES, f"there is no stage {name!r}, only {', '.join(STAGES)}")
    require(os.geteuid() == 0, "only root can mount the small disks")
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    progress, built = Progress(), ROOT / "build-soak"
    build(ROOT, built, PROGRAMS)
    directory = Path(tempfile.mkdtemp(prefix="limits-", dir=built))
    name = "the start"
    try:
        with Sandbox(directory, built) as sandbox, SmallDisks(sandbox) as disks:
            site = Site(sandbox, disks, options.cap)
            for name in options.names or STAGES:
                progress.say(f"ok {name}: {run_stage(site, name)}")
            site.caller.calling = False
    except (SoakError, RuntimeError, OSError) as error:
        progress.say(f"FAILED {name}: {error}\nThe logs are in {directory}")
        return False
    shutil.rmtree(directory)
    return True
