"""How two answers are compared, and where they are meant to differ."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from soaking.kafka.session import Exchange

# Words for people, addresses, clocks, and epochs, which each broker counts in its own way.
OWN = re.compile(
    r"\w*ErrorMessage|Port|ClusterId|(Leader|Coordinator|Producer)Epoch|TransactionStartTimeMs|LastTimestamp"
)
# What is left of an item that has an error, since clients read no more of it.
WITH_AN_ERROR = re.compile(r"\w*ErrorCode|Name|Topic|(Partition)?Index|GroupId")
IDENTITY = re.compile(r"Name|Topic|(Partition)?Index|(Group|Member|Producer|Topic)Id|FirstOffset")


@dataclass
class Difference:
    exchange: Exchange  # Kafka's.
    path: str
    kafka: Any
    keel: Any

    def __str__(self) -> str:
        return f"{self.path}: Kafka {self.kafka!r}, Keel {self.keel!r}"


def in_order(items: list[Any]) -> list[Any]:
    """The protocol gives no order to the items of an answer, but for records."""

    def identity(item: Any) -> str:
        return str([value for name, value in item.items() if IDENTITY.fullmatch(name)])

    if items and isinstance(items[0], dict):
        return sorted(items, key=identity)
    return sorted(items) if items and isinstance(items[0], int) else items


def differing(path: str, kafka: Any, keel: Any) -> Iterator[tuple[str, Any, Any]]:
    if isinstance(kafka, dict) and isinstance(keel, dict):
        failed = kafka.get("ErrorCode") or keel.get("ErrorCode")
        for name in kafka:
            if not OWN.fullmatch(name) and (not failed or WITH_AN_ERROR.fullmatch(name)):
                yield from differing(f"{path}.{name}", kafka[name], keel.get(name))
    elif isinstance(kafka, list) and isinstance(keel, list) and len(kafka) == len(keel):
        for theirs, ours in zip(in_order(kafka), in_order(keel), strict=True):
            name = f"[{theirs['Name'].decode()}]" if path.endswith(".Configs") else ""
            yield from differing(path + name, theirs, ours)
    elif path.endswith(".LogAppendTimeMs"):
        yield from differing(f"{path} is given", kafka >= 0, keel >= 0)
    elif kafka != keel:
        yield path, kafka, keel


def compare(kafka: Exchange, keel: Exchange) -> Iterator[Difference]:
    return (Difference(kafka, *each) for each in differing(kafka.api, kafka.answer, keel.answer))


@dataclass
class Intended:
    text: str  # As docs/kafka.md has it.
    path: str
    holds: Callable[[Difference], bool]


def between(kafka: Any, keel: Any) -> Callable[[Difference], bool]:
    return lambda difference: (difference.kafka, difference.keel) == (kafka, keel)


def names_another_fault(difference: Difference) -> bool:
    """Each set has the errors about one part of a request."""
    parts = [{code} for code in (3, 10, 12, 17, 32, 36, 37, 38, 39, 40, 42, 87)]
    parts += [{22, 25, 27, 69, 82}, {47, 48, 49, 120}]  # The group's member, and the producer.
    blamed = [part for part in parts if difference.kafka in part or difference.keel in part]
    return len(blamed) == 2


def is_rebalancing(difference: Difference) -> bool:
    return (
        not difference.keel and difference.exchange.answer["Groups"][0]["GroupState"] != b"Stable"
    )


def lacks_internal_topic(difference: Difference) -> bool:
    theirs = [topic for topic in difference.kafka if topic["Topic"] != b"__consumer_offsets"]
    return not any(differing("", theirs, difference.keel))


INTENDED = [
    Intended(
        "A request that has several faults may be refused for another of them",
        r"(Produce|CreateTopics|\w*AlterConfigs|\w*OffsetCommit)\..*ErrorCode",
        names_another_fault,
    ),
    Intended(
        "A commit from a generation of a group that has no members gets `UNKNOWN_MEMBER_ID`",
        r"\w*OffsetCommit\..*ErrorCode",
        lambda difference: difference.kafka in (22, 69) and difference.keel == 25,
    ),
    Intended(
        "A group that has only offsets shows the protocol type `consumer`",
        r".*Groups.ProtocolType",
        between(b"", b"consumer"),
    ),
    Intended(
        "While a group rebalances, its members show no assignments",
        r"DescribeGroups.*MemberAssignment",
        is_rebalancing,
    ),
    Intended(
        "A transaction that has offsets does not list `__consumer_offsets` among its topics",
        r"DescribeTransactions.TransactionStates.Topics",
        lacks_internal_topic,
    ),
    Intended(
        "The answer to a batch that was sent before has no time, unless the topic gives one",
        r"Produce.*LogAppendTimeMs is given",
        between(True, False),
    ),
    Intended(
        "A topic that is only validated gets no id",
        r"CreateTopics.Topics.TopicId",
        lambda difference: difference.exchange.request["validateOnly"],
    ),
    Intended(
        "`message.timestamp.after.max.ms` has no limit by default",
        r".*Configs\[message.timestamp.after.max.ms\].Value",
        between(b"3600000", b"9223372036854775807"),
    ),
    Intended(
        "`min.insync.replicas` shows as a default, and not as a setting of the cluster",
        r".*Configs\[min.insync.replicas\].ConfigSource",
        between(3, 5),
    ),
]


def excuse_for(difference: Difference) -> Intended | None:
    fitting = (each for each in INTENDED if re.fullmatch(each.path, difference.path))
    return next((each for each in fitting if each.holds(difference)), None)
