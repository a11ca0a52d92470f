"""Work that runs without pause on a cluster, and can tell if any of it failed or ran twice."""

import os
import re
import signal
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

from confluent_kafka import Consumer, KafkaError, Message, Producer

from harness import Process, free_port, wait_for
from harness.kafka import KafkaCluster
from harness.waiting import PATIENCE_S
from soaking.shared import SoakError

TOPIC = "numbers"
BACKLOG = 32


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise SoakError(otherwise)


def require_each_once(numbers: Iterable[int], count: int, what: str) -> None:
    found = list(numbers)
    wrong = next((i for i, number in enumerate(found) if number != i + 1), len(found))
    require(
        wrong == len(found) == count,
        f"{what}: expected 1 to {count}, but {found[wrong : wrong + 5]} follows {wrong}",
    )


def numbers_after(prefix: str, text: str) -> list[int]:
    return [int(n) for n in re.findall(rf"{prefix} (\d+)\n", text)]


class Load(Protocol):
    def await_progress(self) -> None:
        """Returns once work that began after this call has finished."""

    def finish(self) -> str:
        """Stops the work, checks all of it, and says how much there was."""


class Counters:
    """The demonstration's C hosts, and its callers, which exit if a call fails."""

    def __init__(self, cluster: KafkaCluster, build: Path) -> None:
        self.cluster = cluster
        self.hosts = [self.start_host(build) for _ in range(2)]
        program = build / "tools/demo-counters"
        self.callers = cluster.sandbox.start(program, "callers", env=cluster.env, piped=True)
        self.callers.receive()

    def start_host(self, build: Path) -> Process:
        host = self.cluster.client(build / "tools/demo-counters", "host")
        host.expect("^ready")
        return host

    def replace_hosts(self, build: Path) -> None:
        for index, host in enumerate(self.hosts):
            require(host.stop() == 0, f"a C host did not drain:\n{host.errors}")
            self.hosts[index] = self.start_host(build)
            self.await_progress()

    def await_progress(self) -> None:
        self.callers.send("report")
        self.callers.receive()

    def finish(self) -> str:
        self.callers.close_input()
        words = self.callers.receive().split()
        values, acknowledged = words[1::3], words[2::3]
        require(values == acknowledged, f"the counters are {values}, not {acknowledged}")
        return f"{sum(map(int, values)):,} calls in C"


class Tally:
    """KAR's JavaScript SDK, behind sidecars. Its method miscounts if it ever runs twice."""

    def __init__(self, cluster: KafkaCluster, build: Path) -> None:
        self.cluster = cluster
        self.hosts = [self.start(build, "host", "-actors", "Tally")]
        self.client = self.start(build, "client")

    def start(self, build: Path, role: str, *flags: str) -> Process:
        run = ["run", "-app", "tally", "-app_port", str(free_port()), *flags]
        script = Path(__file__).with_name("tally.js")
        return self.cluster.client(build / "keel", *run, "node", script, role, name=f"tally-{role}")

    def replace_hosts(self, build: Path) -> None:
        self.hosts[-1].stop()
        self.hosts.append(self.start(build, "host", "-actors", "Tally"))
        self.await_progress()

    def counts(self) -> list[int]:
        return numbers_after("counted", self.client.output + self.client.errors)

    def await_progress(self) -> None:
        goal = len(self.counts()) + 20
        wait_for(lambda: len(self.counts()) >= goal or not self.client.running, "JavaScript calls")
        require(self.client.running, f"a JavaScript call failed:\n{self.client.errors[-2000:]}")

    def finish(self) -> str:
        os.kill(int(self.client.expect(r"pid (\d+)\n")[1]), signal.SIGUSR2)
        require(self.client.wait() == 0, f"a JavaScript call failed:\n{self.client.errors[-2000:]}")
        counts = self.counts()
        require_each_once(counts, len(counts), "the JavaScript counter")
        printed = "".join(host.output + host.errors for host in self.hosts)
        require_each_once(numbers_after("ran", printed), len(counts), "the JavaScript methods")
        return f"{len(counts):,} calls in JavaScript"


class Stream:
    """An idempotent Kafka producer, read by a consumer group and by an actor's subscription."""

    def __init__(self, cluster: KafkaCluster, build: Path) -> None:
        cluster.keel("topics", "create", TOPIC)
        self.sink = cluster.client(build / "tests/e2e/subscriber")
        self.sink.send(f"subscribe main {TOPIC} start")
        self.sink.expect("^done 1 OK")

        common = {"bootstrap.servers": cluster.brokers, "log_level": 0}
        self.producer = Producer({**common, "enable.idempotence": True})
        self.consumer = Consumer({**common, "group.id": "soak", "auto.offset.reset": "earliest"})
        self.consumer.subscribe([TOPIC])
        self.sent = self.acknowledged = 0
        self.failures: list[str] = []
        self.consumed: list[int] = []
        self.producing = self.consuming = True
        self.threads = [
            threading.Thread(target=work, daemon=True) for work in (self.produce, self.consume)
        ]
        for thread in self.threads:
            thread.start()

    def on_delivery(self, error: KafkaError | None, _: Message) -> None:
        if error:
            self.failures.append(str(error))
        else:
            self.acknowledged += 1

    def produce(self) -> None:
        """No faster than the actor, which takes one event at a time."""
        while self.producing:
            for _ in range(self.sink.output.count("\n") + BACKLOG - self.sent):
                self.sent += 1
                self.producer.produce(TOPIC, str(self.sent).encode(), on_delivery=self.on_delivery)
            self.producer.poll(0.02)
        self.producer.flush(PATIENCE_S)

    def consume(self) -> None:
        while self.consuming:
            message = self.consumer.poll(0.1)
            if message is not None and not message.error():
                self.consumed.append(int(message.value() or 0))
        self.consumer.close()

    def told(self) -> list[int]:
        return numbers_after(r"event main \d+", self.sink.output)

    def await_number(self, number: int) -> None:
        def arrived() -> bool:
            require(not self.failures, f"producing failed: {self.failures[:1]}")
            return number in self.consumed and number in self.told()

        wait_for(arrived, f"event {number} to reach the group and the actor")

    def await_progress(self) -> None:
        self.await_number(self.sent + 1)

    def abandon(self) -> None:
        self.producing = self.consuming = False

    def finish(self) -> str:
        self.producing = False
        self.threads[0].join()
        self.await_number(self.sent)
        self.consuming = False
        self.threads[1].join()
        require(
            self.acknowledged == self.sent, f"{self.sent - self.acknowledged} were not produced"
        )
        require_each_once(self.told(), self.sent, "the subscription")
        # A group that loses its coordinator may go back to its committed offset, as on Kafka. So
        # only the first sight of each number counts here; the subscription has shown the log exact.
        require_each_once(dict.fromkeys(self.consumed), self.sent, "the consumer group")
        return f"{self.sent:,} events"
