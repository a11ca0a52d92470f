"""Every version that the Kafka port offers, against Kafka's own definitions of its messages."""

import json
import re
import socket
import struct
import zipfile
from io import BytesIO

from kafka.record.default_records import DefaultRecordBatchBuilder

from harness.kafka import KafkaCluster, jar_directory

NUMBERS = {"bool": "?", "int8": "b", "int16": "h", "int32": "i", "int64": "q", "uuid": "16s"}


def within(versions, version):
    first, _, last = versions.rstrip("+").partition("-")
    last = 999 if versions.endswith("+") else last or first
    return versions != "none" and int(first) <= version <= int(last)


def definitions():
    found = {}
    with zipfile.ZipFile(next(jar_directory().glob("kafka-clients-*.jar"))) as jar:
        for name in jar.namelist():
            if re.fullmatch(r"common/message/\w+(Request|Response)\.json", name):
                message = json.loads(re.sub(r"(?m)^\s*//.*$", "", jar.read(name).decode()))
                found[message["apiKey"], message["type"]] = message
    return found


class Codec:
    """Sends what it is given and zeros otherwise. Takes nothing that the definition forbids."""

    def __init__(self, message, version):
        self.version = version
        self.flexible = within(message["flexibleVersions"], version)
        self.shared = {f"[]{s['name']}": s for s in message.get("commonStructs", [])}

    def present(self, owner):
        owner = self.shared.get(owner["type"], owner)
        return [
            f for f in owner["fields"] if within(f["versions"], self.version) and "tag" not in f
        ]

    def put(self, field, kind, value):
        if kind in NUMBERS:
            return struct.pack(">" + NUMBERS[kind], value or (b"" if kind == "uuid" else 0))
        if kind.startswith("[]") or kind in ("string", "bytes", "records"):
            null = value is None and within(field.get("nullableVersions", "none"), self.version)
            size = -1 if null else len(value or "")
            assert size < 127
            prefix = struct.pack(">h" if kind == "string" else ">i", size)
            prefix = bytes([size + 1]) if self.flexible else prefix
            if kind.startswith("[]"):
                return prefix + b"".join(self.put(field, kind[2:], each) for each in value or [])
            return prefix + (value or b"")
        fields = (self.put(f, f["type"], value.get(f["name"])) for f in self.present(field))
        return b"".join(fields) + b"\0" * self.flexible

    def take_size(self, source, kind):
        if not self.flexible:
            return self.take(source, {}, "int16" if kind == "string" else "int32")
        size = shift = 0
        while (byte := source.read(1)[0]) >= 128:
            size, shift = size | (byte - 128) << shift, shift + 7
        return (size | byte << shift) - 1

    def take(self, source, field, kind):
        if kind in NUMBERS:
            layout = struct.Struct(">" + NUMBERS[kind])
            return layout.unpack(source.read(layout.size))[0]
        if kind.startswith("[]") or kind in ("string", "bytes", "records"):
            size = self.take_size(source, kind)
            if size < 0:
                assert within(field.get("nullableVersions", "none"), self.version), field["name"]
                return None
            if kind.startswith("[]"):
                return [self.take(source, field, kind[2:]) for _ in range(size)]
            return source.read(size)
        value = {f["name"]: self.take(source, f, f["type"]) for f in self.present(field)}
        assert not self.flexible or source.read(1) == b"\0"
        return value


class Connection:
    def __init__(self, address):
        host, port = address.split(":")
        self.file = socket.create_connection((host, int(port)), timeout=60).makefile("rwb")
        self.messages = definitions()

    def call(self, key, version, **values):
        request, response = self.messages[key, "request"], self.messages[key, "response"]
        codec = Codec(request, version)
        frame = struct.pack(">hhih", key, version, 7, -1) + b"\0" * codec.flexible
        frame += codec.put(request, "struct", values)
        self.file.write(struct.pack(">i", len(frame)) + frame)
        self.file.flush()
        source = BytesIO(self.file.read(struct.unpack(">i", self.file.read(4))[0]))
        header = b"\0\0\0\7" + b"\0" * (codec.flexible and key != 18)
        assert source.read(len(header)) == header
        answer = Codec(response, version).take(source, response, "struct")
        assert source.read() == b""
        return answer


def errors_in(value):
    if isinstance(value, dict):
        return ({value.get("ErrorCode", 0)} - {0}) | errors_in(list(value.values()))
    return set().union(*map(errors_in, value)) if isinstance(value, list) else set()


def one_batch():
    builder = DefaultRecordBatchBuilder(2, 0, False, -1, -1, -1, 1000)
    builder.append(0, 5, None, b"payload", [])
    return bytes(builder.build())


def transaction_request_for(connection, name, own):
    """As request_for(), about a transaction that is open."""
    granted = connection.call(22, 4, **init_request(own))
    topics = [{"Name": b"t", "Partitions": [0], "PartitionIndexes": [0]}]
    producer = {key: granted[key] for key in ("ProducerId", "ProducerEpoch")}
    given = {"TransactionalId": own, **producer, "Topics": topics}
    adding = {f"V3AndBelow{key}": value for key, value in given.items()}
    connection.call(24, 3, **adding)
    offsets = [{"Name": b"t", "Partitions": [{"CommittedOffset": 7}]}]
    group = {**given, "GroupId": own, "GenerationIdOrMemberEpoch": -1, "Topics": offsets}
    return {
        "AddPartitionsToTxn": (adding, "'PartitionErrorCode': 0"),
        "AddOffsetsToTxn": (group, ""),
        "TxnOffsetCommit": (group, "b't'"),
        "EndTxn": ({**given, "Committed": True}, ""),
        "WriteTxnMarkers": ({"Markers": [given]}, "b't'"),
        "DescribeProducers": (given, "'ActiveProducers': []"),
        "DescribeTransactions": ({"TransactionalIds": [own]}, "'Partitions': [0]"),
        "ListTransactions": ({"DurationFilter": -1}, own.decode()),
    }[name]


def init_request(own):
    return {"TransactionalId": own, "TransactionTimeoutMs": 900_000}


def request_for(connection, name, version):
    """The fields of a request that should succeed, and text that its answer must hold."""
    own = f"{name}{version}".encode()
    if re.search("Txn|Transactions|Producers", name):
        return transaction_request_for(connection, name, own)
    protocols = [{"Name": b"range", "Metadata": b"about"}]
    join = {"SessionTimeoutMs": 60000, "ProtocolType": b"consumer", "Protocols": protocols}
    member = {"GroupId": own, "GenerationId": 1}
    if name in ("SyncGroup", "Heartbeat", "LeaveGroup", "DescribeGroups"):
        member["MemberId"] = connection.call(11, 5, GroupId=own, **join)["MemberId"]
    if name in ("DeleteTopics", "CreatePartitions"):
        connection.call(3, 1, Topics=[{"Name": own}])
    partition = {"PartitionMaxBytes": 1000, "CommittedOffset": 77, "CommittedMetadata": b"note"}
    topics = [{"Name": b"t", "Topic": b"t", "Partitions": [partition], "PartitionIndexes": [0]}]
    commit = {"GroupId": own, "GenerationIdOrMemberEpoch": -1, "Topics": topics}
    if name in ("OffsetFetch", "DeleteGroups"):
        connection.call(8, 7, **commit)
    configs = [{"Name": b"retention.ms", "Value": b"987654321"}]
    resources = [{"ResourceType": 2, "ResourceName": b"t", "Configs": configs}]
    new = {"Name": own, "NumPartitions": 2, "ReplicationFactor": 1, "Configs": configs, "Count": 3}
    data = [{"Name": b"t", "PartitionData": [{"Records": one_batch()}]}]
    return {
        "Produce": ({"Acks": -1, "TopicData": data}, "'BaseOffset'"),
        "Fetch": ({"MaxBytes": 1000, "Topics": topics}, "payload"),
        "ListOffsets": ({"Topics": topics}, "'Timestamp': 5, 'Offset': 0"),
        "Metadata": ({"Topics": topics}, "'LeaderId': 1"),
        "OffsetCommit": (commit, "b't'"),
        "OffsetFetch": (commit, "'CommittedOffset': 77"),
        "FindCoordinator": ({"Key": own}, "127.0.0.1"),
        "JoinGroup": ({"GroupId": own, **join}, "about"),
        "Heartbeat": (member, ""),
        "LeaveGroup": ({**member, "Members": [member]}, ""),
        "SyncGroup": ({**member, "Assignments": [{**member, "Assignment": b"yours"}]}, "yours"),
        "DescribeGroups": ({"Groups": [own]}, "CompletingRebalance"),
        "ListGroups": ({}, "JoinGroup5"),
        "SaslHandshake": ({"Mechanism": b"PLAIN"}, "'ErrorCode': 33"),
        "ApiVersions": ({}, "'ApiKey': 60"),
        "CreateTopics": ({"Topics": [new]}, name),
        "DeleteTopics": ({"Topics": [new], "TopicNames": [own]}, name),
        "DeleteRecords": ({"Topics": topics}, "'LowWatermark': 0"),
        "InitProducerId": ({}, "'ProducerEpoch': 0"),
        "DescribeConfigs": ({"Resources": resources}, "604800000"),
        "AlterConfigs": ({"Resources": resources}, "b't'"),
        "SaslAuthenticate": ({}, "'ErrorCode': 34"),
        "CreatePartitions": ({"Topics": [new]}, name),
        "DeleteGroups": ({"GroupsNames": [own]}, name),
        "IncrementalAlterConfigs": ({"Resources": resources}, "b't'"),
        "DescribeCluster": ({"EndpointType": 1}, "'ControllerId': 1"),
    }[name]


def test_each_version_is_as_kafka_defines_it(sandbox):
    cluster = KafkaCluster(sandbox, 1).start()
    cluster.keel("topics", "create", "t")
    connection = Connection(cluster.brokers)
    tried = 0
    for api in connection.call(18, 0)["ApiKeys"]:
        definition = connection.messages[api["ApiKey"], "request"]
        name = definition["name"].removesuffix("Request")
        for version in range(api["MinVersion"], api["MaxVersion"] + 1):
            if not within(definition["validVersions"], version):
                continue  # Kafka has dropped it, with its definition.
            values, text = request_for(connection, name, version)
            answer = connection.call(api["ApiKey"], version, **values)
            assert text in str(answer), (name, version)
            assert name.startswith("Sasl") or not errors_in(answer), (name, version)
            if name == "SaslAuthenticate":
                connection = Connection(cluster.brokers)
            tried += 1
    assert tried > 130
