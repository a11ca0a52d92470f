"""The alert rules that the package ships, as Prometheus's own tool runs them."""

import json
import os
import re
import shutil
from pathlib import Path

import pytest

from harness import ROOT, Cluster
from harness.console import fetch, with_consoles
from subscriber import Subscriber

RULES = ROOT / "tools/packaging/prometheus-alerts.yml"
DAY_S = 86400


def histogram(name, fast, all_of_them):
    counts = {"0.01": fast, "1": all_of_them, "+Inf": all_of_them}
    return {f'{name}_bucket{{le="{bound}"}}': count for bound, count in counts.items()}


# A value is a constant, or Prometheus's "START+STEP" for each minute.
HEALTHY = {
    "up": 1,
    "keel_term": 3,
    "keel_leader": 1,
    "keel_leading": 1,
    "keel_in_doubt": 0,
    "keel_leader_changes_total": 9,
    "keel_cluster_version": 2,
    'keel_replica_version{node="2"}': 2,
    'keel_replica_connected{node="2"}': 1,
    'keel_replica_lag_records{node="2"}': "900000-5000",  # Far behind, but catching up.
    'keel_replica_digest_differs{node="2"}': 0,
    'keel_replica_clock_wrong{node="2"}': 0,
    'keel_certificate_expiry_timestamp_seconds{certificate="node"}': 31 * DAY_S,
    "keel_disk_full": 0,
    "keel_memory_used_bytes": 69,
    "keel_memory_budget_bytes": 100,
    **histogram("keel_sync_seconds", "0+1000", "0+1001"),
    **histogram("keel_commit_seconds", "0+1000", "0+1001"),
    "keel_failed_requests": 0,
    "keel_lost_failures_total": 5,
    "keel_parked_requests": 0,
    "keel_unfinished_requests": 50000,
    'keel_evictions_total{cause="silent"}': 40,
    'keel_group_lag_events{topic="t",group="g"}': "0+10",
    "keel_held_partitions": 0,
    "keel_events_missed_total": 5,
}

# What has to change for each alert to fire, and no other.
TROUBLES = {
    "KeelNodeDown": {"up": 0},
    "KeelNoLeader": {"keel_leader": 0},
    "KeelNodeUnreachable": {'keel_replica_connected{node="2"}': 0},
    "KeelNodeInDoubt": {"keel_in_doubt": 1},
    "KeelNodeBehind": {'keel_replica_lag_records{node="2"}': "0+5000"},
    "KeelLeaderUnstable": {"keel_leader_changes_total": "0+1"},
    "KeelReplicasDiffer": {'keel_replica_digest_differs{node="2"}': 1},
    "KeelClockWrong": {'keel_replica_clock_wrong{node="2"}': 1},
    "KeelUpgradeUnfinished": {"keel_cluster_version": 1},
    "KeelCertificateExpiring": {
        'keel_certificate_expiry_timestamp_seconds{certificate="node"}': 30 * DAY_S
    },
    "KeelDiskFull": {"keel_disk_full": 1},
    "KeelMemoryHigh": {"keel_memory_used_bytes": 71},
    "KeelDiskSlow": histogram("keel_sync_seconds", "0+900", "0+1000"),
    "KeelCommitsSlow": histogram("keel_commit_seconds", "0+900", "0+1000"),
    "KeelRequestsFailed": {"keel_failed_requests": 1},
    "KeelFailuresLost": {"keel_lost_failures_total": "0+1"},
    "KeelRequestsWithoutHost": {"keel_parked_requests": 1},
    "KeelBacklogGrowing": {"keel_unfinished_requests": "0+1000"},
    "KeelHostsDying": {'keel_evictions_total{cause="silent"}': "0+1"},
    "KeelGroupBehind": {'keel_group_lag_events{topic="t",group="g"}': "0+1000"},
    "KeelRetentionExceeded": {"keel_held_partitions": 1},
    "KeelEventsMissed": {"keel_events_missed_total": "0+1"},
}

HARMLESS = [
    {},
    {"keel_memory_budget_bytes": 0},
    {"keel_leading": 0, 'keel_replica_connected{node="2"}': 0},
    {"up": 0, "keel_term": "_"},  # Some other program's target.
]


@pytest.fixture
def promtool():
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    cached = Path(os.environ.get("KEEL_CACHE") or home / "keel") / "prometheus/usr/bin"
    program = shutil.which("promtool") or shutil.which("promtool", path=cached)
    assert program, "tools/install test installs promtool"
    return program


def scenario(changes, alerts):
    def series(name, value):
        metric, _, labels = name.rstrip("}").partition("{")
        values = f"{value}+0" if isinstance(value, int) else value
        return {
            "series": f'{metric}{{job="keel",instance="a",{labels}}}',
            "values": f"{values}x70",
        }

    firing = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": "65m",
        "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1} for alert in alerts],
    }
    return {
        "name": str(changes),
        "interval": "1m",
        "input_series": [series(*each) for each in (HEALTHY | changes).items()],
        "promql_expr_test": [firing],
    }


def test_each_alert_fires_for_its_trouble_alone(sandbox, promtool):
    assert re.findall(r"alert: (\w+)", RULES.read_text()) == list(TROUBLES)
    sandbox.run(promtool, "check", "rules", "--lint-fatal", RULES)
    tests = [scenario(changes, [alert]) for alert, changes in TROUBLES.items()]
    tests += [scenario(changes, []) for changes in HARMLESS]
    suite = sandbox.directory / "alerts.json"  # JSON is YAML.
    suite.write_text(
        json.dumps({"rule_files": [str(RULES)], "evaluation_interval": "5m", "tests": tests})
    )
    sandbox.run(promtool, "test", "rules", suite)


def test_a_node_has_every_metric_and_label_that_the_rules_name(sandbox):
    cluster = with_consoles(Cluster(sandbox, size=1)).secure().start()
    cluster.keel("topics", "create", "t")
    Subscriber(cluster).do("subscribe g t start")
    token = (cluster.certs / "admin/token").read_text().strip()
    text = fetch(cluster.nodes[0], "/metrics", Authorization=f"Bearer {token}")[1]

    def shape(series):
        return series.partition("{")[0], frozenset(re.findall(r'(\w+)="', series))

    served = {shape(line.rsplit(" ", 1)[0]) for line in text.splitlines() if line[0] != "#"}
    assumed = {shape(series) for series in HEALTHY if series != "up"}
    assert assumed <= served
    assert set(re.findall(r"\bkeel_\w+", RULES.read_text())) == {name for name, _ in assumed}
