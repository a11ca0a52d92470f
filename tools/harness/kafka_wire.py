"""Bare requests to a broker, encoded by Kafka's own definitions of its messages."""

import functools
import json
import re
import socket
import struct
import zipfile
from io import BytesIO
from typing import Any

from harness.kafka import jar_directory

NUMBERS = {"bool": "?", "int8": "b", "int16": "h", "int32": "i", "int64": "q", "uuid": "16s"}
NUMBERS["float64"] = "d"

Fields = dict[str, Any]


def within(versions: str, version: int) -> bool:
    first, _, last = versions.rstrip("+").partition("-")
    last = "999" if versions.endswith("+") else last or first
    return versions != "none" and int(first) <= version <= int(last)


@functools.cache
def definitions() -> dict[tuple[int, str], Fields]:
    found = {}
    with zipfile.ZipFile(next(jar_directory().glob("kafka-clients-*.jar"))) as jar:
        for name in jar.namelist():
            if re.fullmatch(r"common/message/\w+(Request|Response)\.json", name):
                message = json.loads(re.sub(r"(?m)^\s*//.*$", "", jar.read(name).decode()))
                found[message["apiKey"], message["type"]] = message
    return found


def put_varint(number: int) -> bytes:
    return (
        bytes([number]) if number < 128 else bytes([number & 127 | 128]) + put_varint(number >> 7)
    )


def take_varint(source: BytesIO) -> int:
    byte = source.read(1)[0]
    return byte if byte < 128 else byte - 128 | take_varint(source) << 7


class Codec:
    """Sends what it is given and zeros otherwise. Takes nothing that the definition forbids."""

    def __init__(self, message: Fields, version: int) -> None:
        self.version = version
        self.flexible = within(message["flexibleVersions"], version)
        self.shared = {f"[]{s['name']}": s for s in message.get("commonStructs", [])}

    def fields(self, owner: Fields) -> list[Fields]:
        owner = self.shared.get(owner["type"], owner)
        return [f for f in owner["fields"] if within(f["versions"], self.version)]

    def present(self, owner: Fields) -> list[Fields]:
        return [f for f in self.fields(owner) if "tag" not in f]

    def put(self, field: Fields, kind: str, value: Any) -> bytes:
        if kind in NUMBERS:
            return struct.pack(">" + NUMBERS[kind], value or (b"" if kind == "uuid" else 0))
        if kind.startswith("[]") or kind in ("string", "bytes", "records"):
            null = value is None and within(field.get("nullableVersions", "none"), self.version)
            size = -1 if null else len(value or "")
            if self.flexible:
                prefix = put_varint(size + 1)
            else:
                prefix = struct.pack(">h" if kind == "string" else ">i", size)
            if kind.startswith("[]"):
                return prefix + b"".join(self.put(field, kind[2:], each) for each in value or [])
            return prefix + (value or b"")
        fields = (self.put(f, f["type"], value.get(f["name"])) for f in self.present(field))
        return b"".join(fields) + b"\0" * self.flexible

    def take_size(self, source: BytesIO, kind: str) -> int:
        if self.flexible:
            return take_varint(source) - 1
        return int(self.take(source, {}, "int16" if kind == "string" else "int32"))

    def take(self, source: BytesIO, field: Fields, kind: str) -> Any:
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
        for _ in range(take_varint(source) if self.flexible else 0):
            assert take_varint(source) in [f.get("tag") for f in self.fields(field)]
            source.read(take_varint(source))
        return value


class Connection:
    def __init__(self, address: str) -> None:
        host, port = address.split(":")
        with socket.create_connection((host, int(port)), timeout=60) as connected:
            self.file = connected.makefile("rwb")
        self.messages = definitions()

    def close(self) -> None:
        self.file.close()

    def send(self, key: int, version: int, **values: Any) -> None:
        request = self.messages[key, "request"]
        codec = Codec(request, version)
        frame = struct.pack(">hhih", key, version, 7, -1) + b"\0" * codec.flexible
        frame += codec.put(request, "struct", values)
        self.file.write(struct.pack(">i", len(frame)) + frame)
        self.file.flush()

    def receive(self, key: int, version: int) -> Fields:
        response = self.messages[key, "response"]
        codec = Codec(response, version)
        if not (size := self.file.read(4)):
            raise ConnectionError("the broker hung up")
        source = BytesIO(self.file.read(struct.unpack(">i", size)[0]))
        header = b"\0\0\0\7" + b"\0" * (codec.flexible and key != 18)
        assert source.read(len(header)) == header
        answer: Fields = codec.take(source, response, "struct")
        assert source.read() == b""
        return answer

    def call(self, key: int, version: int, **values: Any) -> Fields:
        self.send(key, version, **values)
        return self.receive(key, version)
