"""The same durable counter on Restate and on Keel, each with one node that syncs its log.

Latency is that of one counter with nothing else in flight. The rate is over 1,000 counters, at the
number of calls in flight that a short trial finds best. The ratios are to Restate's better row.
"""

import ctypes
import fcntl
import json
import os
import socket
import statistics
import struct
import urllib.request
from argparse import Namespace
from functools import partial
from pathlib import Path

from common.interleave import in_turns, latency_rows
from common.probe import Probe
from common.rigs import PROBES
from common.rows import Rows, add_ratio, progress
from harness import Cluster, Sandbox, free_port
from harness.ingress import with_ingress
from harness.node_sdk import node_environment
from harness.waiting import wait_for
from suites.latency import Rig
from suites.throughput import SDK_IN_FLIGHT, best_in_flight

PROGRAM = PROBES / "peer-counter.js"
HTTP_IN_FLIGHT = (16, 64, 256, 1000)

# By default its three ports are on every interface, it looks for an address to advertise, and it
# sends usage reports.
RESTATE_CONFIG = """\
disable-telemetry = true
listen-mode = "tcp"
bind-ip = "127.0.0.1"
advertised-host = "127.0.0.1"
bind-address = "{fabric}"
advertised-address = "http://{fabric}/"
default-num-partitions = {partitions}
log-filter = "warn"

[admin]
bind-address = "{admin}"
advertised-address = "http://{admin}/"

[ingress]
bind-address = "{ingress}"
advertised-address = "http://{ingress}/"

[log-server]
rocksdb-disable-wal-fsync = false
"""


def leave_the_network() -> None:
    """Moves this process and its later children to a network namespace that has only loopback.

    Restate asks GitHub for its latest release even with its telemetry off.
    """
    clone_newuser, clone_newnet, siocsifflags, iff_up = 0x10000000, 0x40000000, 0x8914, 1
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(clone_newuser | clone_newnet):
        cause = os.strerror(ctypes.get_errno())
        raise RuntimeError(f"this suite needs user and network namespaces: {cause}")
    Path("/proc/self/setgroups").write_text("deny")
    Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
    Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket() as any_socket:
        fcntl.ioctl(any_socket, siocsifflags, struct.pack("16sH22x", b"lo", iff_up))


def keel_cluster(sandbox: Sandbox) -> tuple[Cluster, dict[str, str]]:
    cluster = with_ingress(Cluster(sandbox, 1, ["--durability", "sync"])).start()
    env = node_environment(sandbox) | cluster.env
    sandbox.start("node", PROGRAM, "keel-host", env=env).expect("^ready")
    return cluster, env


def keel(sandbox: Sandbox) -> Probe:
    return Probe(sandbox, "node", PROGRAM, "keel-caller", env=keel_cluster(sandbox)[1])


def ingress_caller(cluster: Cluster) -> Probe:
    url = f"http://{cluster.nodes[0].ingress}/v1/default/Counter/ID/increment"
    return Probe(cluster.sandbox, "node", PROGRAM, "http-caller", url)


def keel_ingress(sandbox: Sandbox) -> Probe:
    return ingress_caller(keel_cluster(sandbox)[0])


def accepted(url: str, body: object = None) -> bool:
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(
        url, data, {"Content-Type": "application/json"} if data else {}
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10):
            return True
    except OSError:
        return False


def restate(sandbox: Sandbox, partitions: int) -> Probe:
    modules = Path(os.environ["KEEL_CACHE"], "peers/node_modules")
    server = next(modules.glob("@restatedev/restate-server-*/bin/restate-server"), None)
    if not server:
        raise RuntimeError("Restate is missing; run `tools/install peers`")
    # Such a variable would override the file.
    sandbox.environment = {k: v for k, v in sandbox.environment.items() if k[:8] != "RESTATE_"}
    addresses = {name: f"127.0.0.1:{free_port()}" for name in ("fabric", "admin", "ingress")}
    home = sandbox.directory / f"restate-{partitions}"
    config = home.with_suffix(".toml")
    config.write_text(RESTATE_CONFIG.format(partitions=partitions, **addresses))
    sandbox.start(server, "--config-file", config, "--base-dir", home)

    port, env = free_port(), {"NODE_PATH": str(modules), "RESTATE_LOGGING": "WARN"}
    sandbox.start("node", PROGRAM, "restate-host", port, env=env).expect("^ready")
    admin, ingress = (f"http://{addresses[name]}" for name in ("admin", "ingress"))
    deployment = {"uri": f"http://127.0.0.1:{port}"}
    wait_for(lambda: accepted(f"{admin}/deployments", deployment), "Restate to take the counter")
    wait_for(lambda: accepted(f"{ingress}/Counter/first/increment", {}), "Restate to serve")
    return Probe(sandbox, "node", PROGRAM, "http-caller", f"{ingress}/Counter/ID/increment")


SYSTEMS: dict[str, tuple[Rig, tuple[int, ...]]] = {
    "restate": (partial(restate, partitions=24), HTTP_IN_FLIGHT),
    "restate-one-partition": (partial(restate, partitions=1), HTTP_IN_FLIGHT),
    "keel": (keel, SDK_IN_FLIGHT),
    "keel-ingress": (keel_ingress, HTTP_IN_FLIGHT),
}


def measure(sandbox: Sandbox, options: Namespace) -> Rows:
    calls, trial_s, round_s, rounds = (210, 0.2, 0.6, 3) if options.quick else (3500, 2.0, 3.0, 7)
    leave_the_network()
    probes = {}
    for name, (rig, _) in SYSTEMS.items():
        progress(f"warming {name} up")
        probes[name] = rig(sandbox)
        probes[name].warm_up(10_000, most_s=1 if options.quick else 60)
    rows = latency_rows(probes, calls, rounds)

    measures = {}
    for name, (_, choices) in SYSTEMS.items():
        progress(f"finding the best concurrency for {name}")
        rows[name]["in_flight"] = in_flight = best_in_flight(probes[name], choices, trial_s)
        measures[name] = partial(probes[name].rate_per_s, in_flight, round_s)
    for name, rates in in_turns(measures, rounds).items():
        rows[name]["per_s"] = round(statistics.median(rates))

    peers = [name for name in rows if name.startswith("restate")]
    quickest = min(peers, key=lambda name: rows[name]["p50_us"])
    busiest = max(peers, key=lambda name: rows[name]["per_s"])
    for name in rows:
        add_ratio(rows, "latency_vs_restate", "p50_us", name, quickest)
        add_ratio(rows, "rate_vs_restate", "per_s", name, busiest)
    return rows
