"""Commands and nodes that lack descriptors, a reader for their log, or the chance to clean up."""

import os
import resource
import socket

from harness import Cluster, wait_for


def test_a_node_serves_and_stops_while_nobody_reads_its_log(sandbox):
    cluster = Cluster(sandbox, size=1)
    (node,) = cluster.nodes
    command = sandbox.keel, "serve", "--id", 1, "--data", node.data, "--peers", cluster.peers
    process = sandbox.start("sh", "-c", 'exec "$@" 2>&1', "sh", *command, piped=True)
    assert "listens" in process.receive()
    with open(f"/proc/{process.pid}/fd/2", "wb", buffering=0) as pipe:
        os.set_blocking(pipe.fileno(), False)
        while pipe.write(b"x"):
            pass
    for _ in range(3):  # Each is a member, whose coming and going is logged.
        cluster.keel("produce", "t", stdin="x\n")
    assert process.stop() == 0


def test_status_names_a_lack_of_descriptors_at_either_end(single):
    sandbox, (node,) = single.sandbox, single.nodes
    by_name = {"KEEL_CLUSTER": node.address.replace("127.0.0.1", "localhost")}
    failures = 0
    for limit in range(4, 9):
        for env in (single.env, by_name):
            command = "prlimit", f"--nofile={limit}", sandbox.keel, "status", "--timeout", "2s"
            done = sandbox.run(*command, env=env, check=False)
            failures += done.returncode != 0
            assert done.returncode == 0 or "ulimit -n" in done.stderr
    assert failures > 0

    resource.prlimit(node.process.pid, resource.RLIMIT_NOFILE, (40, 40))
    host, port = node.address.split(":")
    idle = [socket.create_connection((host, int(port))) for _ in range(40)]
    assert "out of descriptors" in single.keel("status", check=False).stderr
    for each in idle:
        each.close()
    single.status()


def test_a_backup_removes_the_drafts_of_killed_ones_and_no_others(single):
    directory = single.sandbox.directory / "backups"
    directory.mkdir()
    (directory / "notes.partial-abcdef").write_text("somebody else's file")
    # A backup waits for a leader for its whole timeout, but for a silent node only 2 s.
    leaderless = Cluster(single.sandbox, size=2)
    first, second = leaderless.nodes
    first.start()
    first.process.expect("listens")
    killed, running = (
        leaderless.client(single.sandbox.keel, "backup", directory / name, "--timeout", "60s")
        for name in ("monday", "tuesday")
    )
    wait_for(lambda: sum(f.stat().st_size > 0 for f in directory.iterdir()) == 3, "two drafts")
    killed.kill()
    single.keel("backup", directory / "wednesday")
    second.start()
    assert running.wait() == 0
    left = sorted(each.name for each in directory.iterdir())
    assert left == ["notes.partial-abcdef", "tuesday", "wednesday"]
