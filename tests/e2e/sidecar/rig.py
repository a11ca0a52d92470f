"""Sidecars, and an application that a test scripts from inside its own process."""

import contextlib
import http.client
import json
import re
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

from harness import free_port, wait_for
from harness.waiting import PATIENCE_S

APPS = Path(__file__).parent / "apps"
TEXT = "text/plain; charset=utf-8"
JSON = "application/json"
KAR_JSON = "application/kar+json"
TELL = {"Pragma": "async"}
PROMISE = {"Pragma": "promise"}


@dataclass
class Reply:
    status: int
    type: str | None
    body: bytes
    headers: http.client.HTTPMessage

    @property
    def parts(self):
        return self.status, self.type, self.body

    @property
    def json(self):
        assert self.status == 200, self.parts
        return json.loads(self.body)


def encode(body):
    return body if body is None or isinstance(body, bytes) else json.dumps(body).encode()


class Sidecar:
    """One `keel run`. Paths without a leading slash are relative to /kar/v1/."""

    def __init__(self, cluster, flags, command, env):
        self.port = free_port()
        self.process = cluster.client(
            *(cluster.sandbox.keel, "run", "-v", "info", "-runtime_port", self.port),
            *(*flags, *command),
            name="sidecar",
            **env,
        )
        self.process.expect("joined .* as node-")

    def request(self, method, path, body=None, headers=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE_S)
        with contextlib.closing(connection):
            target = path if path.startswith("/") else f"/kar/v1/{path}"
            connection.request(method, target, encode(body), headers or {})
            got = connection.getresponse()
            return Reply(got.status, got.getheader("Content-Type"), got.read(), got.headers)

    def post(self, path, body=(), headers=None):
        return self.request("POST", path, body, headers)

    def reminders_gauge(self):
        """/metrics leaves it out whenever the cluster takes a second to answer."""
        pattern = rb"\nkar_actors_active_reminders_gauge (\d+)\n"

        def scrape():
            return re.search(pattern, self.request("GET", "/metrics").body)

        return int(wait_for(scrape, "the gauge of reminders")[1])

    def call(self, actor, method, *arguments):
        reply = self.post(f"actor/{actor}/call/{method}", arguments)
        return None if reply.status == 204 else reply.json["value"]

    def tell(self, actor, method, *arguments):
        assert self.post(f"actor/{actor}/call/{method}", arguments, TELL).status == 202

    def promise(self, actor, method, *arguments):
        """Starts a call, and returns a function that waits for its reply."""
        reply = self.post(f"actor/{actor}/call/{method}", arguments, PROMISE)
        assert reply.status == 202
        return lambda: self.post("await", reply.body)


class Application:
    """Starts the processes of one application."""

    def __init__(self, cluster, name="test", env=None):
        self.cluster = cluster
        self.name = name
        self.env = env or {}

    def run(self, *flags, command=(), port=None, **env):
        flags = ("-app", self.name, "-app_port", port or free_port(), *flags)
        return Sidecar(self.cluster, flags, command, {**self.env, **env})

    def keel(self, command, *arguments, check=True, timeout_s=60, **env):
        sandbox = self.cluster.sandbox
        return sandbox.run(
            *(sandbox.keel, command, "-app", self.name, *arguments),
            env={**self.cluster.env, **self.env, **env},
            check=check,
            timeout_s=timeout_s,
        )

    def states(self):
        listed = self.cluster.keel("requests", "list", "--app", self.name, "--json").stdout
        return [request["state"] for request in json.loads(listed)["requests"]]

    def failures(self):
        listed = self.cluster.keel("failed", "list", "--app", self.name, "--json")
        return json.loads(listed.stdout)["failures"]


@dataclass
class Callback:
    method: str
    target: str
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def path(self):
        return urlsplit(self.target).path.removeprefix("/kar/impl/v1/actor/")

    @property
    def name(self):
        return self.path.rpartition("/")[2]

    @property
    def session(self):
        return parse_qs(urlsplit(self.target).query)["session"][0]


def result(value):
    return 200, KAR_JSON, encode({"value": value})


def tail_call(**value):
    return 200, KAR_JSON, encode({"tailCall": True, "value": value})


class Mock(ThreadingHTTPServer):
    """Answers a callback with the function registered for the last segment of its path.

    A function returns (status, content type, body), or raw bytes to send before hanging up.
    Any other invocation echoes its body as the value.
    """

    request_queue_size = 1024

    def __init__(self, port=None, **functions):
        self.port = port or free_port()
        self.callbacks = []
        self.functions = functions
        self.gate = threading.Event()
        super().__init__(("127.0.0.1", self.port), _Handler)
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def on(self, function):
        self.functions[function.__name__] = function

    def answer(self, callback):
        self.callbacks.append(callback)
        if callback.name in self.functions:
            return self.functions[callback.name](callback)
        if callback.name == "block":
            self.gate.wait(PATIENCE_S)
        if callback.method != "POST":
            return 200, None, b""
        return 200, KAR_JSON, b'{"value":' + (callback.body or b"null") + b"}"

    def seen(self, name):
        return [callback for callback in self.callbacks if callback.name == name]

    def await_seen(self, name, count=1):
        wait_for(lambda: len(self.seen(name)) >= count, f"{count} of {name}")
        return self.seen(name)

    def handle_error(self, request, address):
        """A sidecar may be killed at any moment."""

    def close(self):
        self.gate.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def serve(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        answer = self.server.answer(Callback(self.command, self.path, self.headers, body))
        if isinstance(answer, bytes):
            self.wfile.write(answer)
            self.close_connection = True
            return
        status, content_type, body = answer
        self.send_response_only(status)
        if content_type:
            self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_OPTIONS = serve


def alive(pid):
    """Whether the process exists, and is not just waiting to be reaped."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def await_program(pid, name):
    """Until its exec is over. Meanwhile it shows no environment, by which a sidecar finds it."""
    process = Path(f"/proc/{pid}")
    wait_for(
        lambda: (process / "comm").read_text() == f"{name}\n"
        and (process / "environ").read_bytes(),
        f"{name} to start",
    )
