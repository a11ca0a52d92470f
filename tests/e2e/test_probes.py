"""The benchmarks' probes complete what they are asked for. Their speed is not judged here."""

import pytest

from common import perf, rigs
from suites.load import middle_turn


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


def test_calls_complete_once_there_are_enough_actors_to_prefetch(sandbox):
    probe = rigs.actor(sandbox, "replicated")
    probe.ask("actors", 5000)
    assert probe.ask("offer", 50_000, 300)[0] == 15_000


def test_random_payloads_come_back_whole(sandbox):
    probe = rigs.actor(sandbox, "replicated")
    probe.ask("noise", 1)
    assert probe.ask("offer", 50_000, 100)[0] == 5000


def test_a_turn_that_fell_behind_counts_as_the_worst():
    def turn(ratio, p50_us=1000, per_s=1000):
        figures = {"offered_per_s": 1000, "per_s": per_s, "p50_us": p50_us, "stolen_percent": 0}
        return figures | {"p99_us": ratio * p50_us, "p99_vs_p50": ratio}

    row = middle_turn([turn(1.3, p50_us=9000), turn(1.5, per_s=900), turn(4.9), turn(8), turn(9)])
    assert (row["p99_vs_p50"], row["behind"]) == (9, 2)


def test_a_profile_gives_each_sample_to_one_owner():
    profile = perf.parse_report("""
# Period|Command|Symbol
1000    |swapper    |[k] pv_native_safe_halt
200     |keel       |[k] tcp_sendmsg
100     |kworker/0:1|[k] iomap_dio_complete
40      |node       |[k] tcp_sendmsg
20      |rdk:broker1|[.] calloc
5       |node       |[.] operator|
7       |keel       |[.] apply
3       |host       |[.] run_step
1       |caller     |[.] apply
""")
    assert (profile.idle, profile.kernel, profile.client, profile.keel) == (1000, 340, 25, 11)
    assert profile.kernel_for_keel == 200
    assert profile.functions == {"apply": 8, "run_step": 3}


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_the_floor_times_each_trip(sandbox, durability):
    latencies_us = rigs.floor(sandbox, durability).latencies_us(20)
    assert len(latencies_us) == 20
    assert min(latencies_us) > 0
