"""Kafka's protocol, through unmodified clients with their default settings."""

import json
import threading

import confluent_kafka as rdkafka
import kafka
import pytest
from confluent_kafka import KafkaError, KafkaException, TopicPartition
from confluent_kafka import admin as rdadmin

from harness import wait_for
from harness.kafka import KafkaCluster, java_tool
from subscriber import Subscriber

CODECS = ["none", "gzip", "snappy", "lz4", "zstd"]
PATIENCE_S = 60


@pytest.fixture
def one(sandbox):
    return KafkaCluster(sandbox, 1).start()


@pytest.fixture
def three(sandbox):
    cluster = KafkaCluster(sandbox).start()
    await_metadata(cluster, "brokers", 3)
    return cluster


def metadata(cluster, node):
    kcat = ["kcat", "-b", cluster.broker(node), "-L", "-J", "-m", PATIENCE_S]
    return json.loads(cluster.sandbox.run(*kcat).stdout)


def await_metadata(cluster, part, count):
    """At every node, since each answers from what it has applied."""
    wait_for(
        lambda: all(len(metadata(cluster, node)[part]) == count for node in cluster.nodes),
        f"every node to list {count} {part}",
    )


def settings(cluster, **more):
    named = {name.replace("_", "."): value for name, value in more.items()}
    return {"bootstrap.servers": cluster.brokers, "log_level": 0, **named}


def result(futures):
    (future,) = futures.values()
    return future.result(PATIENCE_S)


def refusal(futures):
    with pytest.raises(KafkaException) as raised:
        result(futures)
    return raised.value.args[0].code()


def send(config, topic, records):
    """Each record is the arguments of produce(). Returns the errors."""
    producer, errors = rdkafka.Producer(config), []
    for record in records:
        producer.produce(topic, **record, on_delivery=lambda error, _: errors.append(error))
    assert producer.flush(PATIENCE_S) == 0
    return [error.code() for error in errors if error]


def receive(consumer, count):
    messages = []

    def enough():
        messages.extend(consumer.consume(count - len(messages), 0.05))
        return len(messages) == count

    wait_for(enough, f"{count} messages")
    assert [message.error() for message in messages if message.error()] == []
    return messages


def test_kcat_bootstraps_at_a_follower_and_creates_its_topic(three):
    kcat = ["kcat", "-b", three.broker(three.followers()[0]), "-t", "t"]
    three.sandbox.run(*kcat, "-P", "-K:", "-H", "h=v", stdin="a:1\nb:2\n")
    printed = three.sandbox.run(*kcat, "-C", "-e", "-f", "%o %k %s %h\n").stdout
    assert printed == "0 a 1 h=v\n1 b 2 h=v\n"
    described = json.loads(three.sandbox.run(*kcat, "-L", "-J").stdout)
    assert len(described["brokers"]) == 3
    assert described["topics"][0]["partitions"][0]["leader"] == three.leader().id
    group = ["-G", "g", "-X", "auto.offset.reset=earliest", "-e", "t"]
    assert three.sandbox.run(*kcat[:3], *group).stdout == "1\n2\n"


def test_records_come_back_as_they_were_sent_and_reach_actors(one):
    host = Subscriber(one).do("subscribe s t start")
    records = []
    for codec in CODECS:
        some = [
            {
                "key": None if number % 2 else b"k",
                "value": f"{codec}-{number}-{'x' * 200}".encode(),
                "headers": [("h", b"v"), ("empty", None)],
                "timestamp": 1000 + len(records) + number,
            }
            for number in range(300)
        ]
        assert send(settings(one, compression_type=codec, linger_ms=100), "t", some) == []
        records += some
    stored = json.loads(one.keel("topics", "list", "--json").stdout)[0]["bytes"]
    assert stored < sum(len(record["value"]) for record in records) / 2

    consumer = rdkafka.Consumer(settings(one, group_id="g", check_crcs=True))
    consumer.assign([TopicPartition("t", 0, 0)])
    assert records == [
        {"key": m.key(), "value": m.value(), "headers": m.headers(), "timestamp": m.timestamp()[1]}
        for m in receive(consumer, len(records))
    ]
    values = [record["value"].decode() for record in records]
    assert host.events("s", len(values)) == values
    assert one.keel("consume", "t").stdout.splitlines() == values

    for timestamp, offset in [(0, 0), (1450, 450), (2499, 1499), (2500, rdkafka.OFFSET_END)]:
        (found,) = consumer.offsets_for_times([TopicPartition("t", 0, timestamp)], PATIENCE_S)
        assert found.offset == offset

    host.do("publish t from-an-actor key")
    (event,) = receive(consumer, 1)
    assert (event.key(), event.value(), event.offset()) == (b"key", b"from-an-actor", 1500)
    consumer.close()


def test_kafka_python(three):
    servers = {"bootstrap_servers": three.broker(three.followers()[0])}
    admin = kafka.KafkaAdminClient(**servers)
    admin.create_topics([kafka.admin.NewTopic("t", 5, 3)])
    producer = kafka.KafkaProducer(**servers)
    keys = [f"key-{'x' * number}" for number in range(20)]
    sent = [producer.send("t", key=key.encode(), value=b"python") for key in keys]
    assert all(future.get(PATIENCE_S).offset >= 0 for future in sent)
    producer.close()
    three.keel("produce", "t", "--key-separator=:", stdin="".join(f"{k}:keel\n" for k in keys))

    consumer = kafka.KafkaConsumer("t", group_id="g", auto_offset_reset="earliest", **servers)
    places = {}
    for _, message in zip(range(40), consumer, strict=False):
        places.setdefault(message.key, set()).add(message.partition)
    assert [len(partitions) for partitions in places.values()] == [1] * 20  # The same hash.
    consumer.commit()
    assert sum(consumer.committed(each) or 0 for each in consumer.assignment()) == 40
    consumer.close()
    admin.close()


def test_administration(three):
    admin = rdadmin.AdminClient(settings(three))
    topic = rdadmin.NewTopic("t", 2, config={"retention.ms": "600000", "segment.ms": "1"})
    result(admin.create_topics([topic]))
    assert refusal(admin.create_topics([topic])) == KafkaError.TOPIC_ALREADY_EXISTS
    for bad, error in [
        (rdadmin.NewTopic("c", 1, config={"segment.ms": "banana"}), KafkaError.INVALID_CONFIG),
        (rdadmin.NewTopic("c", 1, config={"retention": "1"}), KafkaError.INVALID_CONFIG),
        (rdadmin.NewTopic("a b", 1), KafkaError.TOPIC_EXCEPTION),
        (rdadmin.NewTopic("c", 10001), KafkaError.INVALID_PARTITIONS),
    ]:
        assert refusal(admin.create_topics([bad])) == error
    result(admin.create_partitions([rdadmin.NewPartitions("t", 3)]))
    shrink = admin.create_partitions([rdadmin.NewPartitions("t", 2)])
    assert refusal(shrink) == KafkaError.INVALID_PARTITIONS
    assert admin.describe_cluster().result(PATIENCE_S).controller.id == three.leader().id

    change = rdadmin.ConfigEntry(
        "max.message.bytes", "500", incremental_operation=rdadmin.AlterConfigOpType.SET
    )
    resource = rdadmin.ConfigResource("topic", "t", incremental_configs=[change])
    result(admin.incremental_alter_configs([resource]))
    configs = result(admin.describe_configs([rdadmin.ConfigResource("topic", "t")]))
    assert configs["retention.ms"].value == "600000"
    assert configs["retention.bytes"].is_default
    assert send(settings(three), "t", [{"value": bytes(600)}]) == [KafkaError.MSG_SIZE_TOO_LARGE]

    assert send(settings(three), "t", [{"value": str(n), "partition": 2} for n in range(9)]) == []
    assert result(admin.delete_records([TopicPartition("t", 2, 6)])).low_watermark == 6
    assert three.keel("consume", "t").stdout.split() == ["6", "7", "8"]
    consumer = rdkafka.Consumer(settings(three, group_id="g", auto_offset_reset="error"))
    consumer.assign([TopicPartition("t", 2, 5)])
    assert "out of range" in consumer.poll(PATIENCE_S).error().str()  # R11
    consumer.commit(offsets=[TopicPartition("t", 2, 7)], asynchronous=False)
    consumer.close()

    listed = admin.list_consumer_groups().result(PATIENCE_S)
    assert [group.group_id for group in listed.valid] == ["g"]
    result(admin.delete_consumer_groups(["g"]))
    assert refusal(admin.delete_consumer_groups(["g"])) == KafkaError.GROUP_ID_NOT_FOUND
    result(admin.delete_topics(["t"]))
    assert refusal(admin.delete_topics(["t"])) == KafkaError.UNKNOWN_TOPIC_OR_PART


def test_a_client_that_comes_before_there_is_a_leader(sandbox):
    cluster = KafkaCluster(sandbox)
    first, *others = cluster.nodes
    first.start()
    first.process.expect("listens on")
    assert metadata(cluster, first)["controllerid"] == first.id
    producer = sandbox.start("kcat", "-b", cluster.broker(first), "-t", "t", "-P")
    producer.send("early")
    producer.close_input()
    for node in others:
        node.start()
    assert producer.wait() == 0
    assert cluster.keel("consume", "t").stdout == "early\n"


def test_an_actor_and_a_consumer_can_take_turns_in_one_group(one):
    one.keel("produce", "t", stdin="a\nb\nc\n")
    consumer = rdkafka.Consumer(settings(one, group_id="g"))
    consumer.commit(offsets=[TopicPartition("t", 0, 1)], asynchronous=False)
    host = Subscriber(one).do("subscribe s t end g")
    assert host.events("s", 2) == ["b", "c"]
    assert consumer.committed([TopicPartition("t", 0)], PATIENCE_S)[0].offset == 3
    with pytest.raises(KafkaException):  # It would make the actor get events twice.
        consumer.commit(offsets=[TopicPartition("t", 0, 0)], asynchronous=False)
    consumer.close()


class Member(threading.Thread):
    """A consumer in the group, on a thread of its own."""

    def __init__(self, cluster):
        super().__init__(daemon=True)
        config = settings(cluster, group_id="g", auto_offset_reset="earliest")
        self.consumer = rdkafka.Consumer(config)
        self.values, self.assignments, self.stopping = [], [], False
        self.consumer.subscribe(["t"], on_assign=lambda _, given: self.assignments.append(given))
        self.start()

    def run(self):
        while not self.stopping:
            messages = self.consumer.consume(1000, 0.05)
            self.values += [int(message.value()) for message in messages if not message.error()]
        self.consumer.close()

    def share(self):
        return len(self.assignments[-1]) if self.assignments else 0


def test_R1_an_idempotent_producer_and_a_group_outlive_the_leader(three):
    three.keel("topics", "create", "t", "--partitions", 4)
    await_metadata(three, "topics", 1)
    members = [Member(three), Member(three)]
    wait_for(lambda: [member.share() for member in members] == [2, 2], "an even split")
    rebalances = [len(member.assignments) for member in members]

    producer = rdkafka.Producer(settings(three, enable_idempotence=True, batch_num_messages=20))
    outcomes, total, leader = [], 12000, three.leader()
    for number in range(total):
        producer.produce(
            "t", str(number), partition=number % 4, on_delivery=lambda e, _: outcomes.append(e)
        )
        if number == total // 2:
            wait_for(lambda: producer.poll(0.01) or outcomes, "the first acknowledgement")
            leader.process.kill()
    assert producer.flush(PATIENCE_S) == 0
    assert outcomes == [None] * total

    for partition in range(4):
        stored = three.keel("consume", "t", "--partition", partition).stdout.split()
        assert list(map(int, stored)) == list(range(partition, total, 4))
    wait_for(lambda: sum(len(member.values) for member in members) >= total, "the group to read")
    assert [len(member.assignments) for member in members] == rebalances
    for member in members:
        member.stopping = True
    for member in members:
        member.join()
    assert sorted(members[0].values + members[1].values) == list(range(total))

    leader.start()
    three.await_whole()  # If the kill tore its log, it has no vote until it has caught up.
    three.leader().process.kill()
    later = rdkafka.Consumer(settings(three, group_id="g"))
    offsets = later.committed([TopicPartition("t", index) for index in range(4)], PATIENCE_S)
    assert [each.offset for each in offsets] == [total // 4] * 4
    later.close()


def test_a_thousand_partitions(one):
    one.keel("topics", "create", "t", "--partitions", 1000)
    records = [{"value": str(number), "partition": number % 1000} for number in range(3000)]
    assert send(settings(one), "t", records) == []
    consumer = rdkafka.Consumer(settings(one, group_id="g", auto_offset_reset="earliest"))
    consumer.subscribe(["t"])
    got = {(m.partition(), m.offset()): int(m.value()) for m in receive(consumer, 3000)}
    assert got == {(number % 1000, number // 1000): number for number in range(3000)}
    consumer.close()


def test_a_client_that_lists_no_groups_cannot_use_anothers(sandbox):
    cluster = KafkaCluster(sandbox, 1).secure()
    for name, more in [("shop", []), ("shop-test", []), ("audit", ["--groups", "books*"])]:
        rights = ["--topics", f"{name}.in, common", "--apps", name, *more]
        cluster.keel("certs", cluster.certs, "--client", name, *rights)
    cluster.start()

    def commits(client, group):
        files, topic = cluster.certs / client, f"{client}.in"
        cluster.keel("produce", topic, stdin="x\n")
        tls = {
            "security_protocol": "SSL",
            "ssl_ca_location": str(files / "ca.crt"),
            "ssl_certificate_location": str(files / "tls.crt"),
            "ssl_key_location": str(files / "tls.key"),
        }
        consumer = rdkafka.Consumer(settings(cluster, group_id=group, **tls))
        try:
            consumer.commit(offsets=[TopicPartition(topic, 0, 1)], asynchronous=False)
            return True
        except KafkaException as error:
            assert error.args[0].code() == KafkaError.GROUP_AUTHORIZATION_FAILED
            return False
        finally:
            consumer.close()

    assert commits("shop", "any") and commits("shop", "shop-1") and commits("audit", "books")
    assert commits("shop-test", "shop-test-1")
    assert not commits("shop-test", "any")

    actors = Subscriber(cluster, KEEL_TLS=str(cluster.certs / "shop"), KEEL_APP="shop")
    actors.do("subscribe a common end", "subscribe b common end shared")
    actors.do("subscribe c common end shop")
    for group in ("books-2", "shop-test", "shop-test-2", "shop-test/Sink/a"):
        assert actors.status(f"subscribe d common end {group}") == "EACCES", group


def test_tls_and_sasl_with_topic_rights(sandbox):
    cluster = KafkaCluster(sandbox).secure()
    cluster.keel("certs", cluster.certs, "--client", "c", "--topics", "own*")
    cluster.start().keel("topics", "create", "other")
    files = cluster.certs / "c"
    follower = cluster.broker(cluster.followers()[0])
    tls = settings(cluster, bootstrap_servers=follower, ssl_ca_location=str(files / "ca.crt"))
    token = (files / "token").read_text().strip()
    sasl = {**tls, "security.protocol": "SASL_SSL", "sasl.mechanism": "PLAIN", "sasl.username": "c"}
    by_token = {**sasl, "sasl.password": token}
    by_certificate = {
        **{**tls, "security.protocol": "SSL"},
        "ssl.certificate.location": str(files / "tls.crt"),
        "ssl.key.location": str(files / "tls.key"),
    }
    for config in (by_token, by_certificate):
        assert send(config, "own", [{"value": "v"}]) == []
        assert send(config, "other", [{"value": "v"}]) == [KafkaError.TOPIC_AUTHORIZATION_FAILED]
    admin = rdadmin.AdminClient(by_token)
    assert list(admin.list_topics(timeout=PATIENCE_S).topics) == ["own"]
    assert refusal(admin.delete_topics(["other"])) == KafkaError.TOPIC_AUTHORIZATION_FAILED
    consumer = rdkafka.Consumer({**by_token, "group.id": "g", "auto.offset.reset": "earliest"})
    consumer.subscribe(["own"])
    receive(consumer, 2)
    consumer.close()

    for config, complaint in [
        ({**sasl, "sasl.password": "keel_wrong"}, "not in this node's access file"),
        ({**tls, "security.protocol": "SSL"}, "rokers are down"),
        ({**tls, "security.protocol": "PLAINTEXT"}, "rokers are down"),
    ]:
        errors = []
        stranger = rdkafka.Producer({**config, "error_cb": errors.append})
        with pytest.raises(KafkaException):
            stranger.list_topics(timeout=1)
        wait_for(lambda: stranger.poll(0.05) >= 0 and complaint in str(errors), complaint)  # noqa: B023
    assert token not in "".join(node.process.errors for node in cluster.nodes)


def test_the_java_tools(three):
    bootstrap = ["--bootstrap-server", three.broker(three.followers()[0])]

    def tool(name, *words, stdin=""):
        command = java_tool("org.apache.kafka.tools." + name)
        return three.sandbox.run(*command, *bootstrap, *words, stdin=stdin, timeout_s=120).stdout

    topic = ["--topic", "t"]
    tool("TopicCommand", "--create", *topic, "--partitions", 2, "--config", "retention.ms=9999999")
    described = tool("TopicCommand", "--describe")
    assert "PartitionCount: 2" in described
    assert "retention.ms=9999999" in described

    tool("ConsoleProducer", *topic, "--compression-codec", "snappy", stdin="one\ntwo\n")
    group = ["--group", "g"]
    read = tool("consumer.ConsoleConsumer", *topic, *group, "--from-beginning", "--max-messages", 2)
    assert sorted(read.split()) == ["one", "two"]
    assert sorted(three.keel("consume", "t").stdout.split()) == ["one", "two"]

    load = ["--num-records", 5000, "--record-size", 100, "--throughput", -1]
    assert "5000 records sent" in tool("ProducerPerformance", *topic, *load)
    figures = tool("ConsumerPerformance", *topic, "--num-records", 5002, "--timeout", 60000)
    assert figures.splitlines()[-1].split(", ")[4] == "5002"

    rows = tool("consumer.group.ConsumerGroupCommand", "--describe", *group).splitlines()
    assert sum(int(row.split()[5]) for row in rows if row.startswith("g ")) == 5000  # The lag.


def test_a_consumer_that_read_what_a_restore_lost_goes_on_without_a_reset(one):
    """It checks its position against the new epoch, and must not hear of a truncation."""
    assert send(settings(one), "t", [{"value": b"kept"}]) == []
    one.keel("backup", "backup")
    assert send(settings(one), "t", [{"value": b"lost"}]) == []
    config = settings(one, group_id="g", auto_offset_reset="error", enable_auto_commit=False)
    consumer = rdkafka.Consumer(config)
    consumer.assign([TopicPartition("t", 0, 0)])
    assert [message.value() for message in receive(consumer, 2)] == [b"kept", b"lost"]
    one.kill()
    (node,) = one.nodes
    node.data = one.directory / "restored"
    one.keel("restore", "backup", "--data", node.data)
    assert send(settings(one.start()), "t", [{"value": b"new"}] * 2) == []
    assert [message.value() for message in receive(consumer, 2)] == [b"new"] * 2
    consumer.close()
