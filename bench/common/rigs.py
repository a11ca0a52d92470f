"""The systems that the suites compare. Each function starts one, and returns its probe."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

from common.probe import Probe
from harness import ROOT, Cluster, Process, Sandbox, free_port, wait_for
from harness.ingress import with_ingress
from harness.node_sdk import node_environment
from harness.python import python_environment
from harness.sandbox import Argument

PROBES = ROOT / "bench/probes"
LINK_DELAY_US = 250  # Each way, as between two racks.


def _address() -> str:
    return f"127.0.0.1:{free_port()}"


def _behind_relay(sandbox: Sandbox, targets: list[str]) -> list[str]:
    """Addresses that lead to the targets, with a network's delay."""
    fronts = [_address() for _ in targets]
    routes = [address for route in zip(fronts, targets, strict=True) for address in route]
    sandbox.start(sandbox.build / "bench/relay", LINK_DELAY_US, *routes).expect("^listening")
    return fronts


def _delay_links(cluster: Cluster) -> None:
    """Before start()."""
    fronts = _behind_relay(cluster.sandbox, [node.address for node in cluster.nodes])
    for node, front in zip(cluster.nodes, fronts, strict=True):
        node.flags += ["--listen", node.address]
        node.address = front


def direct_http(sandbox: Sandbox, delayed: bool = False) -> Probe:
    program, address = PROBES / "direct-http.js", _address()
    sandbox.start("node", program, "server", address).expect("^listening")
    if delayed:
        (address,) = _behind_relay(sandbox, [address])
    return Probe(sandbox, "node", program, "client", address)


def direct_http_c(sandbox: Sandbox, io: str) -> Probe:
    program, address, env = sandbox.build / "bench/direct-http", _address(), {"KEEL_IO": io}
    sandbox.start(program, "server", address, env=env).expect("^listening")
    return Probe(sandbox, program, "client", address, env=env)


def floor(sandbox: Sandbox, durability: str) -> Probe:
    return Probe(sandbox, sandbox.build / "bench/floor", durability)


def start_host(cluster: Cluster, **env: str) -> Process:
    host = cluster.client(cluster.sandbox.build / "bench/host", **env)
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


def actor_without_polling(sandbox: Sandbox, durability: str) -> Probe:
    return actor_rig(sandbox, durability, flags=["--busy-poll", 0]).caller


def js_actor(sandbox: Sandbox, durability: str) -> Probe:
    cluster = Cluster(sandbox, 3, ["--durability", durability]).start()
    run: tuple[Argument, ...] = (sandbox.keel, "run", "-app", "bench")
    program = ("node", PROBES / "kar-actor.js")
    cluster.client(*run, "-actors", "Echo", "-app_port", free_port(), *program, "host")
    return Probe(sandbox, *run, *program, "caller", env=cluster.env)


def node_actor(sandbox: Sandbox, durability: str, delayed: bool = False) -> Probe:
    cluster = Cluster(sandbox, 3, ["--durability", durability])
    if delayed:
        _delay_links(cluster)
    cluster.start()
    program, env = PROBES / "node-actor.js", node_environment(sandbox) | cluster.env
    sandbox.start("node", program, "host", env=env).expect("^ready")
    return Probe(sandbox, "node", program, "caller", env=env)


def _python_probe(name: str) -> tuple[Argument, ...]:
    """On the interpreter that tools/install has given aiohttp."""
    return f"{os.environ['PYTHON_BIN']}/python", PROBES / name


def direct_http_python(sandbox: Sandbox) -> Probe:
    program, address = _python_probe("direct_http.py"), _address()
    sandbox.start(*program, "server", address).expect("^listening")
    return Probe(sandbox, *program, "client", address)


def python_actor(sandbox: Sandbox, durability: str) -> Probe:
    cluster = Cluster(sandbox, 3, ["--durability", durability]).start()
    program, env = _python_probe("python_actor.py"), python_environment(sandbox.build) | cluster.env
    sandbox.start(*program, "host", env=env).expect("^ready")
    return Probe(sandbox, *program, "caller", env=env)


def ingress(sandbox: Sandbox, durability: str) -> Probe:
    """The client asks whichever node is the first, as one that knows nothing of leaders would."""
    cluster = with_ingress(Cluster(sandbox, 3, ["--durability", durability])).start()
    env = node_environment(sandbox) | cluster.env
    sandbox.start("node", PROBES / "node-actor.js", "host", env=env).expect("^ready")
    return Probe(sandbox, "node", PROBES / "direct-http.js", "ingress", cluster.nodes[0].ingress)


def _caller_on(cluster: Cluster) -> Probe:
    start_host(cluster.start())
    return start_probe(cluster)


def actor_tls(sandbox: Sandbox, durability: str) -> Probe:
    return _caller_on(Cluster(sandbox, flags=["--durability", durability]).secure())


def actor_delayed(sandbox: Sandbox, durability: str) -> Probe:
    cluster = Cluster(sandbox, flags=["--durability", durability])
    _delay_links(cluster)
    return _caller_on(cluster)


def embedded(sandbox: Sandbox, durability: str) -> Probe:
    """Four hops: the caller's process is the leader, and the host's is the eager follower."""
    cluster = Cluster(sandbox, flags=["--durability", durability])
    first, second, third = cluster.nodes
    rest = [durability, *(node.address for node in cluster.nodes)]
    third.start()
    cluster.client(sandbox.build / "bench/host", second.id, second.data, *rest)
    caller = Probe(sandbox, sandbox.build / "bench/caller", first.id, first.data, *rest)

    cluster.keel("cluster", "transfer", first.id)
    third.process.kill()
    wait_for(lambda: cluster.status()["delivering"] == second.id, "the host's node to be eager")
    third.start()
    cluster.await_whole()
    return caller
