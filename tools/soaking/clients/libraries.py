"""One trial for each client library.

Its program in tests/clients takes the brokers, a role and a topic. These are the roles:

  create    Creates the topic with four partitions.
  produce   Each line of input is `send` and values. Sends them, and prints `done`. A value's key
            is its last character, and the header `copy` repeats it.
  transact  The same, but each line is a transaction, and begins with `commit` or `abort`.
  consume   Joins the group that is named as the topic, and prints each key, value and header.
"""

import sys
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

from harness import Process, Sandbox, wait_for
from harness.kafka import KafkaCluster
from harness.kafka_wire import Connection, Fields
from harness.sandbox import Argument
from soaking.shared import ROOT, SoakError

PATIENCE_S = 150
TOPIC = "numbers"
PARTITIONS = range(4)
LIST_OFFSETS, OFFSET_FETCH, DESCRIBE_GROUPS, DELETE_RECORDS = 2, 9, 15, 21


@dataclass
class Library:
    command: Sequence[Argument]
    idempotent: bool = True  # And transactional.


KAFKAJS = Library(["node", ROOT / "tests/clients/kafkajs.js"])
AIOKAFKA = Library([sys.executable, ROOT / "tests/clients/with_aiokafka.py"])


class Trial:
    def __init__(self, sandbox: Sandbox, library: Library) -> None:
        self.sandbox = sandbox
        self.library = library
        self.cluster = KafkaCluster(sandbox, 3, ["--kafka-strict-topics"]).start()
        self.count = 0
        self.wanted: list[int] = []
        self.consumers: list[Process] = []
        sandbox.run(*library.command, self.cluster.brokers, "create", TOPIC)

    def start(self, role: str) -> Process:
        command = (*self.library.command, self.cluster.brokers, role, TOPIC)
        process = self.sandbox.start(*command, name=role)
        if role == "consume":
            self.consumers.append(process)
        return process

    def ask(self, key: int, version: int, **request: object) -> Fields:
        with closing(Connection(self.cluster.broker(self.cluster.leader()))) as connection:
            return connection.call(key, version, **request)

    def feed(self, producer: Process, verb: str, lines: int) -> None:
        for _ in range(lines):
            values = range(self.count, self.count + 50)
            producer.send(" ".join([verb, *map(str, values)]))
            self.count += len(values)
            self.wanted += values if verb != "abort" else []

    def finish(self, producer: Process) -> None:
        producer.close_input()
        if producer.wait(PATIENCE_S):
            raise SoakError(f"the producer failed:\n{producer.errors[-4000:]}")

    def consumed(self) -> set[int]:
        rows = [line.split() for c in self.consumers for line in c.output.split("\n")[:-1]]
        if wrong := [row for row in rows if row != [row[1][-1], row[1], row[1]]]:
            raise SoakError(f"records have changed: {wrong[:5]}")
        return {int(value) for _, value, _ in rows}

    def await_consumed(self) -> None:
        wait_for(lambda: self.consumed() >= set(self.wanted), "every record", PATIENCE_S)
        if extra := self.consumed() - set(self.wanted):
            raise SoakError(f"{len(extra)} records were consumed that should not have been")

    def await_members(self, count: int) -> None:
        def stable() -> bool:
            (group,) = self.ask(DESCRIBE_GROUPS, 0, Groups=[TOPIC.encode()])["Groups"]
            return group["GroupState"] == b"Stable" and len(group["Members"]) == count

        wait_for(stable, f"a stable group of {count}", PATIENCE_S)

    def await_commits(self) -> None:
        def offsets(key: int, field: str, **request: object) -> list[int]:
            asked = [{"PartitionIndex": index, "Timestamp": -1} for index in PARTITIONS]
            topic = {"Name": TOPIC.encode(), "Partitions": asked, "PartitionIndexes": PARTITIONS}
            (answer,) = self.ask(key, 1, Topics=[topic], **request)["Topics"]
            return [max(partition[field], 0) for partition in answer["Partitions"]]

        def at_the_end() -> bool:
            committed = offsets(OFFSET_FETCH, "CommittedOffset", GroupId=TOPIC.encode())
            return any(committed) and committed == offsets(LIST_OFFSETS, "Offset", ReplicaId=-1)

        wait_for(at_the_end, "the group to commit the end", PATIENCE_S)

    def check_log(self) -> None:
        """Each key's values are in order, and an idempotent producer's are there once."""
        kcat = ["kcat", "-b", self.cluster.brokers, "-t", TOPIC, "-C", "-e", "-q"]
        stored = [int(value) for value in self.sandbox.run(*kcat).stdout.split()]
        if not self.library.idempotent:
            stored = list(dict.fromkeys(stored))
        if sorted(stored, key=lambda n: n % 10) != sorted(self.wanted, key=lambda n: n % 10):
            raise SoakError(
                f"the topic's {len(stored)} records are not the {len(self.wanted)} sent"
            )

    def lose_leaders(self, rounds: int) -> None:
        producer = self.start("produce")
        for _ in range(rounds):
            self.feed(producer, "send", 1)
            self.await_consumed()
            self.feed(producer, "send", 40)
            self.cluster.replace_leader()
        self.feed(producer, "send", 1)
        self.finish(producer)
        self.await_consumed()
        self.await_commits()
        self.check_log()

    def transact(self) -> None:
        producer = self.start("transact")
        for verb in ("commit", "abort", "abort", "commit"):
            self.feed(producer, verb, 1)
        self.finish(producer)
        self.await_consumed()
        self.check_log()

    def delete_records(self) -> bool:
        ends = [{"PartitionIndex": index, "Offset": -1} for index in PARTITIONS]
        answer = self.ask(DELETE_RECORDS, 0, Topics=[{"Name": TOPIC.encode(), "Partitions": ends}])
        return not any(partition["ErrorCode"] for partition in answer["Topics"][0]["Partitions"])

    def fall_behind(self) -> None:
        """The group's offsets come to lie before the start of the partitions."""
        for consumer in self.consumers:
            consumer.kill()
        self.consumers.clear()
        producer = self.start("produce")
        self.feed(producer, "send", 1)
        producer.expect("done", PATIENCE_S)
        wait_for(self.delete_records, "the records to be deleted")
        self.wanted.clear()
        self.feed(producer, "send", 1)
        self.finish(producer)
        self.start("consume")
        self.await_consumed()


def try_library(sandbox: Sandbox, library: Library, rounds: int) -> str:
    trial = Trial(sandbox, library)
    first, _ = trial.start("consume"), trial.start("consume")
    trial.await_members(2)
    trial.lose_leaders(rounds)
    first.kill()
    trial.await_members(1)
    if library.idempotent:
        trial.transact()
    trial.fall_behind()
    return f"{trial.count} records, through {rounds} lost leaders"
