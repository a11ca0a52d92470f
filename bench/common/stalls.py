"""Stalls: times when a core was not to be had by the system under test, found in perf's samples."""

import re
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise
from typing import NamedTuple

from common.perf import CLIENTS, KEEL, SAMPLE_NS, Sample

LEAST_SAMPLES = 2  # About a millisecond.

# The kernel's threads that may be serving the system under test, or clearing up after it.
SERVANTS = re.compile(r"swapper|kworker|ksoftirqd|jbd2|xfs|kswapd|kcompactd|khugepaged|rcu|migrat")


class Stall(NamedTuple):
    start_ns: int
    end_ns: int

    @property
    def duration_ns(self) -> int:
        return self.end_ns - self.start_ns


def _by_core(samples: Iterable[Sample]) -> Iterator[list[Sample]]:
    return (list(run) for _, run in groupby(sorted(samples), lambda sample: sample.core))


def stops(samples: Iterable[Sample]) -> list[Stall]:
    """An idle core is sampled too. So where samples are missing, the core did not run at all."""
    return [
        Stall(before.time_ns, after.time_ns)
        for core in _by_core(samples)
        for before, after in pairwise(core)
        if round((after.time_ns - before.time_ns) / SAMPLE_NS) > LEAST_SAMPLES
    ]


def is_stranger(sample: Sample) -> bool:
    name = sample.thread
    return not (SERVANTS.match(name) or KEEL.fullmatch(name) or CLIENTS.fullmatch(name))


def intrusions(samples: Iterable[Sample]) -> list[Stall]:
    """Unbroken runs of other tasks on one core."""
    runs = (
        list(run)
        for core in _by_core(samples)
        for stranger, run in groupby(core, is_stranger)
        if stranger
    )
    return [
        Stall(run[0].time_ns, run[-1].time_ns + SAMPLE_NS)
        for run in runs
        if len(run) >= LEAST_SAMPLES
    ]


def nearness(stalls: Iterable[Stall], lead_ns: int) -> Callable[[int], bool]:
    """Tells whether a call that starts at some time is near a stall: from `lead_ns` before it,
    until a backlog has had as long again to clear. The call's own length plays no part, or the slow
    ones would be the likeliest to be left out."""
    edges: list[int] = []
    for stall in sorted(stalls):
        start, end = stall.start_ns - lead_ns, stall.end_ns + stall.duration_ns
        if edges and start <= edges[-1]:
            edges[-1] = max(edges[-1], end)
        else:
            edges += [start, end]
    return lambda time_ns: bisect_right(edges, time_ns) % 2 == 1
