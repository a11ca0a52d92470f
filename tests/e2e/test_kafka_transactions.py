"""Kafka's transactions, through unmodified clients."""

import json

import confluent_kafka as rdkafka
import kafka
import pytest
from confluent_kafka import KafkaError, KafkaException, TopicPartition

from harness import wait_for
from harness.kafka import KafkaCluster, java_tool
from subscriber import Subscriber

PATIENCE_S = 60


@pytest.fixture
def one(sandbox):
    cluster = KafkaCluster(sandbox, 1).start()
    for topic in ("t", "u"):
        cluster.keel("topics", "create", topic)
    return cluster


def settings(cluster, **more):
    named = {name.replace("_", "."): value for name, value in more.items()}
    return {"bootstrap.servers": cluster.brokers, "log_level": 0, **named}


def producer_for(cluster, name, **more):
    producer = rdkafka.Producer(settings(cluster, transactional_id=name, **more))
    producer.init_transactions(PATIENCE_S)
    for topic in ("t", "u"):  # Else librdkafka looks a topic up only once a second.
        producer.list_topics(topic, PATIENCE_S)
    return producer


def write(producer, *values, topics=("t",)):
    """Begins a transaction, and returns once the values are in the log."""
    producer.begin_transaction()
    for topic in topics:
        for value in values:
            producer.produce(topic, value)
    assert producer.flush(PATIENCE_S) == 0
    return producer


def read(cluster, topic="t", isolation="read_committed"):
    kcat = ["kcat", "-b", cluster.brokers, "-t", topic, "-C", "-e", "-q"]
    options = ["-X", f"isolation.level={isolation}", "-X", "fetch.wait.max.ms=10"]
    return cluster.sandbox.run(*kcat, *options).stdout.split()


def consume(cluster, topic="t"):
    return cluster.keel("consume", topic).stdout.split()


def error_of(action, *arguments):
    with pytest.raises(KafkaException) as raised:
        action(*arguments)
    return raised.value.args[0].code()


def test_readers_see_only_what_committed_and_wait_for_what_is_open(one):
    first, second = producer_for(one, "first"), producer_for(one, "second", compression_type="lz4")
    write(first, "a", "b", topics=("t", "u")).commit_transaction(PATIENCE_S)
    write(first, "no", topics=("t", "u"))
    write(second, "c").commit_transaction(PATIENCE_S)
    one.keel("produce", "t", stdin="d\n")
    assert read(one) == consume(one) == ["a", "b"]
    assert read(one, isolation="read_uncommitted") == ["a", "b", "no", "c", "d"]
    for isolation, end in (("read_committed", 3), ("read_uncommitted", 7)):
        consumer = rdkafka.Consumer(settings(one, group_id="g", isolation_level=isolation))
        assert consumer.get_watermark_offsets(TopicPartition("t", 0), PATIENCE_S) == (0, end)
        consumer.close()

    first.abort_transaction(PATIENCE_S)
    write(first, "e").commit_transaction(PATIENCE_S)
    write(second, "no").abort_transaction(PATIENCE_S)
    assert read(one) == consume(one) == ["a", "b", "c", "d", "e"]
    assert read(one, "u") == consume(one, "u") == ["a", "b"]
    assert one.keel("consume", "t", "--from", 3).stdout.split() == ["c", "d", "e"]


def test_kafka_python_commits_aborts_and_reads_what_committed(one):
    producer = kafka.KafkaProducer(bootstrap_servers=one.brokers, transactional_id="p")
    producer.init_transactions()
    for value, end in [(b"no", producer.abort_transaction), (b"a", producer.commit_transaction)]:
        producer.begin_transaction()
        producer.send("t", value).get(PATIENCE_S)
        end()
    producer.close()
    reading = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
    consumer = kafka.KafkaConsumer("t", bootstrap_servers=one.brokers, **reading)
    assert next(consumer).value == b"a"
    consumer.close()


def test_a_subscribed_actor_gets_only_what_committed(one):
    host = Subscriber(one).do("subscribe s t end g")
    producer = producer_for(one, "p")
    write(producer, "no").abort_transaction(PATIENCE_S)
    write(producer, "a")
    one.keel("produce", "t", stdin="b\n")
    producer.commit_transaction(PATIENCE_S)
    write(producer, "no")
    one.keel("produce", "t", stdin="c\n")
    producer.abort_transaction(PATIENCE_S)
    assert host.events("s", 3) == ["a", "b", "c"]

    def group():
        return json.loads(one.keel("topics", "groups", "t", "--json").stdout)[0]

    wait_for(lambda: group()["lag"] == 0, "the subscription to pass the last marker")
    assert group()["missed"] == 0


def test_a_new_producer_fences_the_old_one_and_aborts_its_transaction(one):
    old = write(producer_for(one, "p"), "no")
    write(producer_for(one, "p"), "a").commit_transaction(PATIENCE_S)
    assert error_of(old.commit_transaction, PATIENCE_S) == KafkaError._FENCED
    assert read(one) == ["a"]


def test_a_transaction_that_takes_too_long_is_aborted(one):
    slow = producer_for(one, "slow", transaction_timeout_ms=3000, message_timeout_ms=0)
    write(slow, "no")
    one.keel("produce", "t", stdin="a\n")
    wait_for(lambda: consume(one) == ["a"], "the timeout")
    assert error_of(slow.commit_transaction, PATIENCE_S) == KafkaError._FENCED
    endless = rdkafka.Producer(settings(one, transactional_id="x", transaction_timeout_ms=900_001))
    assert error_of(endless.init_transactions, PATIENCE_S) == KafkaError.INVALID_TRANSACTION_TIMEOUT


def test_offsets_commit_with_the_transaction_or_not_at_all(one):
    consumer, producer = rdkafka.Consumer(settings(one, group_id="g")), producer_for(one, "p")

    def stage(offset):
        write(producer, "x", topics=("u",))
        group = consumer.consumer_group_metadata()
        producer.send_offsets_to_transaction([TopicPartition("t", 0, offset)], group, PATIENCE_S)
        return producer

    def committed(timeout_s=PATIENCE_S):
        return consumer.committed([TopicPartition("t", 0)], timeout_s)[0].offset

    stage(5).commit_transaction(PATIENCE_S)
    assert committed() == 5
    stage(6)
    assert error_of(committed, 0.3) in (KafkaError._TIMED_OUT, KafkaError.UNSTABLE_OFFSET_COMMIT)
    producer.abort_transaction(PATIENCE_S)
    assert committed() == 5

    stage(7)
    consumer.commit(offsets=[TopicPartition("t", 0, 9)], asynchronous=False)
    producer.commit_transaction(PATIENCE_S)
    assert committed() == 9
    stage(10).commit_transaction(PATIENCE_S)
    assert committed() == 10
    consumer.close()


def test_an_open_transaction_outlasts_its_leader_and_a_restart_of_every_node(sandbox):
    cluster = KafkaCluster(sandbox).start()
    producer = producer_for(cluster, "p", transaction_timeout_ms=900_000)
    write(producer, "no", topics=("t", "u")).abort_transaction(PATIENCE_S)
    write(producer, "a", topics=("t", "u"))
    cluster.leader().process.kill()
    producer.produce("t", "b")
    assert producer.flush(PATIENCE_S) == 0
    cluster.kill()
    cluster.start()
    assert consume(cluster) == []
    producer.commit_transaction(PATIENCE_S)
    assert (read(cluster), read(cluster, "u")) == (["a", "b"], ["a"])


def test_kafkas_tool_shows_a_transaction_and_aborts_all_of_it(one):
    def tool(*arguments):
        command = java_tool("org.apache.kafka.tools.TransactionsCommand")
        return one.sandbox.run(*command, "--bootstrap-server", one.brokers, *arguments).stdout

    producer = write(producer_for(one, "p", transaction_timeout_ms=900_000), "no", topics="tu")
    one.keel("produce", "u", stdin="a\n")
    assert tool("list").split()[-1] == "Ongoing"
    assert set(tool("describe", "--transactional-id", "p").split()[-1].split(",")) == {"t-0", "u-0"}
    tool("abort", "--topic", "t", "--partition", 0, "--start-offset", 0)
    wait_for(lambda: consume(one, "u") == ["a"], "the abort to reach the other topic")
    assert error_of(producer.commit_transaction, PATIENCE_S) == KafkaError._FENCED


def test_a_client_cannot_take_anothers_transactional_id(sandbox):
    cluster = KafkaCluster(sandbox, 1).secure()
    for name, more in [("shop", []), ("audit", ["--groups", "books*"]), ("other", [])]:
        cluster.keel("certs", cluster.certs, "--client", name, "--topics", "t, u", *more)
    cluster.keel("certs", cluster.certs, "--client", "web", "--calls", "shop/*")
    cluster.keel("certs", cluster.certs, "--client", "watcher", "--inspects", "*")
    cluster.start()

    def producer_of(client, name):
        files = {"ca": "ca.crt", "certificate": "tls.crt", "key": "tls.key"}
        tls = {f"ssl_{k}_location": str(cluster.certs / client / f) for k, f in files.items()}
        return producer_for(cluster, name, security_protocol="SSL", **tls)

    first = write(producer_of("shop", "any"), "a")
    producer_of("audit", "books-1")
    producer_of("other", "web-1")  # A client that only calls owns no name.
    guests = [("web", "new"), ("web", "web-2"), ("watcher", "new")]
    for client, name in [("other", "any"), ("other", "books-2"), ("audit", "new"), *guests]:
        refusal = error_of(producer_of, client, name)
        assert refusal == KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED
    first.commit_transaction(PATIENCE_S)
    assert consume(cluster) == ["a"]


def test_a_restore_aborts_what_was_open_and_fences_its_producer(one):
    producer = producer_for(one, "p", transaction_timeout_ms=900_000)
    write(producer, "a").commit_transaction(PATIENCE_S)
    write(producer, "half")
    backup = one.directory / "backup"
    one.keel("backup", backup)
    producer.produce("u", "the other half")
    assert producer.flush(PATIENCE_S) == 0
    one.kill()
    (node,) = one.nodes
    node.data = one.directory / "restored"
    one.keel("restore", backup, "--data", node.data)
    one.start()
    assert error_of(producer.commit_transaction, PATIENCE_S) == KafkaError._FENCED
    write(producer_for(one, "p"), "b").commit_transaction(PATIENCE_S)
    assert read(one) == consume(one) == ["a", "b"]
