"""The systems that the suites compare. Each function starts one, and returns its probe."""

from collections.abc import Sequence
from dataclasses import dataclass

from common.probe import Probe
from harness import ROOT, Cluster, Process, Sandbox, free_port
from harness.sandbox import Argument

PROBES = ROOT / "bench/probes"


def direct_http(sandbox: Sandbox) -> Probe:
    port = free_port()
    sandbox.start("node", PROBES / "direct-http.js", "server", port).expect("^listening")
    return Probe(sandbox, "node", PROBES / "direct-http.js", "client", port)


def floor(sandbox: Sandbox, durability: str) -> Probe:
    return Probe(sandbox, sandbox.build / "bench/floor", durability)


def start_host(cluster: Cluster) -> Process:
    host = cluster.client(cluster.sandbox.build / "bench/host")
    host.expect("^ready")
    return host


def start_probe(cluster: Cluster, program: str = "caller") -> Probe:
    return Probe(cluster.sandbox, cluster.sandbox.build / "bench" / program, env=cluster.env)


@dataclass
class ActorRig:
    """Nodes, one host and one caller, each a process with the default settings."""

    cluster: Cluster
    host: Process
    caller: Probe


def actor_rig(
    sandbox: Sandbox, durability: str, nodes: int = 3, flags: Sequence[Argument] = ()
) -> ActorRig:
    cluster = Cluster(sandbox, nodes, ["--durability", durability, *flags]).start()
    return ActorRig(cluster, start_host(cluster), start_probe(cluster))


def actor(sandbox: Sandbox, durability: str, nodes: int = 3) -> Probe:
    return actor_rig(sandbox, durability, nodes).caller


def js_actor(sandbox: Sandbox, durability: str) -> Probe:
    cluster = Cluster(sandbox, 3, ["--durability", durability]).start()
    run: tuple[Argument, ...] = (sandbox.keel, "run", "-app", "bench")
    program = ("node", PROBES / "kar-actor.js")
    cluster.client(*run, "-actors", "Echo", "-app_port", free_port(), *program, "host")
    return Probe(sandbox, *run, *program, "caller", env=cluster.env)
