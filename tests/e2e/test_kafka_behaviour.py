"""Single requests to the Kafka port, and the answers that Kafka gives to them."""

import struct
import time

import confluent_kafka as rdkafka
import pytest
from kafka.record import MemoryRecords
from kafka.record.default_records import DefaultRecordBatchBuilder

from harness import wait_for
from harness.console import fetch, metrics, with_consoles
from harness.kafka import KafkaCluster
from harness.kafka_wire import Connection
from harness.proxy import Network

PATIENCE_S = 60
SET, DELETE, APPEND, SUBTRACT = range(4)
OWN, FROM_A_FLAG, DEFAULT = 1, 4, 5


class Broker(Connection):
    """Requests about partition 0 of one topic. Each returns its part of the answer."""

    def create(self, name=b"t", partitions=1, **settings):
        configs = [
            {"Name": key.replace("_", ".").encode(), "Value": value}
            for key, value in settings.items()
        ]
        new = {"Name": name, "NumPartitions": partitions, "ReplicationFactor": -1}
        return self.call(19, 7, Topics=[{**new, "Configs": configs}])["Topics"][0]

    def alter(self, name, operation, value=None):
        change = {"Name": name, "ConfigOperation": operation, "Value": value}
        resource = {"ResourceType": 2, "ResourceName": b"t", "Configs": [change]}
        return self.call(44, 1, Resources=[resource])["Responses"][0]["ErrorCode"]

    def settings(self, name=b"t"):
        answer = self.call(32, 4, Resources=[{"ResourceType": 2, "ResourceName": name}])
        configs = answer["Results"][0]["Configs"]
        return {each["Name"].decode(): (each["Value"], each["ConfigSource"]) for each in configs}

    def topic(self, name=b"t", **more):
        return self.call(3, 13, Topics=[{"Name": name}], **more)["Topics"][0]

    def produce(self, producer=-1, sequence=-1, timestamp=5, name=b"t", value=b"v", codec=0):
        epoch = -1 if producer < 0 else 0
        builder = DefaultRecordBatchBuilder(2, codec, False, producer, epoch, sequence, 10000)
        builder.append(0, timestamp, b"k", value, [])
        data = [{"Name": name, "PartitionData": [{"Records": bytes(builder.build())}]}]
        return self.call(0, 11, Acks=-1, TopicData=data)["Responses"][0]["PartitionResponses"][0]

    def fetch(self, epoch=-1, **more):
        partition = {"PartitionMaxBytes": 1000, "CurrentLeaderEpoch": epoch}
        topics = [{"TopicId": self.topic()["TopicId"], "Partitions": [partition]}]
        answer = self.call(1, 17, MaxBytes=1000, Topics=topics, **more)
        return answer["Responses"][0]["Partitions"][0] if answer["Responses"] else answer

    def seek(self, timestamp):
        partition = {"Timestamp": timestamp, "CurrentLeaderEpoch": -1}
        answer = self.call(2, 11, Topics=[{"Name": b"t", "Partitions": [partition]}])
        return answer["Topics"][0]["Partitions"][0]

    def commit(self, offset, epoch=-1, group=b"g"):
        partition = {"CommittedOffset": offset, "CommittedLeaderEpoch": epoch}
        topics = [{"Name": b"t", "Partitions": [{**partition, "CommittedMetadata": b"m"}]}]
        answer = self.call(8, 9, GroupId=group, GenerationIdOrMemberEpoch=-1, Topics=topics)
        return answer["Topics"][0]["Partitions"][0]["ErrorCode"]

    def committed(self):
        topics = self.call(9, 9, Groups=[{"GroupId": b"g"}])["Groups"][0]["Topics"]
        fields = "CommittedOffset", "CommittedLeaderEpoch", "Metadata"
        return [tuple(p[field] for field in fields) for t in topics for p in t["Partitions"]]

    def new_producer(self):
        return self.call(22, 4)["ProducerId"]


@pytest.fixture
def one(sandbox):
    return KafkaCluster(sandbox, 1).start()


@pytest.fixture
def broker(one):
    return Broker(one.brokers)


def test_a_setting_is_checked_kept_and_read_back(one, broker):
    for name, value in [
        ("segment_ms", b"banana"),
        ("segment_ms", None),
        ("cleanup_policy", b"shred"),
        ("min_cleanable_dirty_ratio", b"1.5"),
        ("remote_storage_enable", b"true"),
        ("log_retention_ms", b"5"),
    ]:
        assert broker.create(**{name: value})["ErrorCode"] == 40, name
    assert broker.create(min_compaction_lag_ms=b"2", max_compaction_lag_ms=b"1")["ErrorCode"] == 40
    given = {"segment_ms": b"7", "min_cleanable_dirty_ratio": b"0.01", "preallocate": b"true"}
    assert broker.create(**given)["ErrorCode"] == 0
    assert broker.create(segment_ms=b"banana")["ErrorCode"] == 36

    assert broker.alter(b"cleanup.policy", APPEND, b"compact") == 0
    assert broker.settings()["cleanup.policy"] == (b"delete,compact", OWN)
    assert broker.alter(b"cleanup.policy", SUBTRACT, b"delete") == 0
    assert broker.alter(b"segment.ms", APPEND, b"1") == 40
    assert broker.alter(b"preallocate", DELETE) == 0
    one.keel("backup", "backup")  # So that the settings come back from a checkpoint.
    one.nodes[0].process.kill()
    read = Broker(one.start().brokers).settings()
    assert {name: value for name, (value, source) in read.items() if source == OWN} == {
        "segment.ms": b"7",
        "min.cleanable.dirty.ratio": b"0.01",
        "cleanup.policy": b"compact",
    }

    # What a tool reads from one topic, it can give to another.
    copied = {name: value for name, (value, _) in read.items()}
    assert Broker(one.brokers).create(b"copy", **copied)["ErrorCode"] == 0


def test_flags_give_the_defaults_and_what_cannot_be_honoured_is_refused(sandbox):
    flags = ["--kafka-partitions", 4, "--kafka-retention", "1h", "--durability", "replicated"]
    cluster = KafkaCluster(sandbox, flags=flags).start()
    broker = Broker(cluster.broker(cluster.leader()))
    assert broker.create(flush_messages=b"1")["ErrorCode"] == 40
    assert broker.create(min_insync_replicas=b"3")["ErrorCode"] == 40
    assert broker.create(partitions=-1, retention_ms=b"5")["NumPartitions"] == 4
    assert broker.alter(b"retention.ms", DELETE) == 0
    follower = Broker(cluster.broker(cluster.followers()[0]))
    wait_for(lambda: follower.topic(b"new", AllowAutoTopicCreation=True)["Partitions"], "a topic")
    assert len(follower.topic(b"new")["Partitions"]) == 4
    for name in b"t", b"new":
        assert broker.settings(name)["retention.ms"] == (b"3600000", FROM_A_FLAG)
        assert broker.settings(name)["retention.bytes"] == (b"-1", DEFAULT)


def test_timestamps_and_sizes_follow_the_settings(broker):
    broker.create(message_timestamp_type=b"LogAppendTime")
    before = int(time.time() * 1000)
    stamp = broker.produce()["LogAppendTimeMs"]
    assert before <= stamp <= time.time() * 1000
    batch = MemoryRecords(broker.fetch()["Records"]).next_batch()
    assert batch.validate_crc()
    assert [(record.timestamp, record.timestamp_type) for record in batch] == [(stamp, 1)]
    assert broker.seek(before)["Timestamp"] == stamp

    limits = {f"message_timestamp_{side}_max_ms": b"3600000" for side in ("before", "after")}
    broker.create(b"u", **limits, max_decompressed_message_bytes=b"100")
    for timestamp, error in (5, 32), (before, 0), (before * 2, 32):
        assert broker.produce(name=b"u", timestamp=timestamp)["ErrorCode"] == error
    assert broker.produce(name=b"u", timestamp=before, value=bytes(200), codec=1)["ErrorCode"] == 87


def test_an_offset_reads_back_as_it_was_committed(one, broker):
    broker.create()
    for offset, epoch in (7, 3), (-1, -1), (2**63 - 1, -1), (-2, 9):
        assert broker.commit(offset, epoch) == 0
        assert broker.committed() == [(offset, epoch, b"m")]
    one.keel("backup", "backup")
    one.nodes[0].process.kill()
    broker = Broker(one.start().brokers)
    assert broker.committed() == [(-2, 9, b"m")]


def test_offsets_are_deleted_unless_a_member_reads_their_topic(broker):
    def delete():
        answer = broker.call(47, 0, GroupId=b"g", Topics=[{"Name": b"t", "Partitions": [{}]}])
        return answer["ErrorCode"] or answer["Topics"][0]["Partitions"][0]["ErrorCode"]

    broker.create()
    assert delete() == 69
    broker.commit(7)
    protocols = [{"Name": b"range", "Metadata": struct.pack(">hih", 0, 1, 1) + b"t"}]
    join = {"SessionTimeoutMs": 60000, "ProtocolType": b"consumer", "Protocols": protocols}
    member = broker.call(11, 5, GroupId=b"g", **join)["MemberId"]
    assert (delete(), broker.committed()) == (86, [(7, -1, b"m")])
    broker.call(13, 1, GroupId=b"g", MemberId=member)
    assert (delete(), broker.committed()) == (0, [])
    (group,) = broker.call(15, 5, Groups=[b"g"], IncludeAuthorizedOperations=True)["Groups"]
    assert (group["GroupState"], group["AuthorizedOperations"]) == (b"Empty", 3400)
    assert broker.call(42, 2, GroupsNames=[b"g"])["Results"][0]["ErrorCode"] == 0
    assert broker.call(16, 5)["Groups"] == []


def test_small_answers(one, broker):
    broker.create()
    broker.produce()
    assert broker.fetch(SessionId=-1, SessionEpoch=-1)["HighWatermark"] == 1
    assert broker.fetch(SessionId=7, SessionEpoch=1)["ErrorCode"] == 70
    unknown = broker.call(1, 13, Topics=[{"TopicId": b"unknown", "Partitions": [{}]}])
    assert unknown["Responses"][0]["Partitions"][0]["ErrorCode"] == 100
    assert [broker.seek(special)["Offset"] for special in (-1, -4, -5)] == [1, 0, -1]
    assert broker.topic(IncludeTopicAuthorizedOperations=True)["TopicAuthorizedOperations"] == 3576
    assert broker.topic(b"__consumer_offsets", AllowAutoTopicCreation=True)["ErrorCode"] == 3

    twice = [{"Name": b"t", "NumPartitions": 1, "ReplicationFactor": 1, "Count": 2}] * 2
    for key, version, results in (19, 7, "Topics"), (37, 3, "Results"), (20, 6, "Responses"):
        assert [t["ErrorCode"] for t in broker.call(key, version, Topics=twice)[results]] == [42]
    assert len(broker.call(3, 13, Topics=[{"Name": b"gone"}, {"Name": b""}] * 2)["Topics"]) == 2
    by_id = [{"TopicId": broker.topic()["TopicId"]}] * 2
    assert [t["ErrorCode"] for t in broker.call(20, 6, Topics=by_id)["Responses"]] == [42]
    placed = {"Name": b"u", "NumPartitions": -1, "ReplicationFactor": -1}
    for brokers, error in ([2], 39), ([1, 1], 39), ([1], 0):
        topics = [{**placed, "Assignments": [{"BrokerIds": brokers}]}]
        assert broker.call(19, 7, Topics=topics)["Topics"][0]["ErrorCode"] == error

    with pytest.raises(ConnectionError):
        broker.call(68, 0)
    wait_for(lambda: "the API with key 68" in one.nodes[0].process.errors, "the reason")


def test_only_a_producer_that_may_have_been_forgotten_starts_anywhere(one, broker):
    broker.create()
    old, other = broker.new_producer(), broker.new_producer()
    assert Broker(one.brokers).produce(old, 1)["ErrorCode"] == 45  # Its first is still on its way.
    assert [broker.produce(old, sequence)["ErrorCode"] for sequence in (0, 1)] == [0, 0]

    broker.call(20, 6, Topics=[{"Name": b"t"}])
    assert broker.produce(old, 2)["ErrorCode"] == 3
    broker.create()
    assert broker.produce(other, 9)["ErrorCode"] == 0
    assert [broker.produce(old, sequence)["ErrorCode"] for sequence in (3, 2, 3)] == [45, 0, 0]


def test_a_follower_knows_what_the_leader_has_acknowledged(sandbox):
    # A follower answers by itself if the leader is slow, so one stale answer proves nothing.
    cluster = KafkaCluster(sandbox, flags=["--election-timeout", "2s"]).start()
    leader = Broker(cluster.broker(cluster.leader()))
    followers = [Broker(cluster.broker(node)) for node in cluster.followers()]
    leader.create()
    for count in range(2, 30):
        assert not leader.call(37, 3, Topics=[{"Name": b"t", "Count": count}])["Results"][0][
            "ErrorCode"
        ]
        asked = time.monotonic()
        seen = len(followers[count % 2].topic()["Partitions"])
        assert seen == count or time.monotonic() - asked >= 0.5

    gone = cluster.followers()[0]
    gone.process.kill()
    wait_for(lambda: followers[1].topic()["Partitions"][0]["OfflineReplicas"] == [gone.id], "it")
    quorum = [{"TopicName": b"__cluster_metadata", "Partitions": [{}]}]
    described = leader.call(55, 1, Topics=quorum)["Topics"][0]["Partitions"][0]
    assert [v["ReplicaId"] for v in described["CurrentVoters"] if v["LastFetchTimestamp"] < 0] == [
        gone.id
    ]


def test_clients_leave_a_leader_that_is_cut_off_and_learn_a_later_epoch(sandbox):
    cluster = KafkaCluster(sandbox)
    with Network(cluster) as network:
        old = cluster.start().leader()
        stranded = Broker(cluster.broker(old))
        wait_for(lambda: len(stranded.call(3, 13)["Brokers"]) == 3, "all three addresses")
        config = {"bootstrap.servers": cluster.broker(old), "request.timeout.ms": 1000}
        producer, errors = rdkafka.Producer({**config, "log_level": 0}), []

        def send():
            producer.produce("t", b"x", on_delivery=lambda error, _: errors.append(error))
            assert producer.flush(PATIENCE_S) == 0

        send()
        for other in cluster.followers():
            network.block(old, other)
            network.block(other, old)
        send()
        assert errors == [None, None]

        def leaderless():
            answer = Broker(cluster.broker(old)).call(3, 13)
            return answer["Topics"][0]["Partitions"][0]["LeaderId"] == -1 and answer

        assert len(wait_for(leaderless, "it to step down")["Brokers"]) == 3

    broker = Broker(cluster.broker(cluster.leader(other_than=old)))
    epoch = broker.topic()["Partitions"][0]["LeaderEpoch"]
    records = MemoryRecords(broker.fetch(epoch)["Records"])
    epochs = [batch.leader_epoch for batch in iter(records.next_batch, None)]
    assert 0 <= epochs[0] < epochs[-1] <= epoch == broker.seek(-1)["LeaderEpoch"]
    assert [broker.fetch(epoch + skew)["ErrorCode"] for skew in (-1, 1)] == [74, 75]


def test_the_leader_epoch_rises_through_a_restore(one, broker):
    broker.create()
    one.keel("backup", "backup")
    before = broker.topic()["Partitions"][0]["LeaderEpoch"]
    node = one.nodes[0]
    node.process.kill()
    node.data = one.directory / "restored"
    one.keel("restore", "backup", "--data", node.data)
    # By more than any number of elections that the lost log could have held.
    assert Broker(one.start().brokers).topic()["Partitions"][0]["LeaderEpoch"] > before + 10**6


def test_metrics_show_topics_and_lag(sandbox):
    cluster = with_consoles(KafkaCluster(sandbox, 1)).start()
    broker = Broker(cluster.brokers)
    broker.create(partitions=2)
    for _ in range(3):
        broker.produce()
    broker.commit(1, group=b'a "b"\n\xff')
    seen = metrics(cluster.nodes[0])
    assert seen['keel_topic_partitions{topic="t"}'] == 2
    assert seen['keel_topic_events{topic="t"}'] == 3
    assert seen['keel_group_lag_events{topic="t",group="a %22b%22%0A%FF"}'] == 2


def test_metrics_name_only_the_topics_that_the_asker_may_use(sandbox):
    cluster = with_consoles(KafkaCluster(sandbox, 1)).secure()
    cluster.keel("certs", cluster.certs, "--client", "shop", "--topics", "shop-*")
    cluster.start()
    for topic in "shop-orders", "payroll":
        cluster.keel("topics", "create", topic)
    token = (cluster.certs / "shop/token").read_text().strip()
    text = fetch(cluster.nodes[0], "/metrics", Authorization=f"Bearer {token}")[1]
    assert "shop-orders" in text
    assert "payroll" not in text


def test_a_member_is_known_by_its_own_instance_alone(broker):
    join = {"GroupId": b"g", "SessionTimeoutMs": 60000, "ProtocolType": b"consumer"}
    member = broker.call(11, 9, **join, GroupInstanceId=b"own", Protocols=[{"Name": b"range"}])
    beat = {"GroupId": b"g", "MemberId": member["MemberId"], "GenerationId": 1}
    instances = b"own", None, b"other"
    errors = [broker.call(12, 4, **beat, GroupInstanceId=each)["ErrorCode"] for each in instances]
    assert errors == [0, 0, 25]


def test_a_static_consumer_that_joined_no_group_commits_in_a_transaction(broker):
    broker.create()
    producer = broker.call(22, 4, TransactionalId=b"x", TransactionTimeoutMs=60000)["ProducerId"]
    terms = {"TransactionalId": b"x", "ProducerId": producer, "GroupId": b"g"}
    broker.call(25, 3, **terms)
    topics = [{"Name": b"t", "Partitions": [{"CommittedOffset": 4, "CommittedLeaderEpoch": -1}]}]
    broker.call(28, 3, **terms, GenerationIdOrMemberEpoch=-1, GroupInstanceId=b"own", Topics=topics)
    broker.call(26, 3, **terms, Committed=True)
    assert broker.committed() == [(4, -1, b"")]


def test_a_topic_is_altered_once_in_a_request(broker):
    broker.create()
    ratio = {"Name": b"min.cleanable.dirty.ratio", "Value": b"1.0"}
    resource = {"ResourceType": 2, "ResourceName": b"t", "Configs": [ratio]}
    for times, errors, value in (2, [42, 42], b"0.5"), (1, [0], b"1.0"):
        for key in 33, 44:
            answers = broker.call(key, 1, Resources=[resource] * times)["Responses"]
            assert [answer["ErrorCode"] for answer in answers] == errors
            assert broker.settings()["min.cleanable.dirty.ratio"][0] == value


def test_only_a_producer_that_knows_the_error_is_told_to_abort(broker):
    broker.create()
    producer = broker.call(22, 4, TransactionalId=b"x", TransactionTimeoutMs=60000)["ProducerId"]
    builder = DefaultRecordBatchBuilder(2, 0, True, producer, 0, 0, 10000)
    builder.append(0, 5, None, b"v", [])
    data = [{"Name": b"t", "PartitionData": [{"Records": bytes(builder.build())}]}]
    for version, error in (10, 48), (11, 120):
        answer = broker.call(0, version, TransactionalId=b"x", Acks=-1, TopicData=data)
        assert answer["Responses"][0]["PartitionResponses"][0]["ErrorCode"] == error
