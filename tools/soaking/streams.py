"""Kafka Streams counts words exactly once, while leaders and its own instances are killed."""

import argparse
import json
import random
import shutil
import tempfile
from collections import Counter
from pathlib import Path

from harness import wait_for
from harness.kafka import QUICK_JVM, KafkaCluster, jar_directory
from harness.process import Process
from harness.sandbox import Sandbox
from soaking.shared import ROOT, SoakError, add_build_option, built, positive

PATIENCE_S = 150
WORDS = [f"word{number}" for number in range(40)]


class WordCount:
    """The application on a cluster of three, and all that it has been given to count."""

    def __init__(self, sandbox: Sandbox, instances: int, seed: int) -> None:
        self.sandbox = sandbox
        self.random = random.Random(seed)
        self.fed: Counter[str] = Counter()
        self.jars = f"{jar_directory('streams')}/*"
        source = ROOT / "tests/e2e/streams/WordCount.java"
        quick = [f"-J{option}" for option in QUICK_JVM]
        sandbox.run("javac", *quick, "-cp", self.jars, "-d", sandbox.directory, source)
        self.cluster = KafkaCluster(sandbox).start()
        for topic in ("lines", "counts"):
            self.cluster.keel("topics", "create", topic, "--partitions", 2)
        self.instances = [self.start(number) for number in range(instances)]

    def state_of(self, number: int) -> Path:
        return self.sandbox.directory / f"state-{number}"

    def start(self, number: int) -> Process:
        home = self.sandbox.directory
        return self.sandbox.start(
            *("java", *QUICK_JVM, f"-Djava.io.tmpdir={home}", "-cp", f"{self.jars}:{home}"),
            *("WordCount", self.cluster.brokers, self.state_of(number)),
            name=f"streams-{number}",
        )

    def feed(self, lines: int) -> None:
        text = [self.random.choices(WORDS, k=5) for _ in range(lines)]
        self.fed.update(word for line in text for word in line)
        self.cluster.keel("produce", "lines", stdin="".join(" ".join(t) + "\n" for t in text))

    def read(self, isolation: str) -> list[str]:
        kcat = ["kcat", "-b", self.cluster.brokers, "-t", "counts", "-C", "-e", "-q", "-K", " "]
        options = ["-X", f"isolation.level={isolation}", "-X", "fetch.wait.max.ms=10"]
        return self.sandbox.run(*kcat, *options).stdout.splitlines()

    def counted(self) -> Counter[str]:
        """Each word's counts must go 1, 2, 3 and so on, and never pass what was fed."""
        for instance in self.instances:
            if not instance.running:
                raise SoakError(f"{instance.name} has failed:\n{instance.errors[-4000:]}")
        counts: Counter[str] = Counter()
        for word, count in map(str.split, self.read("read_committed")):
            counts[word] += 1
            if int(count) != counts[word] or counts[word] > self.fed[word]:
                raise SoakError(f"count {counts[word]} of {word} is {count}, of {self.fed[word]}")
        return counts

    def await_exact(self) -> None:
        wait_for(lambda: self.counted() == self.fed, "every word to be counted", PATIENCE_S)

    def get_busy(self, lines: int) -> None:
        """Returns once it has begun to publish the counts of more lines."""

        def written() -> int:
            topics = json.loads(self.cluster.keel("topics", "list", "--json").stdout)
            return next(int(topic["events"]) for topic in topics if topic["name"] == "counts")

        before = written()
        self.feed(lines)
        wait_for(lambda: written() > before, "more counts", PATIENCE_S)

    def kill_instance(self, number: int, lose_state: bool) -> None:
        """Without its state it has new transactional ids, and the old transactions time out."""
        self.instances[number].kill()
        if lose_state:
            shutil.rmtree(self.state_of(number), ignore_errors=True)
        self.instances[number] = self.start(number)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rounds", type=positive, default=20, help="faults (20)")
    parser.add_argument("--seed", type=positive, default=1, help="chooses the words and faults")
    add_build_option(parser)


def run(options: argparse.Namespace) -> bool:
    with tempfile.TemporaryDirectory() as home, Sandbox(Path(home), built(options)) as sandbox:
        application = WordCount(sandbox, 2, options.seed)
        chance = application.random
        for number in range(1, options.rounds + 1):
            application.get_busy(2000)
            fault = chance.choice(["a leader", "a leader", "an instance", "an instance's disk"])
            if fault == "a leader":
                application.cluster.replace_leader()
            else:
                application.kill_instance(chance.randrange(2), fault != "an instance")
            application.await_exact()
            print(f"{number}: lost {fault}; {application.fed.total()} words, exact", flush=True)
        aborted = len(application.read("read_uncommitted")) - application.fed.total()
        print(f"{aborted} more counts were written by transactions that aborted")
        return not sandbox.crashed()
