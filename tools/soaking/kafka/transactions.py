"""Steps of idempotent and transactional producers."""

from harness import wait_for
from harness.kafka_wire import Fields
from soaking.kafka.groups import credentials, some_offsets
from soaking.kafka.session import Producer, Session, key_of
from soaking.kafka.topics import Steps, batch, send

CONCURRENT_TRANSACTIONS = 51
TIMEOUT_MS = 900_000


def await_markers(s: Session) -> None:
    """Kafka writes them after it has answered."""

    def written() -> bool:
        return not any(each["TransactionState"].startswith(b"Prepare") for each in s.transactions())

    wait_for(written, "the markers")


def initialise(s: Session, producer: Producer, resume: bool, timeout_ms: int) -> None:
    request: Fields = {"TransactionalId": producer.transactional_id}
    request |= {"TransactionTimeoutMs": timeout_ms, "ProducerId": -1, "ProducerEpoch": -1}
    if resume:
        request |= {"ProducerId": producer.id, "ProducerEpoch": producer.epoch}
    version = s.version("InitProducerId")

    def attempt() -> Fields | None:
        answer = s.connection.call(key_of("InitProducerId"), version, **request)
        await_markers(s)
        return None if answer["ErrorCode"] in (14, CONCURRENT_TRANSACTIONS) else answer

    answer = wait_for(attempt, "a producer's id")
    if not answer["ErrorCode"]:
        producer.old_epoch = producer.epoch if producer.id == answer["ProducerId"] else 0
        producer.id, producer.epoch = answer["ProducerId"], answer["ProducerEpoch"]
        producer.sequences.clear()
        s.aliases.setdefault(producer.id, f"producer {len(s.aliases)}")
    s.note("InitProducerId", version, request, answer)


def ready(s: Session, producers: list[Producer]) -> Producer:
    producer = s.chance.choice(producers)
    if producer.id < 0:
        initialise(s, producer, False, TIMEOUT_MS)
    return producer


def restart(s: Session) -> None:
    initialise(s, s.chance.choice(s.producers), s.either(), s.mostly(TIMEOUT_MS, 0, TIMEOUT_MS + 1))


def terms(s: Session, producer: Producer) -> Fields:
    return {
        "TransactionalId": s.mostly(producer.transactional_id, s.prefix + b"unknown"),
        "ProducerId": producer.id,
        "ProducerEpoch": s.mostly(producer.epoch, producer.old_epoch, producer.epoch + 1),
    }


def produce(s: Session) -> None:
    producer, place = ready(s, s.producers), (s.topic(), s.partition())
    if producer.transactional_id and s.mostly(True, False):
        topics = [{"Name": place[0], "Partitions": sorted({place[1], s.partition()})}]
        request = {**terms(s, producer), "Topics": topics}
        s.call("AddPartitionsToTxn", **{f"V3AndBelow{k}": v for k, v in request.items()})
    expected, count = producer.sequences.get(place, 0), s.chance.randint(1, 3)
    # Keel is stricter than Kafka about a first batch.
    sequence = s.mostly(expected, expected + 1, 0) if expected else 0
    sender = Producer(producer.transactional_id, producer.id, producer.epoch)
    sender.epoch = s.mostly(sender.epoch, producer.old_epoch)
    records = batch(s, sender, sequence, count)
    for _ in range(s.mostly(1, 2)):
        if send(s, place, records, producer.transactional_id) and sequence == expected:
            producer.sequences[place] = expected + count


def stage(s: Session) -> None:
    producer = ready(s, s.producers[1:])
    group = list(s.members)[producer is s.producers[1]]
    # Keel does not mind which groups were added, and Kafka then does not mind which id is given.
    if not s.call("AddOffsetsToTxn", **terms(s, producer), GroupId=group)["ErrorCode"]:
        given = terms(s, producer) | {"TransactionalId": producer.transactional_id}
        s.call("TxnOffsetCommit", **given, **credentials(s, group), Topics=some_offsets(s))


def end(s: Session) -> None:
    s.call("EndTxn", **terms(s, ready(s, s.producers[1:])), Committed=s.either())
    await_markers(s)


def describe(s: Session) -> None:
    producer = s.chance.choice(s.producers[1:])
    s.call("DescribeTransactions", TransactionalIds=[producer.transactional_id])


def describe_producers(s: Session) -> None:
    s.call("DescribeProducers", Topics=[{"Name": s.topic(), "PartitionIndexes": [s.partition()]}])
    # Kafka's also include those that have only had a marker, and show its epoch.
    (found,) = s.exchanges[-1].answer["Topics"][0]["Partitions"]
    found["ActiveProducers"] = [
        p for p in found["ActiveProducers"] if p["CurrentTxnStartOffset"] >= 0
    ]


STEPS: Steps = {restart: 1, produce: 10, stage: 3, end: 4, describe: 1, describe_producers: 1}
