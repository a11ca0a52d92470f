"""A probe is a program that makes round trips of 20 bytes when told to, and times them itself.

It prints `ready`, then answers each line of its input with one line of numbers:

    latency COUNT PAUSE_US      one trip at a time: the nanoseconds of each
    load IN_FLIGHT MS           as many as it can: their count, and the nanoseconds they took
"""

import math
import time
from collections.abc import Mapping

from harness import Sandbox
from harness.sandbox import Argument


class Probe:
    def __init__(
        self, sandbox: Sandbox, *command: Argument, env: Mapping[str, str] | None = None
    ) -> None:
        self.process = sandbox.start(*command, env=env, piped=True)
        while self.receive() != "ready":
            pass

    def receive(self) -> str:
        """Its next line, without the prefix that `keel run` adds."""
        return self.process.receive().rpartition("[STDOUT] ")[2]

    def ask(self, *words: str | int) -> list[int]:
        self.process.send(" ".join(map(str, words)))
        return [int(number) for number in self.receive().split()]

    def warm_up(self, calls: int, most_s: float = math.inf) -> None:
        """The limit keeps a quick run quick on a slow machine."""
        deadline = time.monotonic() + most_s
        while calls > 0 and time.monotonic() < deadline:
            calls -= len(self.latencies_us(min(calls, 25)))

    def latencies_us(self, count: int, pause_us: int = 0) -> list[float]:
        return [nanoseconds / 1000 for nanoseconds in self.ask("latency", count, pause_us)]

    def rate_per_s(self, in_flight: int, seconds: float) -> float:
        completed, nanoseconds = self.ask("load", in_flight, round(seconds * 1000))
        return completed / nanoseconds * 1e9
