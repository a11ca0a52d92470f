"""One sequence's dealings with one broker."""

import functools
from contextlib import closing
from dataclasses import dataclass, field
from random import Random
from typing import Any, TypeVar

from harness import wait_for
from harness.kafka_wire import Connection, Fields, definitions, within

T = TypeVar("T")

TOPIC_RESOURCE = 2
NO_IDS = (None, -1, b"", bytes(16))


@functools.cache
def key_of(api: str) -> int:
    return next(key for (key, _), m in definitions().items() if m["name"] == f"{api}Request")


def offered(address: str) -> dict[str, list[int]]:
    versions = {}
    with closing(Connection(address)) as connection:
        for api in connection.call(key_of("ApiVersions"), 0)["ApiKeys"]:
            message = definitions()[api["ApiKey"], "request"]
            span = range(api["MinVersion"], api["MaxVersion"] + 1)
            valid = [version for version in span if within(message["validVersions"], version)]
            versions[message["name"].removesuffix("Request")] = valid
    return versions


@dataclass
class Exchange:
    """A request and its answer, with aliases for the ids that the broker chose."""

    api: str
    version: int
    request: Fields
    answer: Fields

    def __str__(self) -> str:
        return f"{self.api} {self.version} {self.request} -> {self.answer}"


@dataclass
class Producer:
    transactional_id: bytes | None
    id: int = -1
    epoch: int = -1
    old_epoch: int = 0
    sequences: dict[tuple[bytes, int], int] = field(default_factory=dict)


@dataclass
class Member:
    instance: bytes | None
    protocols: list[Fields]
    id: bytes = b""
    generation: int = -1
    leads: bool = False


class Session:
    """Steps draw from `chance`, which is seeded alike for both brokers."""

    def __init__(self, address: str, versions: dict[str, list[int]], now_ms: int) -> None:
        self.address = address
        self.versions = versions
        self.now_ms = now_ms
        self.chance = Random()
        self.connection = Connection(address)
        self.exchanges: list[Exchange] = []
        self.aliases: dict[bytes | int, bytes | str] = {}
        self.prefix = b"%x-" % now_ms
        self.topics = [self.prefix + name for name in (b"a", b"b", b"c")]
        self.topic_ids: dict[bytes, bytes] = {}
        self.members: dict[bytes, list[Member]] = {self.prefix + b"g": [], self.prefix + b"h": []}
        self.producers = [Producer(name) for name in (None, self.prefix + b"x", self.prefix + b"y")]
        self.marker, self.marks = self.prefix + b"marker", 0
        marker = {"Name": self.marker, "NumPartitions": 1, "ReplicationFactor": 1}
        self.ask("CreateTopics", Topics=[marker], timeoutMs=60_000)
        # Kafka sets each coordinator up when it is first asked for.
        wait_for(lambda: self.has_coordinator(0) and self.has_coordinator(1), "the coordinators")

    def has_coordinator(self, kind: int) -> bool:
        found = self.ask("FindCoordinator", KeyType=kind, CoordinatorKeys=[b"any"])
        listed = self.ask("ListTransactions" if kind else "ListGroups")
        return not found["Coordinators"][0]["ErrorCode"] and not listed["ErrorCode"]

    def close(self) -> None:
        self.ask("DeleteTopics", Topics=[{"Name": name} for name in [*self.topics, self.marker]])
        self.connection.close()

    # ---- Choosing ----

    def mostly(self, usual: T, *unusual: T) -> T:
        other = self.chance.choice(unusual)
        return other if self.chance.random() < 0.1 else usual

    def either(self) -> bool:
        return self.chance.random() < 0.5

    def topic(self) -> bytes:
        return self.mostly(self.topics[self.either()], self.topics[2])

    def partition(self) -> int:
        return self.mostly(int(self.either()), 2, 9, -1)

    def group(self) -> bytes:
        return self.chance.choice(list(self.members))

    def version(self, api: str, least: int = 0) -> int:
        versions = [version for version in self.versions[api] if version >= least]
        return self.chance.choice([self.chance.choice(versions), versions[-1]])

    # ---- Asking ----

    def ask(self, api: str, /, **request: Any) -> Fields:
        """A request whose answer is not compared."""
        return self.connection.call(key_of(api), self.versions[api][-1], **request)

    def call(self, api: str, least: int = 0, /, **request: Any) -> Fields:
        """A request in any version from `least` on."""
        return self.call_version(api, self.version(api, least), request)

    def call_version(self, api: str, version: int, request: Fields) -> Fields:
        try:
            answer = self.connection.call(key_of(api), version, **request)
        except ConnectionError:
            self.connection = Connection(self.address)
            answer = {"ErrorCode": "hung up"}
        self.note(api, version, request, answer)
        return answer

    def note(self, api: str, version: int, request: Fields, answer: Fields) -> None:
        self.exchanges.append(Exchange(api, version, self.aliased(request), self.aliased(answer)))

    def aliased(self, value: Any, name: str = "") -> Any:
        if isinstance(value, dict):
            return {key: self.aliased(each, key) for key, each in value.items()}
        if isinstance(value, list):
            return [self.aliased(each, name) for each in value]
        if name.endswith(("MemberId", "ProducerId", "TopicId")) and value not in NO_IDS:
            return self.aliases.get(value, "an id")
        return value.removeprefix(self.prefix) if isinstance(value, bytes) else value

    def transactions(self) -> list[Fields]:
        ids = [producer.transactional_id for producer in self.producers[1:]]
        return list(self.ask("DescribeTransactions", TransactionalIds=ids)["TransactionStates"])

    def settle(self) -> None:
        """Kafka's controller answers before its broker has acted. The broker shows a change just
        before it acts on it, so it has dealt with all earlier ones once it shows two more."""
        resource = {"ResourceType": TOPIC_RESOURCE, "ResourceName": self.marker}

        def shown() -> bool:
            asked = {**resource, "ConfigurationKeys": [b"retention.bytes"]}
            configs = self.ask("DescribeConfigs", Resources=[asked])["Results"][0]["Configs"]
            return [config["Value"] for config in configs] == [b"%d" % self.marks]

        for _ in range(2):
            self.marks += 1
            configs = [{"Name": b"retention.bytes", "Value": b"%d" % self.marks}]
            self.ask("IncrementalAlterConfigs", Resources=[{**resource, "Configs": configs}])
            wait_for(shown, "a change to show")
        for topic in self.ask("Metadata", Topics=[{"Name": n} for n in self.topics])["Topics"]:
            if not topic["ErrorCode"]:
                self.topic_ids[topic["Name"]] = topic["TopicId"]
                self.aliases[topic["TopicId"]] = topic["Name"].removeprefix(self.prefix)
