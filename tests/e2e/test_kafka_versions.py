"""Every version that the Kafka port offers, against Kafka's own definitions of its messages."""

import re

from kafka.record.default_records import DefaultRecordBatchBuilder

from harness.kafka import KafkaCluster
from harness.kafka_wire import Connection, within

# What Keel lacks or has no need of, with the error that a Kafka without it gives.
REFUSALS = {
    "Sasl": {33, 34},
    "Acls": {54},
    "DelegationToken": {61},
    "ElectLeaders": {84},
    "AlterPartitionReassignments": {39},
    "AlterReplicaLogDirs": {57},
    "AlterClientQuotas|UnregisterBroker": {42},
    "DescribeUserScram": {91},
    "AlterUserScram": {33},
    "UpdateFeatures": {95},
}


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


def tool_requests():
    """As request_for(), by name, for the APIs that need nothing to be prepared."""
    topics = [{"Name": b"t", "Topic": b"t", "Partitions": [0]}]
    moving = [{"Name": b"t", "Partitions": [{"Replicas": [2]}]}]
    ending = [{"Topic": b"t", "Partitions": [{"CurrentLeaderEpoch": -1}]}]
    quorum = [{"TopicName": b"__cluster_metadata", "Partitions": [{}]}]
    quota = {"Entity": [{"EntityType": b"user"}], "Ops": [{"Key": b"k", "Value": 1.5}]}
    user = [{"Name": b"ada", "PrincipalName": b"ada", "Feature": b"f"}]
    return {
        "OffsetForLeaderEpoch": ({"Topics": ending}, "'LeaderEpoch': 0"),
        "DescribeAcls": ({}, "No Authorizer"),
        "CreateAcls": ({"Creations": [{}]}, "No Authorizer"),
        "DeleteAcls": ({"Filters": [{}]}, "No Authorizer"),
        "AlterReplicaLogDirs": ({"Dirs": [{"Path": b"/other", "Topics": topics}]}, "b't'"),
        "DescribeLogDirs": ({"Topics": topics}, "'PartitionSize'"),
        "CreateDelegationToken": ({"Renewers": user}, ""),
        "RenewDelegationToken": ({}, ""),
        "ExpireDelegationToken": ({}, ""),
        "DescribeDelegationToken": ({"Owners": user}, ""),
        "ElectLeaders": ({"TopicPartitions": topics}, "b't'"),
        "AlterPartitionReassignments": ({"Topics": moving}, "every voter"),
        "ListPartitionReassignments": ({}, "'Topics': []"),
        "DescribeClientQuotas": ({"Components": [{"EntityType": b"user"}]}, "'Entries': []"),
        "AlterClientQuotas": ({"Entries": [quota]}, "b'user'"),
        "DescribeUserScramCredentials": ({"Users": user}, "ada"),
        "AlterUserScramCredentials": ({"Deletions": user, "Upsertions": user}, "ada"),
        "DescribeQuorum": ({"Topics": quorum}, "'LeaderId': 1"),
        "UpdateFeatures": ({"FeatureUpdates": user}, "feature levels"),
        "UnregisterBroker": ({}, "keel cluster remove"),
        "ListConfigResources": ({"ResourceTypes": [2]}, "'ConfigResources'"),
    }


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
    known = connection.call(3, 12, Topics=[{"Name": b"t"}])["Topics"][0]
    partition = {"PartitionMaxBytes": 1000, "CommittedOffset": 77, "CommittedMetadata": b"note"}
    partition["CurrentLeaderEpoch"] = known["Partitions"][0]["LeaderEpoch"]
    topics = [{**known, "Topic": b"t", "Partitions": [partition], "PartitionIndexes": [0]}]
    commit = {"GroupId": own, "GenerationIdOrMemberEpoch": -1, "Topics": topics}
    if name in ("OffsetFetch", "DeleteGroups", "OffsetDelete"):
        connection.call(8, 7, **commit)
    configs = [{"Name": b"retention.ms", "Value": b"987654321"}]
    resources = [{"ResourceType": 2, "ResourceName": b"t", "Configs": configs}]
    new = {"Name": own, "NumPartitions": 2, "ReplicationFactor": 1, "Configs": configs, "Count": 3}
    data = [{"Name": b"t", "PartitionData": [{"Records": one_batch()}]}]
    return {
        **tool_requests(),
        "OffsetDelete": (commit, "b't'"),
        "Produce": ({"Acks": -1, "TopicData": data}, "'BaseOffset'"),
        "Fetch": ({"MaxBytes": 1000, "Topics": topics}, "payload"),
        "ListOffsets": ({"Topics": topics}, "'Timestamp': 5, 'Offset': 0"),
        "Metadata": ({"Topics": topics}, "'LeaderId': 1"),
        "OffsetCommit": (commit, "b't'"),
        "OffsetFetch": ({**commit, "Groups": [commit]}, "'CommittedOffset': 77"),
        "FindCoordinator": ({"Key": own, "CoordinatorKeys": [own]}, "127.0.0.1"),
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
            allowed = next((v for k, v in REFUSALS.items() if re.search(k, name)), set())
            assert errors_in(answer) <= allowed, (name, version)
            assert bool(errors_in(answer)) == bool(allowed), (name, version)
            if name == "SaslAuthenticate":
                connection = Connection(cluster.brokers)
            tried += 1
    assert tried > 220
