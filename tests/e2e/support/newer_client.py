"""A member from the future, speaking docs/wire-protocol.md by hand."""

import ctypes
import socket
import struct

from harness.waiting import PATIENCE_S

HELLO, REFUSAL, JOIN, VIEW, WELCOME = 1, 2, 65, 96, 97

xxh3 = ctypes.CDLL("libxxhash.so.0").XXH3_64bits
xxh3.restype = ctypes.c_uint64
xxh3.argtypes = [ctypes.c_char_p, ctypes.c_size_t]


def frame(kind, body):
    head = struct.pack("<IH", len(body), kind)
    checks = xxh3(head, len(head)) & 0xFFFF, xxh3(body, len(body)) & 0xFFFFFFFF
    return head + struct.pack("<HI", *checks) + body


def blob(text):
    """Every number here is below 128, and so is its own varint."""
    return bytes([len(text)]) + text


def join_with_version(leader, version):
    """Returns the reason for which the join is refused."""
    host, port = leader.address.split(":")
    with socket.create_connection((host, int(port)), PATIENCE_S) as connection:
        replies = connection.makefile("rb")
        connection.sendall(frame(HELLO, b"KEEL" + struct.pack("<HB", 1, 2) + blob(b"")))
        greeting = b"Flow" + bytes([version, 0]) + blob(b"future") + blob(b"") * 2 + bytes(4)
        while True:
            size, kind = struct.unpack("<IH6x", replies.read(12))
            body = replies.read(size)
            assert kind != WELCOME
            if kind == REFUSAL:
                return body[5:].decode(errors="replace")
            if kind == VIEW:
                term, token = body[9:10], b"newcomer"
                connection.sendall(frame(JOIN, term + token + blob(b"") * 2 + blob(greeting)))
