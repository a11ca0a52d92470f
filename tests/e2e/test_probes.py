"""The benchmarks' probes complete what they are asked for. Their speed is not judged here."""

import pytest

from common import rigs


@pytest.mark.parametrize("durability", ["sync", "replicated"])
@pytest.mark.parametrize("rig", [rigs.actor, rigs.stand_in])
def test_an_open_loop_times_every_call_from_when_it_was_due(sandbox, rig, durability):
    probe = rig(sandbox, durability)
    completed, elapsed_ns = probe.ask("load", 64, 100)
    assert completed > 0
    assert elapsed_ns >= 100_000_000

    # More calls than the stand-in lets in at once.
    count, elapsed_ns, p50, p99, p999, late_p50, late_p99 = probe.ask("offer", 50_000, 200)
    assert count == 10_000
    assert elapsed_ns >= 199_000_000
    assert 0 < late_p50 <= p50 <= p99 <= p999
    assert late_p99 <= p99


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_the_floor_times_each_trip(sandbox, durability):
    latencies_us = rigs.floor(sandbox, durability).latencies_us(20)
    assert len(latencies_us) == 20
    assert min(latencies_us) > 0
