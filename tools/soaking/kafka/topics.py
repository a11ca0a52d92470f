"""Steps that manage topics, write to them and read them."""

from collections.abc import Callable
from typing import Any

from kafka.record.default_records import DefaultRecordBatchBuilder
from kafka.record.memory_records import MemoryRecords

from harness.kafka_wire import Fields
from soaking.kafka.session import TOPIC_RESOURCE, Producer, Session, key_of

Steps = dict[Callable[[Session], None], float]

PATIENCE_MS = 60_000
SOURCE_TOPIC = 1
NO_SUCH_ID = b"no such topic id"
# No value here lets retention or compaction remove anything during a sequence.
SETTINGS: dict[bytes, list[bytes | None]] = {
    b"retention.ms": [b"-1", b"86400000", b" 7200000 ", b"-2", b"soon", b""],
    b"retention.bytes": [b"-1", b"1000000000", b"1e9"],
    b"max.message.bytes": [b"150", b"100000", b"-1", b"4294967296"],
    b"cleanup.policy": [b"delete", b"compact", b"compact,delete", b"Delete", b"keep"],
    b"message.timestamp.type": [b"CreateTime", b"LogAppendTime", b"createtime"],
    b"message.timestamp.before.max.ms": [b"600000", b"9223372036854775807", b"-1"],
    b"min.cleanable.dirty.ratio": [b"0.25", b"1", b"1.5"],
    b"segment.bytes": [b"1048576", b"13"],
    b"preallocate": [b"true", b"FALSE", b"1"],
    b"min.insync.replicas": [b"1", b"0"],
    b"no.such.setting": [b"1"],
}
UNCOMPACTED = {"Name": b"min.compaction.lag.ms", "Value": b"86400000"}


def some_settings(s: Session, most: int) -> list[Fields]:
    names = s.chance.sample(list(SETTINGS), s.chance.randint(0, most))
    return [{"Name": name, "Value": s.chance.choice(SETTINGS[name])} for name in names]


def create_usual(s: Session) -> None:
    usual = {"NumPartitions": 2, "ReplicationFactor": 1, "Configs": [UNCOMPACTED]}
    s.ask(
        "CreateTopics", Topics=[{"Name": n, **usual} for n in s.topics[:2]], timeoutMs=PATIENCE_MS
    )
    s.settle()


def create(s: Session) -> None:
    def one() -> Fields:
        places = [{"PartitionIndex": i, "BrokerIds": [1]} for i in s.mostly([0, 1], [1], [0, 0])]
        counted = {"NumPartitions": s.mostly(2, -1, 0, 3), "ReplicationFactor": s.mostly(1, -1, 0)}
        placed = {"NumPartitions": s.mostly(-1, 2), "ReplicationFactor": -1, "Assignments": places}
        return {
            "Name": s.mostly(s.chance.choice(s.topics), b"", b"..", b"a b", b"x" * 250),
            "Configs": [UNCOMPACTED, *some_settings(s, 1)],
            **s.mostly(counted, placed),
        }

    topics = [one() for _ in range(s.mostly(1, 2))]
    s.call("CreateTopics", Topics=topics, timeoutMs=PATIENCE_MS, validateOnly=s.mostly(False, True))
    # Kafka echoes these as they were spelled. Only DescribeConfigs gives them in their usual form.
    for config in (c for t in s.exchanges[-1].answer["Topics"] for c in t.get("Configs") or []):
        config["Value"] = None if config["ConfigSource"] == SOURCE_TOPIC else config["Value"]
    s.settle()


def delete(s: Session) -> None:
    names = [s.chance.choice(s.topics) for _ in range(s.mostly(1, 2))]
    # Kafka goes on listing a deleted topic in its transactions.
    if any(topic["Topic"] in names for each in s.transactions() for topic in each["Topics"]):
        return
    field = s.chance.choice(["Name", "TopicId"])
    topics = [{field: n if field == "Name" else s.topic_ids.get(n, NO_SUCH_ID)} for n in names]
    s.call("DeleteTopics", Topics=topics, TopicNames=names, TimeoutMs=PATIENCE_MS)
    s.settle()


def grow(s: Session) -> None:
    places = s.mostly(None, [{"BrokerIds": [1]}])
    topics = [{"Name": s.topic(), "Count": s.chance.randint(0, 4), "Assignments": places}]
    only = s.mostly(False, True)
    s.call("CreatePartitions", Topics=topics * s.mostly(1, 2), TimeoutMs=60_000, ValidateOnly=only)
    s.settle()


def configure(s: Session) -> None:
    resource = {"ResourceType": TOPIC_RESOURCE, "ResourceName": s.topic()}
    configs = [{**each, "ConfigOperation": s.mostly(0, 1, 2, 3)} for each in some_settings(s, 2)]
    api = s.mostly("IncrementalAlterConfigs", "AlterConfigs")
    resources = [{**resource, "Configs": [UNCOMPACTED, *configs * s.mostly(1, 1, 2)]}]
    # Kafka never answers an AlterConfigs that names a topic twice.
    resources *= 1 if api == "AlterConfigs" else s.mostly(1, 1, 2)
    s.call(api, Resources=resources, ValidateOnly=s.mostly(False, True))
    s.settle()
    s.call("DescribeConfigs", Resources=[{**resource, "ConfigurationKeys": list(SETTINGS)}])


def describe(s: Session) -> None:
    names = [s.mostly(s.topic(), b"a b", b"") for _ in range(s.chance.randint(1, 3))]
    topics = [{"Name": name} for name in names]
    s.call("Metadata", Topics=topics, IncludeTopicAuthorizedOperations=s.either())


def describe_by_id(s: Session) -> None:
    s.call("Metadata", 12, Topics=[{"TopicId": s.topic_ids.get(s.topic(), NO_SUCH_ID)}])


def batch(s: Session, producer: Producer, sequence: int, count: int) -> bytes:
    transactional = producer.transactional_id is not None
    codec = s.mostly(0, 1)
    builder = DefaultRecordBatchBuilder(
        2, codec, transactional, producer.id, producer.epoch, sequence, 1 << 20
    )
    for index in range(count):
        timestamp = s.now_ms - s.mostly(0, 0, 3_600_000) - s.chance.randrange(100)
        key = s.mostly(b"key%d" % s.chance.randrange(3), b"", None)
        value = s.mostly(b"%d" % s.chance.randrange(1000), None, b"", b"long" * 50)
        builder.append(index, timestamp, key, value, s.mostly([], [("header", b"value")]))
    return bytes(builder.build())


def send(s: Session, place: tuple[bytes, int], records: bytes, owner: bytes | None) -> bool:
    data = [{"Name": place[0], "PartitionData": [{"Index": place[1], "Records": records}]}]
    acks = s.mostly(-1, 1)
    answer = s.call("Produce", TransactionalId=owner, Acks=acks, TimeoutMs=60_000, TopicData=data)
    return any(not t["PartitionResponses"][0]["ErrorCode"] for t in answer.get("Responses", []))


def produce(s: Session) -> None:
    good = batch(s, Producer(None), -1, s.chance.randint(1, 4))
    flipped = good[:-1] + bytes([good[-1] ^ 1])
    records = s.mostly(good, flipped, good[:-1], good[:20], good + good, b"")
    send(s, (s.topic(), s.partition()), records, None)


def batches_in(s: Session, records: bytes | None) -> list[Any]:
    """A marker's time and a time of appending are each broker's own."""
    found, source = [], MemoryRecords(records or b"")
    while each := source.next_batch():
        timed = not each.is_control_batch and not each.timestamp_type
        about = (s.aliased(each.producer_id, "ProducerId"), each.attributes)
        rows = [
            (r.offset, r.key, r.value, r.headers, timed and r.timestamp - s.now_ms) for r in each
        ]
        found.append((*about, each.base_sequence, rows))
    return found


def fetch(s: Session) -> None:
    name, version = s.topic(), s.version("Fetch")
    partition = {
        "Partition": s.partition(),
        "FetchOffset": s.mostly(s.chance.choice([0, 0, 1, 3, 6]), -1, 1000),
        "CurrentLeaderEpoch": s.mostly(-1, 1000),
        "LastFetchedEpoch": -1,
        "PartitionMaxBytes": s.mostly(1 << 20, 0, 1),
    }
    topic = {"Topic": name, "TopicId": s.topic_ids.get(name, NO_SUCH_ID), "Partitions": [partition]}
    request = {"ReplicaId": -1, "MaxBytes": 1 << 20, "IsolationLevel": s.either()}
    request |= {"SessionId": s.mostly(0, -1), "SessionEpoch": s.mostly(-1, 5)}
    answer = s.connection.call(key_of("Fetch"), version, Topics=[topic], **request)
    for each in (p for t in answer["Responses"] for p in t["Partitions"]):
        each["Records"] = batches_in(s, each["Records"])
        # A list may name more than the batches need.
        last = max((row[0] for *_, rows in each["Records"] for row in rows), default=-1)
        aborted = each["AbortedTransactions"] or []
        each["AbortedTransactions"] = [a for a in aborted if a["FirstOffset"] <= last]
    s.note("Fetch", version, {**request, "Topics": [topic]}, answer)


def seek(s: Session) -> None:
    when, least = s.chance.choice([(-1, 0), (-2, 0), (-3, 7), (-4, 8), (-5, 9), (0, 0), (1, 0)])
    when = s.now_ms - s.chance.randrange(100) if when == 1 else when
    asked = {"PartitionIndex": s.partition(), "CurrentLeaderEpoch": -1, "Timestamp": when}
    topics = [{"Name": s.topic(), "Partitions": [asked]}]
    # Kafka looks for the newest timestamp among deleted records too.
    first = [{**topics[0], "Partitions": [{**asked, "Timestamp": -2}]}]
    found = s.ask("ListOffsets", ReplicaId=-1, Topics=first)["Topics"][0]["Partitions"][0]
    if when == -3 and found["Offset"] > 0:
        return
    s.call("ListOffsets", least, ReplicaId=-1, IsolationLevel=s.either(), Topics=topics)
    for each in (p for t in s.exchanges[-1].answer["Topics"] for p in t["Partitions"]):
        each["Timestamp"] = min(each["Timestamp"], s.now_ms + 1)  # Later ones are the broker's own.


def trim(s: Session) -> None:
    asked = {
        "PartitionIndex": s.partition(),
        "Offset": s.mostly(s.chance.randrange(4), -1, -2, 999),
    }
    s.call("DeleteRecords", Topics=[{"Name": s.topic(), "Partitions": [asked]}], TimeoutMs=60_000)


STEPS: Steps = {
    create: 3,
    delete: 0.5,
    grow: 1,
    configure: 3,
    describe: 1,
    describe_by_id: 0.5,
    produce: 10,
    fetch: 10,
    seek: 6,
    trim: 1,
}
