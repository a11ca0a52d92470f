"""Builds release 1 and upgrades it to this build under load, as docs/deployment.md describes."""

import argparse
import contextlib
import json
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from harness import Node, Process, Sandbox, free_port, wait_for
from harness.kafka import KafkaCluster
from soaking.load import TOPIC, Counters, Load, Stream, Tally, require, require_each_once
from soaking.releases import build_release
from soaking.shared import ROOT, Progress, SoakError, build

PROGRAMS = ["keel", "tools/demo-counters", "tests/e2e/subscriber", "docs/examples/kv"]

# So small that every build writes checkpoints and trims while the other build has to read them.
SMALL_FILES = ["--segment-size", "256k", "--checkpoint-every", "256k"]


@dataclass
class Builds:
    old: Path
    new: Path


class Deployment:
    """Three nodes, with hosts, sidecars and Kafka clients at work on them. All begin as old."""

    def __init__(self, sandbox: Sandbox, builds: Builds, durability: str) -> None:
        self.builds = builds
        flags = [*SMALL_FILES, "--durability", durability]
        self.cluster = KafkaCluster(sandbox, flags=flags).start()
        self.counters = Counters(self.cluster, builds.old)
        self.tally = Tally(self.cluster, builds.old)
        self.stream = Stream(self.cluster, builds.old)
        self.loads: list[Load] = [self.counters, self.tally, self.stream]
        self.await_progress()

    def await_progress(self) -> None:
        for load in self.loads:
            load.await_progress()

    def await_checkpoint(self, node: Node) -> None:
        before = set(node.data.glob("*.checkpoint"))
        wait_for(
            lambda: not before & set(node.data.glob("*.checkpoint")),
            f"node {node.id} to replace its checkpoint",
        )

    def await_nodes(self) -> None:
        def sound() -> bool:
            for node in self.cluster.nodes:
                require(node.process.running, f"node {node.id} stopped:\n{node.process.errors}")
            return all(n["connected"] and not n["in_doubt"] for n in self.cluster.status()["nodes"])

        wait_for(sound, "every node to be back")
        self.await_progress()

    def restart(self, node: Node, with_build: Path) -> None:
        require(node.process.stop() == 0, f"node {node.id} did not stop cleanly")
        node.program = with_build / "keel"
        node.start()
        self.await_nodes()
        self.await_checkpoint(node)

    def lead_from(self, node: Node) -> None:
        wait_for(
            lambda: self.new_keel("cluster", "transfer", node.id).returncode == 0,
            f"node {node.id} to lead",
        )

    def lead_from_each(self) -> None:
        for node in self.cluster.nodes:
            self.lead_from(node)
            self.await_progress()

    def new_keel(self, *arguments: str | int) -> subprocess.CompletedProcess[str]:
        program = self.builds.new / "keel"
        return self.cluster.sandbox.run(program, *arguments, env=self.cluster.env, check=False)

    def version(self) -> int:
        def ask() -> int | None:
            done = self.new_keel("status", "--json")
            return None if done.returncode else int(json.loads(done.stdout)["version"])

        return wait_for(ask, "the cluster's version")

    def await_upgrade(self) -> None:
        wait_for(lambda: self.version() > 1, "the new version to be recorded")

    def finish(self) -> str:
        self.await_nodes()
        return ", ".join(load.finish() for load in self.loads)


@contextlib.contextmanager
def deployed(sandbox: Sandbox, builds: Builds, durability: str = "sync") -> Iterator[Deployment]:
    deployment = Deployment(sandbox, builds, durability)
    try:
        yield deployment
    finally:
        deployment.stream.abandon()


def require_refusal(process: Process, who: str) -> None:
    process.expect("version")
    require(process.wait() != 0, f"{who} was not refused:\n{process.errors}")


def require_old_node_refused(deployment: Deployment, node: Node) -> None:
    """With its own directory, and with an empty one."""
    node.process.stop()
    node.program = deployment.builds.old / "keel"
    node.start()
    require_refusal(node.process, "an old node on an upgraded directory")

    shutil.rmtree(node.data)
    node.start()
    node.process.expect("version")
    deployment.await_progress()
    nodes = deployment.cluster.status()["nodes"]
    require(not any(n["connected"] for n in nodes if n["id"] == node.id), "an old node was let in")
    deployment.restart(node, deployment.builds.new)


def require_new_commands_speak_plainly(deployment: Deployment) -> None:
    for command in ["failed", "stores"]:
        errors = deployment.new_keel(command, "list").stderr
        require("upgrade all the nodes" in errors, f"`keel {command} list` said: {errors}")
    done = deployment.new_keel("backup", "by-the-new-command")
    require(not done.returncode and not done.stderr, f"`keel backup` said: {done.stderr}")


def rolling(sandbox: Sandbox, builds: Builds, durability: str) -> str:
    with deployed(sandbox, builds, durability) as deployment:
        require_new_commands_speak_plainly(deployment)
        first, second, last = deployment.cluster.nodes
        for node, build_to_run in [
            (first, builds.new),
            (second, builds.new),
            (first, builds.old),  # The way back is open until the last node is upgraded.
            (first, builds.new),
        ]:
            deployment.restart(node, build_to_run)
            deployment.lead_from_each()
            require(deployment.version() == 1, "the version rose while an old node was running")
            epoch = deployment.cluster.status()["epoch"]
            early = deployment.cluster.client(builds.new / "tools/demo-counters", "host")
            require_refusal(early, "a new host of an old cluster")
            require(deployment.cluster.status()["epoch"] == epoch, "a refused host spent an epoch")

        deployment.restart(last, builds.new)
        deployment.await_upgrade()
        deployment.lead_from_each()
        require_old_node_refused(deployment, second)
        deployment.counters.replace_hosts(builds.new)
        deployment.tally.replace_hosts(builds.new)
        return deployment.finish()


def all_at_once(sandbox: Sandbox, builds: Builds, end: Callable[[Process], object]) -> str:
    with deployed(sandbox, builds) as deployment:
        for node in deployment.cluster.nodes:
            deployment.await_checkpoint(node)
        for node in deployment.cluster.nodes:
            end(node.process)
        for node in deployment.cluster.nodes:
            node.program = builds.new / "keel"
            node.start()
        deployment.await_upgrade()
        deployment.lead_from_each()
        return deployment.finish()


def restore(sandbox: Sandbox, builds: Builds) -> str:
    """Of a backup that was taken under load, so it lies between two known counts."""
    backup = sandbox.directory / "backup"
    with sandbox.part() as part, deployed(part, builds) as deployment:
        at_least = deployment.stream.acknowledged, len(deployment.tally.counts())
        deployment.cluster.keel("backup", backup)
        deployment.await_progress()
        at_most = deployment.stream.sent, len(deployment.tally.counts())
        deployment.finish()

    sandbox.keel = builds.new / "keel"
    cluster = KafkaCluster(sandbox, size=1)
    cluster.keel("restore", backup, "--data", cluster.nodes[0].data)
    cluster.start()
    events = [int(line) for line in cluster.keel("consume", TOPIC).stdout.split()]
    require_each_once(events, len(events), "the restored topic")
    tally = Tally(cluster, builds.new)
    tally.await_progress()
    restored = len(events), tally.counts()[0] - 1
    for low, count, high in zip(at_least, restored, at_most, strict=True):
        require(low <= count <= high, f"{count} were restored, not {low} to {high}")
    return f"{restored[0]:,} events and {restored[1]:,} calls restored"


def embedded(sandbox: Sandbox, builds: Builds) -> str:
    """Three processes of docs/examples/kv.c, replaced one at a time."""
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]

    def start(index: int, with_build: Path) -> Process:
        program = with_build / "docs/examples/kv"
        return sandbox.start(program, index + 1, f"data{index}", *addresses, piped=True)

    def ask(process: Process, line: str, expected: str) -> None:
        process.send(line)
        answer = process.receive()
        require(answer.startswith(expected), f"{line!r} was answered with {answer!r}")

    processes = [start(index, builds.old) for index in range(3)]
    written = 0
    for replaced in [0, 1, 2, None]:
        for writer in processes:
            ask(writer, "lead", "leading")
            for _ in range(70):  # The example checkpoints after every 100.
                written += 1
                ask(writer, f"set key{written} value{written}", "ok")
        if replaced is not None:
            processes[replaced].close_input()
            require(processes[replaced].wait() == 0, "a process did not stop cleanly")
            processes[replaced] = start(replaced, builds.new)
    for process in processes:
        for number in range(1, written + 1):
            ask(process, f"get key{number}", f"value{number}")
    return f"{written} keys"


SCENARIOS: dict[str, Callable[[Sandbox, Builds], str]] = {
    "rolling-sync": lambda sandbox, builds: rolling(sandbox, builds, "sync"),
    "rolling-replicated": lambda sandbox, builds: rolling(sandbox, builds, "replicated"),
    "after-a-crash": lambda sandbox, builds: all_at_once(sandbox, builds, Process.kill),
    "after-a-stop": lambda sandbox, builds: all_at_once(sandbox, builds, Process.stop),
    "restore": restore,
    "embedded": embedded,
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))


def run_scenario(name: str, builds: Builds, progress: Progress) -> bool:
    """Keeps the directory of one that fails."""
    directory = Path(tempfile.mkdtemp(prefix=f"upgrade-{name}-", dir=builds.new))
    try:
        with Sandbox(directory, builds.old) as sandbox:
            summary = SCENARIOS[name](sandbox, builds)
        require(not sandbox.crashed(), "a process broke an invariant")
    except (SoakError, RuntimeError, TimeoutError) as error:
        progress.say(f"FAILED {name}: {error}\nIts files are in {directory}")
        return False
    shutil.rmtree(directory)
    progress.say(f"ok {name}: {summary}")
    return True


def run(options: argparse.Namespace) -> bool:
    for name in options.names:
        require(name in SCENARIOS, f"there is no scenario {name!r}, only {', '.join(SCENARIOS)}")
    progress = Progress()
    builds = Builds(old=build_release(1, PROGRAMS), new=ROOT / "build-soak")
    build(ROOT, builds.new, PROGRAMS)
    return all([run_scenario(name, builds, progress) for name in options.names or SCENARIOS])
