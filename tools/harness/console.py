"""The nodes' --http ports."""

import http.client
import re
import ssl

from harness.cluster import Cluster, Node
from harness.ports import free_port
from harness.waiting import PATIENCE_S


def with_consoles(cluster: Cluster) -> Cluster:
    """Before start()."""
    for node in cluster.nodes:
        node.http = f"127.0.0.1:{free_port()}"
        node.flags += ["--http", node.http]
    return cluster


def fetch(node: Node, path: str, method: str = "GET", **headers: str) -> tuple[int, str]:
    connection = http.client.HTTPConnection(node.http, timeout=PATIENCE_S)
    if node.cluster.certs:
        context = ssl.create_default_context(cafile=node.cluster.certs / "ca.crt")
        connection = http.client.HTTPSConnection(node.http, context=context, timeout=PATIENCE_S)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def metrics(node: Node) -> dict[str, float]:
    """Also checks that each has its type declared."""
    text = fetch(node, "/metrics")[1]
    typed = set(re.findall(r"^# TYPE (\w+) (?:counter|gauge|histogram)$", text, re.M))
    samples = dict(line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    assert all(re.sub(r"(_bucket|_sum|_count)?(\{.*\})?$", "", name) in typed for name in samples)
    return {name: float(value) for name, value in samples.items()}
