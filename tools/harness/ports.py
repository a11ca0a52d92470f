"""Loopback ports that stay free while a server is down."""

import random
import socket

# Below the range that the kernel gives to outgoing connections, which would take a port while its
# node restarts.
PORTS = range(12000, 32000)

_claims: list[socket.socket] = []


def free_port() -> int:
    """A port that nobody listens on, and that no other harness takes until this process ends."""
    while True:
        port = random.SystemRandom().choice(PORTS)
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0keel-port-{port}")
            with socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > 400:  # Keeps clear of the limit on descriptors; old tests are long over.
            _claims.pop(0).close()
        return port
