"""Partitions, repair and changes of nodes with real processes, always under load. No call may fail
or run twice, and no member may be evicted."""

import json
import shutil
import threading

import pytest

from harness import Cluster, Node, wait_for
from harness.proxy import Network
from stage import Stage

SMALL_FILES = ["--segment-size", "64KiB", "--checkpoint-every", "128KiB"]
PATIENT = ["--member-timeout", "60s", "--member-grace", "30s"]


class Load:
    """Increments one actor's counter without pause, and checks each value that comes back."""

    BURST = 5

    def __init__(self, cluster):
        stage = Stage(cluster)
        self.host = stage.player("host", "A")
        self.client = stage.player("client")
        self.count = 0
        self.error = None
        self.running = True
        self.thread = threading.Thread(target=self.run, daemon=True)

    def run(self):
        script = f"repeat {self.BURST} {{call A/count quiet {{visits}}}}"
        try:
            while self.running:
                assert int(self.client.run(script)) == self.count + self.BURST
                self.count += self.BURST
        except Exception as error:
            self.error = error

    def goes_on(self):
        goal = self.count + 2 * self.BURST
        wait_for(lambda: self.error or self.count >= goal, "calls to complete")
        if self.error:
            raise self.error

    def __enter__(self):
        self.thread.start()
        self.goes_on()
        return self

    def __exit__(self, failure, *details):
        if not failure:
            self.goes_on()
        self.running = False
        self.thread.join(0 if failure else None)
        assert failure or (self.host.process.running and self.client.process.running)


def await_health(cluster, nodes):
    """Until exactly these are connected, sound voters that hold what is committed so far."""
    goal = cluster.status()["committed"]

    def healthy():
        status = cluster.status()
        return [node.id for node in nodes] == [
            row["id"]
            for row in status["nodes"]
            if row["voter"] and row["connected"] and not row.get("in_doubt", True)
            if status["last"] - row["lag"] >= goal
        ] and len(status["nodes"]) == len(nodes)

    wait_for(healthy, "every node to catch up")


def leader_by(cluster, node):
    """The leader as found through this node, or None."""
    done = cluster.keel("status", "--json", "--cluster", node.address, check=False)
    return None if done.returncode else json.loads(done.stdout)["leader"]


@pytest.mark.parametrize("cut", ["both ways", "deaf", "mute"])
def test_r2_r4_n6_a_leader_that_is_cut_off_is_replaced(sandbox, cut):
    cluster = Cluster(sandbox, flags=PATIENT)
    with Network(cluster) as network, Load(cluster.start()) as load:
        leader, followers = cluster.leader(), cluster.followers()
        for follower in followers:
            if cut != "deaf":
                network.block(leader, follower)
            if cut != "mute":
                network.block(follower, leader)
        wait_for(lambda: leader_by(cluster, followers[0]) not in (None, leader.id), "a successor")
        load.goes_on()
        network.heal()
        await_health(cluster, cluster.nodes)


def test_r4_r10_losing_the_follower_that_delivers_costs_no_election(sandbox):
    cluster = Cluster(sandbox, flags=[*PATIENT, "--election-timeout", "3s"])
    with Network(cluster) as network, Load(cluster.start()) as load:
        await_health(cluster, cluster.nodes)
        before = cluster.status()
        leader, follower = (cluster.nodes[before[key] - 1] for key in ("leader", "delivering"))
        network.block(leader, follower)
        network.block(follower, leader)
        load.goes_on()
        network.heal()
        await_health(cluster, cluster.nodes)
        assert cluster.status()["term"] == before["term"]


@pytest.mark.parametrize("durability", ["sync", "replicated"])
def test_r1_every_node_is_restarted_and_killed_in_turn(sandbox, durability):
    cluster = Cluster(sandbox, flags=[*PATIENT, *SMALL_FILES, "--durability", durability]).start()
    with Load(cluster) as load:
        for node in cluster.nodes:
            assert node.process.stop() == 0
            load.goes_on()
            node.start()
            await_health(cluster, cluster.nodes)
        for _ in range(2):
            leader = cluster.leader()
            leader.process.kill()
            load.goes_on()
            leader.start()
            await_health(cluster, cluster.nodes)


def wipe(node):
    shutil.rmtree(node.data)


def flip_a_bit(node):
    """In every checkpoint, since a stop can leave one that the manifest does not list."""
    for checkpoint in node.data.glob("*.checkpoint"):
        contents = bytearray(checkpoint.read_bytes())
        if len(contents) > 100:
            contents[100] ^= 4
            checkpoint.write_bytes(contents)


def lose_the_segments(node):
    for segment in node.data.glob("*.segment"):
        segment.unlink()


def test_l2_l7_r7_r11_each_node_in_turn_is_harmed_and_heals(sandbox):
    cluster = Cluster(sandbox, flags=[*PATIENT, *SMALL_FILES]).start()
    with Load(cluster) as load:
        for node, harm in zip(cluster.nodes, (wipe, lose_the_segments, flip_a_bit), strict=True):
            assert node.process.stop() == 0
            wait_for(
                lambda: cluster.status()["first"] > 1, "the leader of the rest to trim its log"
            )
            harm(node)
            node.start()
            node.process.expect("from a snapshot" if harm is wipe else "is damaged")
            await_health(cluster, cluster.nodes)
            assert not any(node.data.glob("damaged-*"))
            load.goes_on()


def test_r8_r9_a_cluster_grows_from_1_to_5_and_moves_off_its_founder(sandbox):
    # A transfer fails if it takes longer than an election timeout.
    flags = [*PATIENT, *SMALL_FILES, "--election-timeout", "3s"]
    cluster = Cluster(sandbox, size=1, flags=flags).start()
    with Load(cluster) as load:
        for number in range(2, 6):
            node = Node(cluster, number)
            node.peers = f"{number}={node.address}"
            node.flags = ["--join"]
            node.start()
            cluster.keel("cluster", "add", node.peers)
            cluster.nodes.append(node)
            load.goes_on()
        await_health(cluster, cluster.nodes)

        for leaving in cluster.nodes[:2]:
            cluster.keel("cluster", "transfer", leaving.id)
            cluster.keel("cluster", "remove", leaving.id)
            leaving.process.expect("was removed from the cluster")
            leaving.process.wait()
            cluster.nodes.remove(leaving)
            load.goes_on()
            await_health(cluster, cluster.nodes)

        cluster.keel("cluster", "transfer", 5)
        assert cluster.leader().id == 5


def test_r7_a_node_with_another_durability_is_refused_by_name(sandbox):
    cluster = Cluster(sandbox)
    cluster.nodes[2].flags = ["--durability", "replicated"]
    for node in cluster.nodes:
        node.start()
    for node in cluster.nodes:
        node.process.expect("give all nodes the same --durability")
