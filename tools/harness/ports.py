"""Loopback ports that stay free while a server is down."""

import random
import socket

# Below the range that the kernel gives to outgoing connections, which would take a port while its
# node restarts.
PORTS = range(12000, 32000)

_claims: list[socket.socket] = []


def _claim(port: int) -> bool:
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0keel-port-{port}")
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        claim.close()
        return False
    _claims.append(claim)
    if len(_claims) > 200:  # Keeps clear of the limit on descriptors; old tests are long over.
        _claims.pop(0).close()
    return True


def free_port(count: int = 1) -> int:
    """The first of `count` ports in a row that nobody listens on, and no other harness takes."""
    while True:
        first = random.SystemRandom().choice(PORTS)
        if all(_claim(first + offset) for offset in range(count)):
            return first
