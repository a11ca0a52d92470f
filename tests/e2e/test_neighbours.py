"""A host or an application that has too much to do keeps no work from the others."""

from common import rigs
from harness import wait_for
from sidecar.rig import TELL, Application


def start_blocker(cluster, window=0):
    blocker = cluster.client(cluster.sandbox.build / "tests/e2e/blocker", window)
    blocker.expect("^ready")
    return blocker


def tell(client, *arguments):
    for argument in arguments:
        assert client.post("service/work/call/m", argument.encode(), TELL).status == 202


def test_what_does_not_fit_a_hosts_window_goes_to_the_next_host(single):
    full = start_blocker(single, window=1)
    tell(Application(single, "default").run(), "slow", "quick")
    full.expect("runs slow")
    start_blocker(single).expect("runs quick")
    assert "quick" not in full.output


def test_a_host_whose_threads_are_all_blocked_gives_its_work_back_until_one_returns(single):
    client = Application(single, "default").run()
    stuck = start_blocker(single)
    tell(client, "slow", "slow", "quick")
    wait_for(lambda: stuck.output.count("runs slow") == 2, "both threads to block")
    other = start_blocker(single)
    other.expect("runs quick")
    stuck.expect("every thread has been blocked")

    other.stop()
    stuck.close_input()
    tell(client, "quick")
    stuck.expect("runs quick")


def test_a_purge_of_many_slices_kills_every_request_while_calls_go_on(sandbox):
    rig = rigs.actor_rig(sandbox, "replicated")
    noisy = rigs.start_probe(rig.cluster, "noisy")
    assert noisy.ask("tell", 0, 3000) == [3000]
    noisy.process.send("purge")
    assert len(rig.caller.latencies_us(20)) == 20
    assert noisy.receive() == "3000"
    assert noisy.ask("events", 20, 60_000) == [20]
