"""The benchmarks' probes complete what they are asked for. Their speed is not judged here."""

import pytest

from common import perf, rigs
from harness import wait_for
from harness.console import metrics
from suites import atomic, scale, state, throughput


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_an_open_loop_times_every_call_from_when_it_was_due(sandbox, durability):
    probe = rigs.actor(sandbox, durability)
    completed, elapsed_ns = probe.ask("load", 64, 100)
    assert completed > 0
    assert elapsed_ns >= 100_000_000

    count, elapsed_ns, p50, p99, p999, late_p50, late_p99 = probe.ask("offer", 50_000, 200)
    assert count == 10_000
    assert elapsed_ns >= 199_000_000
    assert 0 < late_p50 <= p50 <= p99 <= p999
    assert late_p99 <= p99


def test_calls_complete_once_there_are_enough_actors_to_prefetch(sandbox):
    probe = rigs.actor(sandbox, "replicated")
    probe.ask("actors", 5000)
    assert probe.ask("offer", 50_000, 300)[0] == 15_000


def test_each_counter_of_the_atomic_suite_counts_every_increment(single):
    probes = atomic.start_counters(single)
    for name in ("increment-classic", "hot-plain", "hot-pipelined"):
        completed, _ = probes[name].ask("load", 16, 50)
        assert probes[name].ask("count") == [completed + 1] * 2


def test_the_scale_suite_counts_its_live_actors_and_fails_if_some_are_gone(sandbox):
    rig = scale.start(sandbox)
    scale.place_actors(rig, 1500)
    leader = rig.cluster.leader()
    wait_for(lambda: metrics(leader)["keel_actors"] == 1500, "the leader to have every actor")

    rows = {name: {"live": count} for name, count in scale.COUNTS.items()}
    assert not scale.failed(rows)
    assert scale.failed(rows | {"actors-1m": {"live": 400_000}})


def test_the_state_suite_reads_back_what_it_wrote_last(sandbox):
    row = state.measure_size(sandbox, 300)
    assert 64 < row["bytes_per_key"] < 128
    assert row["disk_ratio"] >= 1


def test_random_payloads_come_back_whole(sandbox):
    probe = throughput.with_random_payloads(sandbox, "replicated")
    assert probe.ask("offer", 50_000, 100)[0] == 5000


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


def test_the_python_probes(sandbox):
    for probe in (rigs.direct_http_python(sandbox), rigs.python_actor(sandbox, "replicated")):
        assert len(probe.latencies_us(3)) == 3
        assert probe.ask("load", 4, 50)[1] >= 50_000_000


def test_the_node_probe(sandbox):
    probe = rigs.node_actor(sandbox, "replicated")
    assert len(probe.latencies_us(3)) == 3
    assert probe.ask("load", 4, 50)[0] > 0
