"""Apache Kafka's own brokers, on loopback."""

import re
import shutil
import socket
from collections.abc import Mapping, Sequence

from harness.kafka import QUICK_JVM, java, java_tool
from harness.ports import free_port
from harness.process import Process
from harness.sandbox import Sandbox
from harness.waiting import wait_for

KRAFT = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT",
}
ALONE = {
    "offsets.topic.replication.factor": "1",
    "offsets.topic.num.partitions": "1",
    "transaction.state.log.replication.factor": "1",
    "transaction.state.log.min.isr": "1",
    "transaction.state.log.num.partitions": "1",
    "group.initial.rebalance.delay.ms": "0",
    "auto.create.topics.enable": "false",
    "log.cleaner.dedupe.buffer.size": "4194304",
}


def start(
    sandbox: Sandbox, count: int, settings: Mapping[str, str], jvm: Sequence[str]
) -> tuple[str, list[Process]]:
    """Returns the brokers' addresses and their processes, before they are ready."""
    ports = {number: (free_port(), free_port()) for number in range(1, count + 1)}
    voters = ",".join(f"{number}@127.0.0.1:{port}" for number, (_, port) in ports.items())
    files = {number: sandbox.directory / f"kafka-{number}.properties" for number in ports}
    for number, (port, controller) in ports.items():
        own = {
            "node.id": number,
            "listeners": f"PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}",
            "controller.quorum.voters": voters,
            "log.dirs": files[number].with_suffix(""),
        }
        lines = (f"{name}={value}\n" for name, value in {**KRAFT, **settings, **own}.items())
        files[number].write_text("".join(lines))

    # Formatting takes a JVM, so the others get copies.
    format_first = ["format", "--cluster-id", "benchClusterOfKafka00A", "--config", str(files[1])]
    sandbox.run(*java_tool("kafka.tools.StorageTool"), *format_first, timeout_s=300)
    for number in range(2, count + 1):
        copy = shutil.copytree(files[1].with_suffix(""), files[number].with_suffix(""))
        meta = copy / "meta.properties"
        text = re.sub(r"directory\.id=.*\n", "", meta.read_text())
        meta.write_text(text.replace("node.id=1", f"node.id={number}"))

    return (
        ",".join(f"127.0.0.1:{port}" for port, _ in ports.values()),
        [sandbox.start(*java("kafka.Kafka", *jvm), file, name="kafka") for file in files.values()],
    )


def await_ready(addresses: str, processes: Sequence[Process]) -> None:
    """A broker opens its port once it is ready."""

    def listening(address: str) -> bool:
        for process in processes:
            if not process.running:
                raise RuntimeError(f"a broker stopped:\n{process.errors}{process.output}")
        host, port = address.rsplit(":", 1)
        with socket.socket() as probe:
            return probe.connect_ex((host, int(port))) == 0

    wait_for(lambda: all(map(listening, addresses.split(","))), "Kafka to start", 300)


def start_one(sandbox: Sandbox, settings: Mapping[str, str]) -> str:
    """Returns the address of a small broker that is ready."""
    address, processes = start(sandbox, 1, {**ALONE, **settings}, QUICK_JVM)
    await_ready(address, processes)
    return address
