"""Two workers of Kafka Connect copy a file to a topic, exactly once, and on to another file."""

import json
import urllib.request
from typing import Any

from harness import Process, Sandbox, free_port, wait_for
from harness.kafka import QUICK_JVM, KafkaCluster, jar_directory
from soaking.shared import SoakError

PATIENCE_S = 300
WORKER = {
    "group.id": "connect",
    "config.storage.topic": "connect-configs",
    "offset.storage.topic": "connect-offsets",
    "status.storage.topic": "connect-status",
    "key.converter": "org.apache.kafka.connect.storage.StringConverter",
    "value.converter": "org.apache.kafka.connect.storage.StringConverter",
    "exactly.once.source.support": "enabled",
    # The rest only save time.
    "plugin.discovery": "service_load",
    "scheduled.rebalance.max.delay.ms": "0",
    "offset.flush.interval.ms": "1000",
    "consumer.session.timeout.ms": "10000",
}


def start_java(sandbox: Sandbox, main_class: str, properties: str, name: str) -> Process:
    file = sandbox.directory / f"{name}.properties"
    file.write_text(properties)
    jvm = ["java", *QUICK_JVM, "-cp", f"{jar_directory('connect')}/*"]
    return sandbox.start(*jvm, f"org.apache.kafka.connect.{main_class}", file, name=name)


class Worker:
    def __init__(self, cluster: KafkaCluster) -> None:
        port = free_port()
        self.id = f"127.0.0.1:{port}"
        own = {"bootstrap.servers": cluster.brokers, "listeners": f"http://{self.id}"}
        properties = "".join(f"{name}={value}\n" for name, value in (WORKER | own).items())
        self.process = start_java(
            cluster.sandbox, "cli.ConnectDistributed", properties, f"worker-{port}"
        )

    def ask(self, method: str, path: str, body: object = None) -> Any:
        """Repeats the request while the worker starts or rebalances."""
        data = json.dumps(body).encode() if body else None
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://{self.id}/{path}", data, headers, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def attempt() -> list[Any]:
            if not self.process.running:
                raise SoakError(f"a worker has stopped:\n{self.process.errors[-4000:]}")
            try:
                with direct.open(request, timeout=PATIENCE_S) as response:
                    return [json.loads(response.read() or "null")]
            except OSError:
                return []

        return wait_for(attempt, f"{method} {path}", PATIENCE_S)[0]


class Pipeline:
    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.cluster = KafkaCluster(sandbox, 3, ["--kafka-strict-topics"]).start()
        self.cluster.keel("topics", "create", "lines")
        self.source, self.sink = sandbox.directory / "source", sandbox.directory / "sink"
        self.source.touch()
        self.sink.touch()
        self.lines: list[str] = []
        self.workers = [Worker(self.cluster), Worker(self.cluster)]
        for worker in self.workers:
            worker.ask("GET", "health")
        source = {"connector.class": "FileStreamSource", "topic": "lines", "file": str(self.source)}
        sink = {"connector.class": "FileStreamSink", "topics": "lines", "file": str(self.sink)}
        source["exactly.once.support"] = "required"
        sink["consumer.override.isolation.level"] = "read_committed"
        self.workers[0].ask("PUT", "connectors/source/config", source)
        self.workers[1].ask("PUT", "connectors/sink/config", sink)

    def feed(self) -> None:
        more = [f"line {len(self.lines) + number}" for number in range(5000)]
        self.lines += more
        with self.source.open("a") as file:
            file.writelines(f"{line}\n" for line in more)

    def await_exact(self) -> None:
        """The sink may repeat itself after a fault, but the topic has each line once."""

        def arrived() -> bool:
            return set(self.sink.read_text().splitlines()) >= set(self.lines)

        wait_for(arrived, "every line to reach the sink", PATIENCE_S)
        kcat = ["kcat", "-b", self.cluster.brokers, "-t", "lines", "-C", "-e", "-q"]
        if self.sandbox.run(*kcat).stdout.splitlines() != self.lines:
            raise SoakError("the topic differs from the file")

    def kill_source(self) -> None:
        (task,) = self.workers[0].ask("GET", "connectors/source/status")["tasks"]
        worker = next(worker for worker in self.workers if worker.id == task["worker_id"])
        worker.process.kill()
        self.workers.remove(worker)

    def start_afresh(self) -> None:
        """A new worker has only the compacted topics to learn from."""
        for worker in self.workers:
            worker.process.kill()
        self.workers = [Worker(self.cluster)]


def try_connect(sandbox: Sandbox, rounds: int) -> str:
    pipeline = Pipeline(sandbox)
    pipeline.feed()
    pipeline.await_exact()
    leaders = [pipeline.cluster.replace_leader] * rounds
    for fault in (*leaders, pipeline.kill_source, pipeline.start_afresh):
        pipeline.feed()
        fault()
        pipeline.feed()
        pipeline.await_exact()
    (worker,) = pipeline.workers
    (stored,) = worker.ask("GET", "connectors/source/offsets")["offsets"]
    if stored["offset"] != {"position": pipeline.source.stat().st_size}:
        raise SoakError(f"the source's offset is {stored}")
    worker.ask("DELETE", "connectors/source")
    wait_for(lambda: worker.ask("GET", "connectors") == ["sink"], "the source to go")
    return f"{len(pipeline.lines)} lines, through {rounds} lost leaders and two lost workers"
