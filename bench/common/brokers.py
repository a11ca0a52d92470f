"""Apache Kafka as a baseline, and a client for whatever speaks its protocol."""

import re
import secrets
import shutil
import socket
from dataclasses import dataclass, field

from common.probe import Probe
from harness import Process, Sandbox, free_port, wait_for
from harness.kafka import KafkaCluster, java, java_tool

# What Kafka's own start script gives a broker.
JVM = [
    *("-Xmx1G", "-Xms1G", "-server", "-XX:+UseG1GC", "-XX:MaxGCPauseMillis=20"),
    *("-XX:InitiatingHeapOccupancyPercent=35", "-XX:+ExplicitGCInvokesConcurrent"),
    "-XX:MaxInlineLevel=15",
]
SETTINGS = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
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
    ports = {number: (free_port(), free_port()) for number in (1, 2, 3)}
    voters = ",".join(f"{number}@127.0.0.1:{port}" for number, (_, port) in ports.items())
    files = {number: sandbox.directory / f"kafka-{number}.properties" for number in ports}
    for number, (port, controller) in ports.items():
        own = {
            "node.id": number,
            "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}",
            "controller.quorum.voters": voters,
            "log.dirs": files[number].with_suffix(""),
        }
        files[number].write_text("".join(f"{k}={v}\n" for k, v in (SETTINGS | own).items()))

    # Formatting takes a JVM, so the others get copies.
    format_first = ["format", "--cluster-id", "benchClusterOfKafka00A", "--config", str(files[1])]
    sandbox.run(*java_tool("kafka.tools.StorageTool"), *format_first)
    for number in (2, 3):
        copy = shutil.copytree(files[1].with_suffix(""), files[number].with_suffix(""))
        meta = copy / "meta.properties"
        text = re.sub(r"directory\.id=.*\n", "", meta.read_text())
        meta.write_text(text.replace("node.id=1", f"node.id={number}"))

    return Brokers(
        ",".join(f"127.0.0.1:{port}" for port, _ in ports.values()),
        [sandbox.start(*java("kafka.Kafka", *JVM), file, name="kafka") for file in files.values()],
    )


def await_brokers(brokers: Brokers) -> None:
    """A broker opens its port once it is ready."""

    def listening(address: str) -> bool:
        for process in brokers.processes:
            if not process.running:
                raise RuntimeError(f"a broker stopped:\n{process.errors}{process.output}")
        host, port = address.rsplit(":", 1)
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    wait_for(lambda: all(map(listening, brokers.address.split(","))), "Kafka to start", 300)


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
