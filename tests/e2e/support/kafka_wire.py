"""Bare requests to a broker, encoded by Kafka's own definitions of its messages."""

import functools
import json
import re
import socket
import struct
import zipfile
from io import BytesIO

from harness.kafka import jar_directory

NUMBERS = {"bool": "?", "int8": "b", "int16": "h", "int32": "i", "int64": "q", "uuid": "16s"}
NUMBERS["float64"] = "d"


def within(versions, version):
    first, _, last = versions.rstrip("+").partition("-")
    last = 999 if versions.endswith("+") else last or first
    return versions != "none" and int(first) <= version <= int(last)


@functools.cache
def definitions():
    found = {}
    with zipfile.ZipFile(next(jar_directory().glob("kafka-clients-*.jar"))) as jar:
        for name in jar.namelist():
            if re.fullmatch(r"common/message/\w+(Request|Response)\.json", name):
                message = json.loads(re.sub(r"(?m)^\s*//.*$", "", jar.read(name).decode()))
                found[message["apiKey"], message["type"]] = message
    return found


class Codec:
    """Sends what it is given and zeros otherwise. Takes nothing that the definition forbids."""

    def __init__(self, message, version):
        self.version = version
        self.flexible = within(message["flexibleVersions"], version)
        self.shared = {f"[]{s['name']}": s for s in message.get("commonStructs", [])}

    def present(self, owner):
        owner = self.shared.get(owner["type"], owner)
        return [
            f for f in owner["fields"] if within(f["versions"], self.version) and "tag" not in f
        ]

    def put(self, field, kind, value):
        if kind in NUMBERS:
            return struct.pack(">" + NUMBERS[kind], value or (b"" if kind == "uuid" else 0))
        if kind.startswith("[]") or kind in ("string", "bytes", "records"):
            null = value is None and within(field.get("nullableVersions", "none"), self.version)
            size = -1 if null else len(value or "")
            assert size < 127
            prefix = struct.pack(">h" if kind == "string" else ">i", size)
            prefix = bytes([size + 1]) if self.flexible else prefix
            if kind.startswith("[]"):
                return prefix + b"".join(self.put(field, kind[2:], each) for each in value or [])
            return prefix + (value or b"")
        fields = (self.put(f, f["type"], value.get(f["name"])) for f in self.present(field))
        return b"".join(fields) + b"\0" * self.flexible

    def take_size(self, source, kind):
        if not self.flexible:
            return self.take(source, {}, "int16" if kind == "string" else "int32")
        size = shift = 0
        while (byte := source.read(1)[0]) >= 128:
            size, shift = size | (byte - 128) << shift, shift + 7
        return (size | byte << shift) - 1

    def take(self, source, field, kind):
        if kind in NUMBERS:
            layout = struct.Struct(">" + NUMBERS[kind])
            return layout.unpack(source.read(layout.size))[0]
        if kind.startswith("[]") or kind in ("string", "bytes", "records"):
            size = self.take_size(source, kind)
            if size < 0:
                assert within(field.get("nullableVersions", "none"), self.version), field["name"]
                return None
            if kind.startswith("[]"):
                return [self.take(source, field, kind[2:]) for _ in range(size)]
            return source.read(size)
        value = {f["name"]: self.take(source, f, f["type"]) for f in self.present(field)}
        assert not self.flexible or source.read(1) == b"\0"
        return value


class Connection:
    def __init__(self, address):
        host, port = address.split(":")
        self.file = socket.create_connection((host, int(port)), timeout=60).makefile("rwb")
        self.messages = definitions()

    def call(self, key, version, **values):
        request, response = self.messages[key, "request"], self.messages[key, "response"]
        codec = Codec(request, version)
        frame = struct.pack(">hhih", key, version, 7, -1) + b"\0" * codec.flexible
        frame += codec.put(request, "struct", values)
        self.file.write(struct.pack(">i", len(frame)) + frame)
        self.file.flush()
        if not (size := self.file.read(4)):
            raise ConnectionError("the broker hung up")
        source = BytesIO(self.file.read(struct.unpack(">i", size)[0]))
        header = b"\0\0\0\7" + b"\0" * (codec.flexible and key != 18)
        assert source.read(len(header)) == header
        answer = Codec(response, version).take(source, response, "struct")
        assert source.read() == b""
        return answer
