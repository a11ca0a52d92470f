"""Partitions between real nodes, by way of loopback proxies."""

import contextlib
import itertools
import socket
import threading

from harness.cluster import Cluster, Node
from harness.ports import free_port


class Proxy:
    """Forwards connections to `target`. Each way holds its bytes back while its gate is clear."""

    def __init__(self, target: str, there: threading.Event, back: threading.Event) -> None:
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        self._listener = socket.create_server(("127.0.0.1", port))
        self._target = ("127.0.0.1", int(target.rpartition(":")[2]))
        self._gates = there, back
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                caller, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(caller,), daemon=True).start()

    def _serve(self, caller: socket.socket) -> None:
        there, back = self._gates
        with caller, contextlib.suppress(OSError), socket.create_connection(self._target) as callee:
            replies = threading.Thread(target=_pump, args=(callee, caller, back), daemon=True)
            replies.start()
            _pump(caller, callee, there)
            replies.join()


def _pump(source: socket.socket, sink: socket.socket, gate: threading.Event) -> None:
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            gate.wait()
            sink.sendall(data)
    gate.wait()
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)


class Network:
    """Puts a proxy between each two nodes of a cluster that has not started."""

    def __init__(self, cluster: Cluster) -> None:
        pairs = list(itertools.permutations(cluster.nodes, 2))
        self._gates = {pair: threading.Event() for pair in pairs}
        self._proxies = {
            (a, b): Proxy(b.address, self._gates[a, b], self._gates[b, a]) for a, b in pairs
        }
        for a in cluster.nodes:
            a.peers = ",".join(
                f"{b.id}={a.address if a is b else self._proxies[a, b].address}"
                for b in cluster.nodes
            )
        self.heal()

    def __enter__(self) -> "Network":
        return self

    def __exit__(self, *exception: object) -> None:
        self.heal()
        for proxy in self._proxies.values():
            proxy.close()

    def block(self, sender: Node, receiver: Node) -> None:
        self._gates[sender, receiver].clear()

    def heal(self) -> None:
        for gate in self._gates.values():
            gate.set()
