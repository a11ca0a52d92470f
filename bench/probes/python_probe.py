"""The loop of a probe in Python, on asyncio. bench/common/probe.py describes the commands."""

import asyncio
import itertools
import sys
from collections.abc import Awaitable, Callable
from time import perf_counter_ns as now

PAYLOAD = "twenty bytes of text"
ACTORS = 1000

Trip = Callable[[str], Awaitable[str]]
"""Sends the payload to the actor with this id, if there are actors, and returns the answer."""


async def latency(trip: Trip, count: int, pause_us: int) -> list[int]:
    samples: list[int] = []
    while len(samples) < count:
        if pause_us:
            await asyncio.sleep(pause_us / 1e6)
        start = now()
        assert await trip("one") == PAYLOAD
        samples.append(now() - start)
    return samples


async def load(trip: Trip, in_flight: int, ms: int) -> list[int]:
    ids = itertools.cycle([str(number) for number in range(ACTORS)])
    start = now()
    end = start + ms * 1_000_000

    async def repeat() -> int:
        completed = 0
        while now() < end:
            assert await trip(next(ids)) == PAYLOAD
            completed += 1
        return completed

    return [sum(await asyncio.gather(*(repeat() for _ in range(in_flight)))), now() - start]


async def serve_probe(trip: Trip) -> None:
    await trip("one")
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        command, *numbers = line.split()
        measure = {"latency": latency, "load": load}[command]
        print(*await measure(trip, *map(int, numbers)), flush=True)
