"""Keel's half of `bench/run peers`. The tests do not install Restate."""

import pytest

from harness.ingress import call
from suites import peers


def test_the_caller_checks_every_count(sandbox):
    cluster, _ = peers.keel_cluster(sandbox)
    probe = peers.ingress_caller(cluster)
    assert len(probe.latencies_us(5)) == 5
    assert probe.rate_per_s(16, 0.05) > 0

    call(cluster.nodes[0], "default/Counter/0/increment")
    with pytest.raises(RuntimeError, match="counter 0 gave"):
        probe.latencies_us(1)
