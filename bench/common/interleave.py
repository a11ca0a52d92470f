"""Measures several systems in turns, so that the machine's drift falls on all of them alike."""

import statistics
from collections.abc import Callable, Mapping
from typing import TypeVar

from common.probe import Probe
from common.rows import Row, Rows, percentile, progress

T = TypeVar("T")


def in_turns(measures: Mapping[str, Callable[[], T]], rounds: int) -> dict[str, list[T]]:
    results: dict[str, list[T]] = {name: [] for name in measures}
    for number in range(rounds):
        progress(f"round {number + 1} of {rounds}")
        for name, measure in measures.items():
            results[name].append(measure())
    return results


def latency_row(rounds: list[list[float]]) -> Row:
    """The spread is that of the rounds' medians."""
    samples = [sample for each in rounds for sample in each]
    medians = [statistics.median(each) for each in rounds]
    figures = {
        "p50_us": percentile(samples, 50),
        "p99_us": percentile(samples, 99),
        "p50_least_us": min(medians),
        "p50_most_us": max(medians),
    }
    return {name: round(value, 1) for name, value in figures.items()}


def latency_rows(probes: Mapping[str, Probe], calls: int, rounds: int, pause_us: int = 0) -> Rows:
    def turn(probe: Probe) -> Callable[[], list[float]]:
        return lambda: probe.latencies_us(calls // rounds, pause_us)

    results = in_turns({name: turn(probe) for name, probe in probes.items()}, rounds)
    return {name: latency_row(samples) for name, samples in results.items()}
