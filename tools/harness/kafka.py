"""A cluster with its Kafka ports open, and Apache Kafka's own programs."""

import os
from collections.abc import Sequence
from pathlib import Path

from harness.cluster import Cluster, Node
from harness.ports import free_port
from harness.sandbox import Argument, Sandbox

QUICK_JVM = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx512m")


class KafkaCluster(Cluster):
    def __init__(self, sandbox: Sandbox, size: int = 3, flags: Sequence[Argument] = ()) -> None:
        super().__init__(sandbox, size, flags)
        sandbox.environment.setdefault("KEEL_KAFKA_REBALANCE_DELAY", "0s")
        self._ports = {node.id: free_port() for node in self.nodes}
        for node in self.nodes:
            node.flags += ["--kafka", self.broker(node)]

    def start(self) -> "KafkaCluster":
        super().start()
        return self

    def broker(self, node: Node) -> str:
        return f"127.0.0.1:{self._ports[node.id]}"

    @property
    def brokers(self) -> str:
        return ",".join(self.broker(node) for node in self.nodes)


def jar_directory(name: str = "kafka") -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    jars = Path(os.environ.get("KEEL_CACHE") or home / "keel") / name / "lib"
    if not jars.is_dir():
        raise RuntimeError(f"{jars} is missing; run `tools/install test`")
    return jars


def java(main_class: str, *options: str) -> list[str]:
    """The command that runs one of Kafka's classes. `options` are for the JVM."""
    return ["java", *options, "-cp", f"{jar_directory()}/*", main_class]


def java_tool(main_class: str) -> list[str]:
    """The same, for a short run."""
    return java(main_class, *QUICK_JVM)
