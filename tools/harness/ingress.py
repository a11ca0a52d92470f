"""The nodes' --ingress ports."""

import http.client
import json
import ssl
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from harness.cluster import Cluster, Node
from harness.ports import free_port
from harness.waiting import PATIENCE_S


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self) -> Any:
        return json.loads(self.text)


def with_ingress(cluster: Cluster) -> Cluster:
    """Before start()."""
    for node in cluster.nodes:
        node.ingress = f"127.0.0.1:{free_port()}"
        node.flags += ["--ingress", node.ingress]
    return cluster


def connect(node: Node) -> http.client.HTTPConnection:
    if not node.cluster.certs:
        return http.client.HTTPConnection(node.ingress, timeout=PATIENCE_S)
    context = ssl.create_default_context(cafile=node.cluster.certs / "ca.crt")
    return http.client.HTTPSConnection(node.ingress, context=context, timeout=PATIENCE_S)


def receive(connection: http.client.HTTPConnection) -> Reply:
    with connection.getresponse() as response:
        return Reply(response.status, response.headers, response.read().decode())


def request(
    node: Node, method: str, path: str, body: bytes = b"", headers: Mapping[str, str] | None = None
) -> Reply:
    connection = connect(node)
    try:
        connection.request(method, path, body, dict(headers or {}))
        return receive(connection)
    finally:
        connection.close()


def call(
    node: Node, name: str, arguments: object = (), headers: Mapping[str, str] | None = None
) -> Reply:
    """`name` is APP/TYPE/ID/METHOD."""
    return request(node, "POST", f"/v1/{name}", json.dumps(arguments).encode(), headers)
