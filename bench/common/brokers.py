"""Apache Kafka as a baseline, and a client for whatever speaks its protocol."""

import re
import secrets
from dataclasses import dataclass, field

from common.probe import Probe
from harness import Process, Sandbox, apache
from harness.kafka import KafkaCluster

# What Kafka's own start script gives a broker.
JVM = [
    *("-Xmx1G", "-Xms1G", "-server", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20"),
    *("-XX:InitiatingHeapOccupancyPercent=35", "-XX:+ExplicitGCInvokesConcurrent"),
    "-XX:MaxInlineLevel=15",
]
SETTINGS = {
    "default.replication.factor": "3",
    "min.insync.replicas": "2",
    "auto.create.topics.enable": "false",
    "log.segment.delete.delay.ms": "1000",
}


@dataclass
class Brokers:
    address: str
    processes: list[Process] = field(default_factory=list)  # None are known of another's cluster.
    replicas: int = 3

    def cpu_s(self) -> float:
        return sum(process.cpu_s() for process in self.processes)

    def resident_bytes(self) -> int:
        return sum(process.resident_bytes() for process in self.processes)


def start_kafka(sandbox: Sandbox) -> Brokers:
    """Three KRaft brokers on loopback."""
    return Brokers(*apache.start(sandbox, 3, SETTINGS, JVM))


def await_brokers(brokers: Brokers) -> None:
    apache.await_ready(brokers.address, brokers.processes)


def brokers_of(cluster: KafkaCluster) -> Brokers:
    return Brokers(cluster.brokers, [node.process for node in cluster.nodes], len(cluster.nodes))


class KafkaProbe(Probe):
    """probes/kafka.c, on topics of its own. `setting` is one for those."""

    def __init__(
        self, sandbox: Sandbox, brokers: Brokers, role: str, partitions: int, *setting: str
    ) -> None:
        program = sandbox.build / "bench/kafka"
        if not program.exists():
            raise RuntimeError(f"{sandbox.build} was set up without librdkafka; remove it")
        where = (brokers.address, f"keel-bench-{secrets.token_hex(4)}")
        self.echo = sandbox.start(program, "echo", *where) if role == "trips" else None
        super().__init__(sandbox, program, role, *where, partitions, brokers.replicas, *setting)

    def settings(self) -> str:
        return " ".join(dict.fromkeys(re.findall(r"(?m)^setting (.*)", self.process.errors)))

    def close(self) -> None:
        """Deletes the topics."""
        if self.echo:
            self.echo.kill()
        self.process.close_input()
        self.process.wait()
