"""Follows docs/kafka-migration.md, with its own settings and commands."""

import json
import re
import shlex
from collections import defaultdict

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    AdminClient,
    ConfigResource,
    NewTopic,
)

from harness import Sandbox, apache, wait_for
from harness.kafka import KafkaCluster, java_tool
from harness.ports import free_port
from soaking.clients.connect import PATIENCE_S, start_java
from soaking.shared import ROOT, SoakError

PAGE = ROOT / "docs/kafka-migration.md"
TOPICS = {"orders": {}, "prices": {"cleanup.policy": "compact", "max.message.bytes": "500000"}}
PARTITIONS = range(3)
RETENTION_MS = str(30 * 24 * 3600 * 1000)
Places = dict[tuple[str, int], int]


def on_page(pattern: str) -> str:
    (text,) = re.findall(pattern, PAGE.read_text(), re.S | re.M)
    return str(text)


def consumer(brokers: str, group: str) -> Consumer:
    return Consumer({"bootstrap.servers": brokers, "group.id": group, "log_level": 0})


class Migration:
    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.cluster = KafkaCluster(sandbox, 3, on_page(r"```text\n(.*?)```").split()).start()
        self.keel = self.cluster.brokers
        self.kafka = apache.start_one(sandbox, {"log.retention.ms": RETENTION_MS})
        self.count = 0
        admin = AdminClient({"bootstrap.servers": self.kafka})
        new = [NewTopic(name, len(PARTITIONS), 1, config=own) for name, own in TOPICS.items()]
        for created in admin.create_topics(new).values():
            created.result()
        self.producer = Producer(
            {"bootstrap.servers": self.kafka, "transactional.id": "shop", "log_level": 0}
        )
        self.producer.init_transactions(PATIENCE_S)

    def from_page(self, pattern: str) -> str:
        text = (
            on_page(pattern).replace("kafka1:9092", self.kafka).replace(":8083", f":{free_port()}")
        )
        return re.sub(r"keel1:9092(,keel\d:9092)*", self.keel, text)

    def produce(self, commit: bool = True) -> None:
        self.producer.begin_transaction()
        for number in range(self.count, self.count + 600):
            for topic in TOPICS:
                partition = PARTITIONS[number % len(PARTITIONS)]
                self.producer.produce(
                    topic, f"v{number}", f"k{number}", partition, headers={"h": "1"}
                )
        self.count += 600
        self.producer.flush()
        (self.producer.commit_transaction if commit else self.producer.abort_transaction)()

    def records(self, brokers: str, topic: str) -> dict[int, list[tuple[int, str]]]:
        """Each partition's offsets, with all the rest of each record."""
        kcat = ["kcat", "-b", brokers, "-t", topic, "-C", "-e", "-q", "-f", "%p %o %T %k %s %h\n"]
        found = defaultdict(list)
        for line in self.sandbox.run(*kcat, check=False).stdout.splitlines():
            partition, offset, rest = line.split(" ", 2)
            found[int(partition)].append((int(offset), rest))
        return found

    def commit(self, group: str, share: float) -> None:
        """As if the group had consumed that share of the orders."""
        places = [
            TopicPartition("orders", partition, records[int(len(records) * share) - 1][0] + 1)
            for partition, records in self.records(self.kafka, "orders").items()
        ]
        member = consumer(self.kafka, group)
        member.commit(offsets=places, asynchronous=False)
        member.close()

    def unread(self, brokers: str, group: str) -> set[str] | None:
        """What the group would consume next, from the earliest record where it has no offset."""
        member = consumer(brokers, group)
        places = member.committed([TopicPartition("orders", p) for p in PARTITIONS], PATIENCE_S)
        member.close()
        if all(place.offset < 0 for place in places):
            return None
        records = self.records(brokers, "orders")
        return {rest for p in places for offset, rest in records[p.partition] if offset >= p.offset}

    def is_copied(self) -> bool:
        """By the page's check."""
        command = shlex.split(self.from_page(r"^ *(kcat [^\n]*mm2-offsets[^\n]*)"))
        copied: Places = {}
        for line in self.sandbox.run(*command, check=False).stdout.splitlines():
            key, value = map(json.loads, line.split())
            if key[0] == "MirrorSourceConnector":
                copied[key[1]["topic"], key[1]["partition"]] = value["offset"]
        return copied == {
            (topic, partition): records[-1][0]
            for topic in TOPICS
            for partition, records in self.records(self.kafka, topic).items()
        }

    def check_with_tools(self) -> None:
        """The page's other two commands, once the copy is whole."""

        def rows_of(script: str, main_class: str) -> list[str]:
            words = self.from_page(rf"^ *{script}\.sh ([^\n]*)").split()
            tool = java_tool(f"org.apache.kafka.tools.{main_class}")
            return self.sandbox.run(*tool, *words, timeout_s=PATIENCE_S).stdout.splitlines()

        ends = rows_of("kafka-get-offsets", "GetOffsetShell")
        groups = rows_of("kafka-consumer-groups", "consumer.group.ConsumerGroupCommand")
        last = self.records(self.kafka, "orders")[0][-1][0]
        lags = [row.split()[5] for row in groups if row.startswith("billing")]
        if (
            f"orders:0:{last + 2}" not in ends
            or len(lags) != len(PARTITIONS)
            or {*lags} - {"0", "1"}
        ):
            raise SoakError(f"the tools do not show what the page says: {ends} {groups}")

    def check_topics(self) -> None:
        admin = AdminClient({"bootstrap.servers": self.keel})
        for topic, own in TOPICS.items():
            theirs, ours = (
                {p: [rest for _, rest in rows] for p, rows in self.records(brokers, topic).items()}
                for brokers in (self.kafka, self.keel)
            )
            if theirs != ours:
                raise SoakError(f"the copy of {topic} differs")
            (described,) = admin.describe_configs([ConfigResource("topic", topic)]).values()
            settings = {name: entry.value for name, entry in described.result().items()}
            if not settings.items() >= {"retention.ms": RETENTION_MS, **own}.items():
                raise SoakError(f"the copy of {topic} has the settings {settings}")


def try_migration(sandbox: Sandbox, rounds: int) -> str:
    move = Migration(sandbox)
    for commit in (True, False, True):
        move.produce(commit)
    move.commit("billing", 0.5)
    move.commit("audit", 0.5)
    # The last line only saves time.
    properties = move.from_page(r"```properties\n(.*?)```") + "plugin.discovery = service_load\n"
    mirror = start_java(sandbox, "mirror.MirrorMaker", properties, "mirror")
    wait_for(move.is_copied, "the first copy", PATIENCE_S)
    for _ in range(rounds):
        move.produce()
        move.cluster.replace_leader()
        move.produce()
    move.commit("billing", 1)
    wait_for(move.is_copied, "the rest of the copy", PATIENCE_S)
    wait_for(lambda: move.unread(move.keel, "billing") == set(), "the group's offsets", PATIENCE_S)
    behind = wait_for(lambda: move.unread(move.keel, "audit"), "the other group's", PATIENCE_S)
    move.check_with_tools()
    mirror.stop()

    move.check_topics()
    owed = move.unread(move.kafka, "audit")
    if not owed or not behind >= owed:
        raise SoakError("a group that was behind would miss records")
    return (
        f"two topics and two groups moved; the one that lagged repeats {len(behind - owed)} records"
    )
