"""A cluster of `keel serve` processes on loopback."""

import json
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from harness.ports import free_port
from harness.process import Process
from harness.sandbox import Argument, Sandbox
from harness.waiting import wait_for


class Node:
    """One node. It keeps its address and directory across restarts."""

    process: Process

    def __init__(self, cluster: "Cluster", number: int) -> None:
        self.cluster = cluster
        self.id = number
        self.address = f"127.0.0.1:{free_port()}"
        self.data = cluster.directory / f"node-{number}"
        self.program = cluster.sandbox.keel  # Another build's, for an upgrade.
        self.flags: list[Argument] = []  # For this node alone.
        self.http = ""  # Its console's address, if it has one.
        self.ingress = ""  # Likewise.
        self.peers = ""  # In place of the cluster's list.

    def start(self) -> None:
        self.process = self.cluster.sandbox.start(
            *(self.program, "serve", "--id", self.id, "--data", self.data),
            *("--peers", self.peers or self.cluster.peers, *self.cluster.flags, *self.flags),
            name=f"node-{self.id}",
        )


class Cluster:
    """`flags` go to every node. Nothing runs until start()."""

    def __init__(self, sandbox: Sandbox, size: int = 3, flags: Sequence[Argument] = ()) -> None:
        self.sandbox = sandbox
        self.flags = list(flags)
        self.directory = Path(tempfile.mkdtemp(prefix="cluster-", dir=sandbox.directory))
        self.certs: Path | None = None
        self.nodes = [Node(self, number) for number in range(1, size + 1)]

    @property
    def peers(self) -> str:
        return ",".join(f"{node.id}={node.address}" for node in self.nodes)

    @property
    def address(self) -> str:
        return ",".join(node.address for node in self.nodes)

    @property
    def env(self) -> dict[str, str]:
        """What a client needs in its environment."""
        secured = {"KEEL_TLS": str(self.certs / "admin")} if self.certs else {}
        return {"KEEL_CLUSTER": self.address, **secured}

    def secure(self) -> "Cluster":
        """Before start(): gives the nodes TLS, and makes its clients administrators."""
        self.certs = self.directory / "certs"
        self.sandbox.run(self.sandbox.keel, "certs", self.certs, "--peers", self.peers)
        for node in self.nodes:
            node.flags += ["--tls", self.certs / f"node-{node.id}"]
        return self

    def start(self) -> "Cluster":
        """Returns once any one node can be lost. A leader alone needs only a majority."""
        for node in self.nodes:
            node.start()
        wait_for(
            lambda: all(n["connected"] and not n["in_doubt"] for n in self.status()["nodes"]),
            "every node to have a vote",
        )
        return self

    def kill(self) -> None:
        for node in self.nodes:
            node.process.kill()

    def client(self, *command: Argument, name: str = "", **env: str) -> Process:
        """Starts a program that uses this cluster."""
        return self.sandbox.start(*command, name=name, env={**self.env, **env})

    def keel(
        self, *arguments: Argument, stdin: str = "", check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        """Runs a `keel` command against this cluster."""
        sandbox = self.sandbox
        return sandbox.run(sandbox.keel, *arguments, env=self.env, stdin=stdin, check=check)

    def status(self) -> dict[str, Any]:
        """`keel status --json`, once there is a leader."""

        def ask() -> dict[str, Any] | None:
            done = self.keel("status", "--json", check=False)
            return None if done.returncode else dict(json.loads(done.stdout))

        return wait_for(ask, "a leader")

    def leader(self, other_than: Node | None = None) -> Node:
        def find() -> Node | None:
            number = self.status()["leader"]
            node = next(node for node in self.nodes if node.id == number)
            return node if node is not other_than and node.process.running else None

        return wait_for(find, "a running leader")

    def await_whole(self) -> None:
        """Until every node is connected, up to date and out of doubt."""

        def whole() -> bool:
            nodes = self.status()["nodes"]
            return all(n["connected"] and not n["lag"] and not n["in_doubt"] for n in nodes)

        wait_for(whole, "every node to catch up")

    def replace_leader(self) -> None:
        """Kills the leader, and starts it again once another leads."""
        leader = self.leader()
        leader.process.kill()
        self.leader(other_than=leader)
        leader.start()
        self.await_whole()

    def followers(self) -> list[Node]:
        leader = self.leader()
        return [node for node in self.nodes if node is not leader]
