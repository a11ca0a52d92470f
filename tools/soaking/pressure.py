"""Small nodes, an application that calls throughout, and the means to overwhelm them."""

import contextlib
import http.client
import itertools
import json
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from harness import Sandbox, free_port, wait_for
from harness.console import with_consoles
from harness.disks import SmallDisks
from harness.kafka import KafkaCluster
from harness.waiting import PATIENCE_S
from soaking.load import require

MEMORY_BYTES = 256 << 20
DISK_BYTES = 100 * 10**6
QUICK_S = 2.0  # For a refusal, or a quiet call, on a machine that runs everything at once.
FLOOD_PATIENCE_S = 180
CONNECTIONS = 32
PIPELINED = 32


@dataclass
class Request:
    method: str
    path: str
    body: object = None
    headers: dict[str, str] = field(default_factory=dict)

    def encode(self) -> bytes:
        body = b"" if self.body is None else json.dumps(self.body).encode()
        headers = {"Host": "localhost", "Content-Length": len(body), **self.headers}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} /kar/v1/{self.path} HTTP/1.1\r\n{lines}\r\n".encode() + body


@dataclass
class Reply:
    status: int
    text: str
    seconds: float = 0


class Connection:
    """HTTP/1.1, with several requests sent ahead."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), PATIENCE_S)
        self.input = self.socket.makefile("rb")

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *exception: object) -> None:
        self.input.close()
        self.socket.close()

    def exchange(self, requests: list[Request]) -> list[Reply]:
        with contextlib.suppress(ConnectionError):  # A large body may be refused midway.
            self.socket.sendall(b"".join(request.encode() for request in requests))
        return [self.receive() for _ in requests]

    def receive(self) -> Reply:
        started, first, size = time.monotonic(), self.input.readline(), 0
        if not first:
            raise http.client.RemoteDisconnected("the sidecar hung up")
        while (line := self.input.readline().lower()).strip():
            if line.startswith(b"content-length:"):
                size = int(line.split()[1])
        text = self.input.read(size).decode(errors="replace")
        return Reply(int(first.split()[1]), text, time.monotonic() - started)


class Application:
    """A C host of the type Echo, and a sidecar through which to call."""

    def __init__(self, cluster: KafkaCluster, name: str) -> None:
        self.name = name
        self.port = free_port()
        build = cluster.sandbox.build
        self.host = cluster.client(build / "bench/host", ECHO_APP=name)
        self.sidecar = cluster.client(
            *(build / "keel", "run", "-app", name, "-v", "info", "-runtime_port", self.port),
            name=f"sidecar-{name}",
        )
        self.host.expect("^ready")
        self.sidecar.expect("joined")

    def ask(self, request: Request) -> Reply:
        with Connection(self.port) as connection:
            return connection.exchange([request])[0]

    def flood(self, make: Callable[[int], Request], ahead: int = PIPELINED) -> tuple[int, Reply]:
        """Sends requests until one is refused. Returns how many were accepted, and the refusal."""
        numbers: Iterator[int] = itertools.count()
        refusals: list[Reply] = []
        deadline = time.monotonic() + FLOOD_PATIENCE_S

        def send() -> int:
            accepted = 0
            with Connection(self.port) as connection:
                while not refusals and time.monotonic() < deadline:
                    replies = connection.exchange([make(next(numbers)) for _ in range(ahead)])
                    accepted += sum(reply.status < 300 for reply in replies)
                    refusals.extend(reply for reply in replies if reply.status >= 300)
            return accepted

        with ThreadPoolExecutor(CONNECTIONS) as pool:
            accepted = sum(
                each.result() for each in [pool.submit(send) for _ in range(CONNECTIONS)]
            )
        require(bool(refusals), f"nothing was refused after {accepted:,} requests")
        return accepted, refusals[0]


class QuietCaller:
    """Makes one small call at a time, and keeps every reply."""

    def __init__(self, application: Application, request: Request) -> None:
        self.replies: list[Reply] = []
        self.calling = True
        self.thread = threading.Thread(target=self.call, args=(application, request), daemon=True)
        self.thread.start()

    def call(self, application: Application, request: Request) -> None:
        while self.calling:
            try:
                self.replies.append(application.ask(request))
            except OSError as error:
                self.replies.append(Reply(0, str(error)))
            time.sleep(0.02)

    def take(self) -> list[Reply]:
        """The replies since the last time, once the latest is a success."""
        seen = len(self.replies)
        wait_for(lambda: any(r.status == 200 for r in self.replies[seen:]), "a quiet call")
        taken = self.replies[:]
        del self.replies[: len(taken)]
        return taken


def start_small_nodes(sandbox: Sandbox, disks: SmallDisks, cap: str) -> KafkaCluster:
    """With the default settings, from which they have to find their own limits."""
    capped = sandbox.directory / "capped-keel"
    capped.write_text(f'#!/bin/sh\nexec prlimit --{cap}={MEMORY_BYTES} "{sandbox.keel}" "$@"\n')
    capped.chmod(0o755)
    cluster = KafkaCluster(sandbox)
    with_consoles(cluster)
    for node in cluster.nodes:
        node.program = capped
        node.data = disks.mount(DISK_BYTES) / "data"
    return cluster.start()
