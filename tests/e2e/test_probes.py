"""The benchmarks' probes complete what they are asked for. Their speed is not judged here."""

import time

import pytest

from common import perf, rigs, stalls
from common.probe import Trip
from harness import wait_for
from harness.console import metrics
from suites import scale, tail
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


def test_the_scale_suite_counts_its_live_actors_and_fails_if_some_are_gone(sandbox):
    rig = scale.start(sandbox)
    scale.place_actors(rig, 1500)
    leader = rig.cluster.leader()
    wait_for(lambda: metrics(leader)["keel_actors"] == 1500, "the leader to have every actor")

    rows = {name: {"live": count} for name, count in scale.COUNTS.items()}
    assert not scale.failed(rows)
    assert scale.failed(rows | {"actors-1m": {"live": 400_000}})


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
# Period|Command|Shared Object|Symbol
 9000   |swapper      |[kernel.kallsyms]|[k] pv_native_safe_halt
 800    |swapper      |[kernel.kallsyms]|[k] virtblk_done
 400    |keel         |[kernel.kallsyms]|[k] tcp_sendmsg
 200    |iou-wrk-31753|[kernel.kallsyms]|[k] ext4_sync_file
 100    |node         |[kernel.kallsyms]|[k] tcp_sendmsg
 40     |rdk:broker1  |libc.so.6        |[.] __libc_calloc
 20     |node         |[JIT] tid 5156   |[.] 0x00007f421ecd3004
 16     |python3      |python3.11       |[.] _PyEval_EvalFrameDefault
 8      |keel         |keel             |[.] apply
 4      |host         |host             |[.] run_step
 2      |keel         |libzstd.so.1.5.4 |[.] 0x000000000008f425
 1      |keel         |libzstd.so.1.5.4 |[.] 0x000000000008f355
""")
    assert (profile.idle, profile.kernel, profile.kernel_for_keel) == (9000, 1500, 600)
    assert (profile.client, profile.other, profile.keel, profile.busy) == (60, 16, 15, 1591)
    assert profile.functions == {"apply": 8, "run_step": 4, "libzstd.so.1.5.4": 3}


def test_an_event_that_perf_could_not_count_is_an_error():
    table = "# started\n\n{},,raw_syscalls:sys_enter,99,100.00,,\n7,,context-switches,99,100.00,,\n"
    assert perf.parse_counts(table.format(31)) == {"system_calls": 31, "switches": 7}
    with pytest.raises(RuntimeError, match="did not count raw_syscalls"):
        perf.parse_counts(table.format("<not counted>"))


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_the_floor_times_each_trip(sandbox, durability):
    latencies_us = rigs.floor(sandbox, durability).latencies_us(20)
    assert len(latencies_us) == 20
    assert min(latencies_us) > 0


def test_a_probe_notes_trips_by_the_clock_that_perf_uses(sandbox):
    probe = rigs.actor(sandbox, "replicated")
    probe.latencies_us(3)
    assert probe.renew_notes(2) == []
    before_ns = time.monotonic_ns()
    durations_ns = probe.ask("latency", 6)
    trips = probe.renew_notes(10)
    assert [trip.duration_ns for trip in trips] == durations_ns[::2]
    assert before_ns < trips[0].start_ns < trips[-1].start_ns < time.monotonic_ns()

    probe.ask("offer", 10_000, 100)
    assert len(probe.renew_notes(0)) == 100


def test_a_timeline_keeps_every_digit_and_whole_names():
    script = "  V8 [1] Worker [001] 14294.391821792: \n swapper [000]     7.000000001: \n"
    assert perf.parse_timeline(script) == [
        (1, 14294_391_821_792, "V8 [1] Worker"),
        (0, 7_000_000_001, "swapper"),
    ]


def timeline(*cores):
    """A letter for each period of each core. A space is one without a sample."""
    threads = {"k": "keel", ".": "swapper", "w": "kworker/0:1H", "x": "kdamond.0"}
    return [
        perf.Sample(core, period * perf.SAMPLE_NS, threads[letter])
        for core, letters in enumerate(cores)
        for period, letter in enumerate(letters)
        if letter != " "
    ]


def test_only_long_gaps_and_long_runs_of_strangers_are_stalls():
    samples = timeline("k k   .wwwkxkx", "xkxxx.........")
    assert stalls.stops(samples) == [(2 * perf.SAMPLE_NS, 6 * perf.SAMPLE_NS)]
    assert stalls.intrusions(samples) == [(2 * perf.SAMPLE_NS, 5 * perf.SAMPLE_NS)]


def test_a_stall_reaches_back_by_the_lead_and_on_by_its_length():
    found = [stalls.Stall(50, 52), stalls.Stall(10, 20), stalls.Stall(15, 16)]
    is_near = stalls.nearness(found, 3)
    assert [t for t in range(60) if is_near(t)] == [*range(7, 30), *range(47, 54)]


@pytest.mark.parametrize(("slow_from", "explained"), [(500, True), (100, False)])
def test_slow_calls_count_against_keel_unless_a_stall_was_near(slow_from, explained):
    samples = timeline("k" * 500 + " " * 20 + "k" * 480)
    slow = range(slow_from, slow_from + 20)
    trips = [Trip(i * perf.SAMPLE_NS, 9_000_000 if i in slow else 1_000_000) for i in range(1000)]
    row = tail.attribute(trips, samples)
    assert row["p99_vs_p50"] == 9
    assert row["stopped_percent"] == pytest.approx(2.1, abs=0.01)
    assert row["slowest_near_percent"] == (100 if explained else 0)
    assert row["clear_p99_vs_p50"] == (1 if explained else 9)


def test_a_turn_with_a_standing_backlog_counts_as_the_worst_and_has_no_clear_calls():
    samples = timeline(("k" * 396 + " " * 4) * 4)

    def turn(usual_ms, slow_ms):
        lengths_ms = [slow_ms if i % 20 == 0 else usual_ms for i in range(1000)]
        trips = [Trip(i * perf.SAMPLE_NS, ms * 1_000_000) for i, ms in enumerate(lengths_ms)]
        return tail.attribute(trips, samples)

    row = tail.summary([turn(1, 3), turn(250, 250), turn(1, 7)])
    assert (row["p99_vs_p50"], row["behind"], row["clear_turns"]) == (7, 1, 2)
    assert (row["clear_least"], row["clear_most"]) == (3, 7)


@pytest.mark.parametrize(
    ("clear_ratios", "last_p50_us", "expected"),
    [
        ([4, 7, 2, 8, 9], 1, 7),
        ([3, 4, 9, 9, 1], 100, 9),
        ([None, None, 3, 4, 5], 1, 5),
        ([None, None, 3, None, 3], 1, None),
    ],
)
def test_the_clear_ratio_is_a_median_with_bad_turns_last(clear_ratios, last_p50_us, expected):
    turns = [
        {"p50_us": 1, "p99_vs_p50": i, "stopped_percent": 0}
        | (dict.fromkeys(tail.CLEAR, ratio) if ratio else {})
        for i, ratio in enumerate(clear_ratios)
    ]
    turns[-1]["p50_us"] = last_p50_us
    row = tail.summary(turns)
    assert (row["p99_vs_p50"], row.get("clear_p99_vs_p50")) == (2, expected)


def test_calls_without_samples_are_an_error():
    with pytest.raises(RuntimeError, match="no sample"):
        tail.attribute([Trip(10 * perf.SAMPLE_NS, 1000)], timeline("kk"))
