"""A real redis-server, and a proxy that can lose what passes through it. Both on loopback."""

import contextlib
import os
import socket
import threading
from pathlib import Path

from harness import free_port, wait_for

# One that has WAITAOF, from tools/install.
RECENT = Path(os.environ.get("KEEL_CACHE", Path.home() / ".cache/keel")) / "redis/bin/redis-server"


class RedisError(Exception):
    pass


class Redis:
    """Keeps every write, unless the flags say otherwise."""

    def __init__(self, sandbox, *flags, password=None, program="redis-server"):
        self.sandbox = sandbox
        self.program = program
        self.port = free_port()
        self.directory = sandbox.directory / f"redis-{self.port}"
        self.directory.mkdir()
        self.password = password
        self.flags = [*flags, *(["--requirepass", password] if password else [])]

    @property
    def env(self):
        return {"KEEL_STORE": "redis", "REDIS_HOST": "127.0.0.1", "REDIS_PORT": str(self.port)}

    def start(self):
        self.process = self.sandbox.start(
            *(self.program, "--bind", "127.0.0.1", "--port", self.port, "--dir", self.directory),
            *("--save", "", "--appendonly", "yes", "--appendfsync", "always"),
            *("--repl-diskless-sync-delay", 0, *self.flags),
            name="redis",
        )
        self.process.expect("Ready to accept connections")
        return self

    def __call__(self, *words):
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            stream = connection.makefile("rwb")
            for command in [*([("AUTH", self.password)] if self.password else []), words]:
                parts = [
                    word if isinstance(word, bytes) else str(word).encode() for word in command
                ]
                stream.write(b"*%d\r\n" % len(parts))
                stream.writelines(b"$%d\r\n%s\r\n" % (len(part), part) for part in parts)
                stream.flush()
                reply = _read_reply(stream)
            return reply


def _read_reply(stream):
    line = stream.readline()
    kind, text = line[:1], line[1:-2].decode()
    if kind == b"-":
        raise RedisError(text)
    if kind == b"+":
        return text
    number = int(text)
    if kind == b":":
        return number
    if number < 0:
        return None
    if kind == b"$":
        return stream.read(number + 2)[:-2].decode(errors="replace")
    return [_read_reply(stream) for _ in range(number)]


class Pipe:
    """One connection through the proxy. Each direction can be held back."""

    def __init__(self, client, port):
        self.client = client
        self.server = socket.create_connection(("127.0.0.1", port))
        self.lock = threading.Lock()
        self.held = {self.client: None, self.server: None}  # By destination; None: not holding.

    def start(self):
        for ends in ((self.client, self.server), (self.server, self.client)):
            threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, destination):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                with self.lock:
                    if self.held[destination] is None:
                        destination.sendall(data)
                    else:
                        self.held[destination] += data
        if all(held is None for held in self.held.values()):
            self.cut()

    def hold(self, destination):
        self.held[destination] = b""

    def await_held(self, destination, text):
        wait_for(lambda: text in self.held[destination], f"{text} to hold back")

    def release(self, destination):
        with self.lock:
            destination.sendall(self.held[destination])
            self.held[destination] = None

    def cut(self, *ends):
        for end in ends or (self.client, self.server):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)


class Proxy:
    def __init__(self, port):
        self.target = port
        self.pipes = []
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.env = {"REDIS_PORT": str(self.listener.getsockname()[1])}
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self.listener.accept()[0]
                try:
                    self.pipes.append(Pipe(client, self.target))
                except ConnectionError:
                    client.close()
                    continue
                self.pipes[-1].start()  # It is listed before any reply can pass through it.

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        for pipe in self.pipes:
            pipe.cut()
