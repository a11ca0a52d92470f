"""A node's --http port, and its log."""

import json
from base64 import b64encode
from datetime import datetime

import pytest

from harness import Cluster, wait_for
from harness.console import fetch, metrics, with_consoles
from stage import Stage


def test_readiness_follows_the_quorum(sandbox):
    cluster = with_consoles(Cluster(sandbox)).start()
    first, *others = cluster.nodes
    wait_for(lambda: fetch(first, "/readyz") == (200, "ready\n"), "readiness")
    for node in others:
        node.process.kill()
    wait_for(lambda: fetch(first, "/readyz")[0] == 503, "the loss of readiness")
    assert fetch(first, "/healthz")[0] == 200
    others[0].start()
    wait_for(lambda: fetch(first, "/readyz")[0] == 200, "readiness again")


def test_metrics_count_calls_retries_evictions_and_lag(sandbox):
    cluster = with_consoles(Cluster(sandbox)).start()
    leader, lagging = cluster.leader(), cluster.followers()[0]
    lagging.process.kill()
    stage = Stage(cluster)
    doomed = stage.player("doomed", "A")
    pending = stage.player("client").begin("call A/1 work {gate go}")
    stage.expect("start .*")
    # The leader may apply a record a little after the follower that delivers it.
    wait_for(lambda: metrics(leader)["keel_running_requests"] == 1, "the method to count")

    doomed.kill()
    wait_for(lambda: metrics(leader)["keel_parked_requests"] == 1, "the request to be parked")
    stage.open("go")
    stage.player("heir", "A")
    pending.result()
    wait_for(lambda: metrics(leader)["keel_completions_total"] == 1, "the result to count")
    seen = metrics(leader)
    assert seen["keel_calls_total"] == seen["keel_retries_total"] == 1
    assert seen['keel_evictions_total{cause="disconnected"}'] == 1
    assert seen["keel_epoch"] == cluster.status()["epoch"]
    assert seen[f'keel_replica_lag_records{{node="{lagging.id}"}}'] > 0
    assert seen["keel_disk_bytes"] > 0
    for name in ("keel_commit_seconds", "keel_sync_seconds"):
        buckets = [count for key, count in seen.items() if key.startswith(f"{name}_bucket")]
        assert buckets == sorted(buckets) and buckets[-1] == seen[f"{name}_count"] > 0


@pytest.mark.parametrize(
    ("method", "path", "headers", "status"),
    [
        ("POST", "/", {}, 405),
        ("GET", "/nothing", {}, 404),
        ("GET", "/", {"Host": "rebound.example"}, 421),
        ("GET", "/", {"Host": "localhost"}, 200),
    ],
)
def test_it_only_reads_and_only_for_this_machine(sandbox, method, path, headers, status):
    node = with_consoles(Cluster(sandbox, size=1)).start().nodes[0]
    assert fetch(node, path, method, **headers)[0] == status


def test_a_secured_console_wants_tokens(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).secure()
    cluster.keel("certs", cluster.certs, "--client", "scraper")
    node = cluster.start().nodes[0]
    admin, scraper = (
        (cluster.certs / name / "token").read_text().strip() for name in ("admin", "scraper")
    )

    def statuses(authorization):
        return [
            fetch(node, path, Authorization=authorization)[0]
            for path in ("/readyz", "/metrics", "/", "/api/actors")
        ]

    for stranger in ("", "Bearer keel_guessed", "Basic ?"):
        assert statuses(stranger) == [200, 401, 401, 401]
    assert statuses(f"Bearer {scraper}") == [200, 200, 200, 403]
    assert statuses("Basic " + b64encode(f"me:{admin}".encode()).decode()) == [200] * 4


def test_the_log_can_be_json_with_one_event_a_line(sandbox):
    cluster = Cluster(sandbox, size=1, flags=["--log-format", "json"])
    node = cluster.nodes[0]
    node.data = cluster.directory / 'two\n"lines"'
    cluster.start()
    assert node.process.stop() == 0
    events = [json.loads(line) for line in node.process.errors.splitlines()]
    assert any(r'two\x0a"lines"' in event["message"] for event in events)
    assert all(datetime.strptime(event["time"], "%Y-%m-%dT%H:%M:%S.%fZ") for event in events)
