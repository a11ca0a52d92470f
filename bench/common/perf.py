"""What the whole machine does during some work, by Linux's perf."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from harness import Sandbox
from harness.sandbox import Argument

SAMPLE_NS = 499_000  # Not a multiple of any timer's period, which it would stay in step with.
KEEL_THREADS = {"keel", "host", "caller"}  # The nodes, the sidecars, and the C SDK's probes.
EVENTS = {"system_calls": "raw_syscalls:sys_enter", "switches": "context-switches"}

Work = Callable[[], int]  # Returns how many calls or records it completed.


@dataclass
class Profile:
    """Nanoseconds of all the cores. `keel` and `client` are outside the kernel."""

    idle: int = 0
    kernel: int = 0
    keel: int = 0
    client: int = 0
    kernel_for_keel: int = 0  # The part of `kernel` that was on Keel's threads.
    functions: Counter[str] = field(default_factory=Counter)  # The parts of `keel`.


def parse_report(report: str) -> Profile:
    """Each line is PERIOD|THREAD|[k] or [.] SYMBOL."""
    profile = Profile()
    for line in report.splitlines():
        if not line.strip() or line.startswith("#"):
            continue
        period, thread, symbol = (part.strip() for part in line.split("|", 2))
        time_ns, ours = int(period), thread in KEEL_THREADS
        if thread == "swapper":
            profile.idle += time_ns
        elif symbol.startswith("[k]"):
            profile.kernel += time_ns
            profile.kernel_for_keel += time_ns if ours else 0
        elif ours:
            profile.keel += time_ns
            profile.functions[symbol.removeprefix("[.] ")] += time_ns
        else:
            profile.client += time_ns
    return profile


@contextmanager
def _running(sandbox: Sandbox, *arguments: Argument) -> Iterator[None]:
    """perf watches for as long as its own command runs, and that waits for its input to end."""
    perf = sandbox.start("perf", *arguments, "--", "sh", "-c", "echo watching; cat", piped=True)
    perf.receive()
    yield
    perf.close_input()
    if perf.wait():
        raise RuntimeError(f"perf failed:\n{perf.errors}")


def sample(sandbox: Sandbox, work: Work) -> tuple[int, Profile]:
    data = sandbox.directory / "perf.data"
    with _running(sandbox, "record", "-a", "-N", "-e", "cpu-clock", "-c", SAMPLE_NS, "-o", data):
        done = work()
    columns = ("--sort", "comm,sym", "--fields", "period,comm,sym", "--field-separator", "|")
    return done, parse_report(sandbox.run("perf", "report", "--stdio", "-i", data, *columns).stdout)


def count(sandbox: Sandbox, work: Work) -> tuple[int, dict[str, int]]:
    """Apart from sampling, since counting makes each system call dearer."""
    table = sandbox.directory / "perf.csv"
    with _running(sandbox, "stat", "-a", "-e", ",".join(EVENTS.values()), "-x", ",", "-o", table):
        done = work()
    lines = [line.split(",") for line in table.read_text().splitlines() if line[:1].isdigit()]
    counts = {event: int(number) for number, _, event, *_ in lines}
    return done, {name: counts[event] for name, event in EVENTS.items()}
