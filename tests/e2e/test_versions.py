"""What real nodes show of versions. `tools/soak upgrade` runs them beside release 1."""

from harness import Cluster, wait_for
from harness.console import metrics, with_consoles


def test_status_and_metrics_show_the_versions(sandbox):
    cluster = with_consoles(Cluster(sandbox)).start()
    status = cluster.status()
    assert status["version"] == 2
    assert [(n["version"], n["digest_differs"]) for n in status["nodes"]] == [(2, False)] * 3
    for node in cluster.nodes:
        wait_for(lambda node=node: metrics(node)["keel_cluster_version"] == 2, "the version")
        assert metrics(node)['keel_replica_version{node="1"}'] == 2
        assert metrics(node)['keel_replica_digest_differs{node="1"}'] == 0
