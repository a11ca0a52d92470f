"""What the whole machine does during some work, by Linux's perf."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from harness import Sandbox
from harness.sandbox import Argument

SAMPLE_NS = 499_000  # Not a multiple of any timer's period, which it would stay in step with.
EVENTS = {"system_calls": "raw_syscalls:sys_enter", "switches": "context-switches"}

# By the names of threads. Keel's are the nodes, the sidecars, and the C SDK's probes.
KEEL = re.compile(r"keel|host|caller|iou-.*")
CLIENTS = re.compile(r"node|MainThread|V8Worker|kafka|rdk:.*|floor")
SLEEP = re.compile(r"halt|mwait|intel_idle|acpi_idle|poll_idle|default_idle|cpuidle_enter")

Work = Callable[[], int]  # Returns how many calls or records it completed.


@dataclass
class Profile:
    """Nanoseconds of all the cores. `keel`, `client` and `other` are outside the kernel."""

    idle: int = 0
    kernel: int = 0
    keel: int = 0
    client: int = 0
    other: int = 0
    kernel_for_keel: int = 0  # The part of `kernel` that was on Keel's threads.
    functions: Counter[str] = field(default_factory=Counter)  # The parts of `keel`.

    @property
    def busy(self) -> int:
        return self.kernel + self.keel + self.client + self.other


def parse_report(report: str) -> Profile:
    """Each line is PERIOD|THREAD|OBJECT|SYMBOL. An object without symbols counts as a function."""
    profile = Profile()
    for line in report.splitlines():
        if not line.strip() or line.startswith("#"):
            continue
        period, thread, library, symbol = (part.strip() for part in line.split("|"))
        time_ns, ours = int(period), KEEL.fullmatch(thread)
        if thread == "swapper" and SLEEP.search(symbol):
            profile.idle += time_ns
        elif symbol.startswith("[k]"):
            profile.kernel += time_ns
            profile.kernel_for_keel += time_ns if ours else 0
        elif ours:
            name = symbol.removeprefix("[.] ")
            profile.keel += time_ns
            profile.functions[library if name.startswith("0x") else name] += time_ns
        elif CLIENTS.fullmatch(thread):
            profile.client += time_ns
        else:
            profile.other += time_ns
    return profile


def parse_counts(table: str) -> dict[str, int]:
    counts = {}
    for name, event in EVENTS.items():
        found = re.search(rf"(?m)^(\d+),[^,]*,{event},", table)
        if not found:
            raise RuntimeError(f"perf did not count {event}:\n{table}")
        counts[name] = int(found[1])
    return counts


@contextmanager
def _running(sandbox: Sandbox, *arguments: Argument) -> Iterator[None]:
    """perf watches for as long as its own command runs, and that waits for its input to end."""
    perf = sandbox.start("perf", *arguments, "--", "sh", "-c", "echo watching; cat", piped=True)
    perf.receive()
    yield
    perf.close_input()
    if perf.wait() or "lost" in perf.errors:
        raise RuntimeError(f"perf failed:\n{perf.errors}")


def sample(sandbox: Sandbox, work: Work) -> tuple[int, Profile]:
    data = sandbox.directory / "perf.data"
    with _running(sandbox, "record", "-a", "-N", "-e", "cpu-clock", "-c", SAMPLE_NS, "-o", data):
        done = work()
    keys = "comm,dso,sym"
    columns = ("--sort", keys, "--fields", f"period,{keys}", "--field-separator", "|")
    return done, parse_report(sandbox.run("perf", "report", "--stdio", "-i", data, *columns).stdout)


def count(sandbox: Sandbox, work: Work) -> tuple[int, dict[str, int]]:
    """Apart from sampling, since counting makes each system call dearer."""
    table = sandbox.directory / "perf.csv"
    with _running(sandbox, "stat", "-a", "-e", ",".join(EVENTS.values()), "-x", ",", "-o", table):
        done = work()
    return done, parse_counts(table.read_text())


def check_usable(sandbox: Sandbox) -> None:
    try:
        count(sandbox, lambda: 0)
    except (RuntimeError, OSError) as error:
        raise RuntimeError(
            "perf cannot watch the whole machine. It needs a build for this kernel, and either "
            f"root or CAP_PERFMON with a readable /sys/kernel/tracing. The cause: {error}"
        ) from error
