"""Nodes that meet their successor or a drill, and directories that meet the wrong peers."""

import shutil

from harness import Cluster, free_port, wait_for


def restore_elsewhere(sandbox, *flags):
    cluster = Cluster(sandbox, 1)
    cluster.keel("restore", "backup", "--data", cluster.nodes[0].data, *flags)
    return cluster.start()


def assert_stops_for_good(node, reason):
    assert node.process.wait() == 1 and reason in node.process.errors
    node.start()
    assert node.process.wait() == 1 and reason in node.process.errors


def test_old_nodes_stop_for_good_after_a_salvage(cluster):
    cluster.keel("produce", "t", stdin="first\n")
    cluster.await_whole()
    cluster.kill()
    survivor, *old = cluster.nodes
    cluster.keel("salvage", survivor.data)
    survivor.start()
    cluster.leader()
    for node in old:
        node.start()
    for node in old:
        node.process.wait()
    survivor.process.kill()
    for node in old:
        assert_stops_for_good(node, "was replaced")
    survivor.start()
    cluster.leader()
    assert cluster.keel("consume", "t").stdout == "first\n"


def test_a_restored_cluster_at_another_address_finds_the_old_nodes(sandbox, cluster):
    cluster.keel("backup", "backup")
    cluster.kill()
    restore_elsewhere(sandbox)
    for node in cluster.nodes:
        node.start()
    for node in cluster.nodes:
        node.process.wait()
    assert_stops_for_good(cluster.nodes[0], "was replaced")


def test_a_drill_leaves_the_cluster_alone(sandbox, cluster):
    cluster.keel("backup", "backup")
    drill = restore_elsewhere(sandbox).nodes[0]
    wait_for(lambda: "unless this is a drill" in drill.process.errors, "the drill to give up")
    cluster.kill()
    cluster.start()
    cluster.keel("produce", "t", stdin="still here\n")
    assert all(node.process.running for node in [*cluster.nodes, drill])


def test_a_declared_drill_spares_a_cluster_that_was_down(sandbox, cluster):
    cluster.keel("backup", "backup")
    cluster.kill()
    drill = restore_elsewhere(sandbox, "--drill")
    cluster.start()
    cluster.await_whole()
    for each in (cluster, drill, cluster):
        each.keel("produce", "t", stdin="still here\n")
    assert all(node.process.running for node in [*cluster.nodes, *drill.nodes])
    assert not any("replace" in node.process.errors for node in [*cluster.nodes, *drill.nodes])


def test_a_wiped_node_that_lists_only_itself_stops(cluster):
    node = cluster.nodes[0]
    node.process.kill()
    shutil.rmtree(node.data)
    node.peers = f"{node.id}={node.address}"
    node.start()
    assert_stops_for_good(node, "counts it as a member")


def test_an_embedded_log_that_was_founded_alone_is_refused_with_peers(sandbox):
    examples = sandbox.build / "docs/examples"
    sandbox.run(examples / "wal", "data", "one")
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    refused = sandbox.run(examples / "kv", 1, "data", *addresses, check=False)
    assert refused.returncode == 1 and "has never had node 3" in refused.stderr
    assert sandbox.run(examples / "wal", "data").stdout == "one\n"
