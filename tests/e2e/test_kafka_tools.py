"""Kafka's administrative tools. Each works, or says that the feature is missing."""

import json
import re
from pathlib import Path

from harness.kafka import KafkaCluster, java_tool

GROUPS = "consumer.group.ConsumerGroupCommand"
REASSIGN = "reassign.ReassignPartitionsCommand"

# The tool, its arguments, and a pattern for what it prints.
WORKING = [
    (
        "ConfigCommand",
        "--alter --topic t --add-config cleanup.policy=[compact,delete]",
        "Completed",
    ),
    ("ConfigCommand", "--describe --topic t", "cleanup.policy=compact,delete"),
    ("ConfigCommand", "--describe --entity-type brokers --entity-name 1 --all", "num.partitions=1"),
    ("ConfigCommand", "--describe --entity-type clients", r"\A\s*\Z"),
    ("ConfigCommand", "--describe --entity-type users", r"\A\s*\Z"),
    ("ConfigCommand", "--describe --entity-type groups", ""),
    ("ClientMetricsCommand", "--list", r"\A\s*\Z"),
    ("LogDirsCommand", "--describe", r'"partition":"t-0","size":[1-9]'),
    ("GetOffsetShell", "--topic t --time earliest-local", "t:0:0"),
    ("GetOffsetShell", "--topic t --time latest", "t:0:2"),
    ("MetadataQuorumCommand", "describe --status", r"LeaderId:\s+[123]"),
    ("MetadataQuorumCommand", "describe --replication", "Leader"),
    ("LeaderElectionCommand", "--election-type preferred --topic t --partition 0", "Valid replica"),
    ("LeaderElectionCommand", "--election-type unclean --all-topic-partitions", ""),
    (REASSIGN, "--list", "No partition reassignments"),
    ("FeatureCommand", "describe", ""),
    ("ClusterTool", "cluster-id", "keel-"),
    ("ClusterTool", "list-endpoints --include-fenced-brokers", "unfenced"),
    ("BrokerApiVersionsCommand", "", r"DescribeLogDirs\(35\): 0 to 4"),
    (GROUPS, "--group g --topic t --reset-offsets --to-offset 1 --execute", r"g\s+t\s+0\s+1"),
    (GROUPS, "--describe --group g", r"g\s+t\s+0\s+1\s+2\s+1"),
    ("GroupsCommand", "--list", r"g\s+Classic"),
    (GROUPS, "--group g --topic t --delete-offsets", "Successful"),
]
REFUSED = [
    ("AclCommand", "--list", "No Authorizer"),
    ("ConfigCommand", "--alter --client c --add-config producer_byte_rate=1", "no client quotas"),
    ("DelegationTokenCommand", "--describe --command-config empty", "not enabled"),
    (REASSIGN, "--execute --reassignment-json-file moves.json", "every voter holds"),
    ("FeatureCommand", "upgrade --feature group.version=1", "no feature levels"),
]


def test_the_administrative_tools(sandbox):
    cluster = KafkaCluster(sandbox).start()
    cluster.keel("topics", "create", "t")
    cluster.keel("produce", "t", stdin="one\ntwo\n")
    moves = {"version": 1, "partitions": [{"topic": "t", "partition": 0, "replicas": [1]}]}
    (sandbox.directory / "moves.json").write_text(json.dumps(moves))
    (sandbox.directory / "empty").touch()

    def line(tool, arguments, _):
        bootstrap = f"--bootstrap-server {cluster.broker(cluster.nodes[0])}"
        words = [arguments, bootstrap] if tool == "ClusterTool" else [bootstrap, arguments]
        return " ".join([tool, *words]).strip() + "\n"

    script = "".join(line(*command) for command in WORKING + REFUSED)
    runner = java_tool(str(Path(__file__).parent / "support/KafkaTools.java"))
    printed = sandbox.run(*runner, stdin=script, timeout_s=200).stdout
    results = re.findall(r"(?s)(.*?)=== exit (\d+)\n", re.sub(r"(?m)^SLF4J.*\n", "", printed))
    wrong = [
        (command, output[:300])
        for command, (output, status) in zip(WORKING + REFUSED, results, strict=True)
        if not re.search(command[2], output)
        or (command in WORKING and (status != "0" or "Exception" in output))
    ]
    assert not wrong, "\n".join(map(str, wrong))
