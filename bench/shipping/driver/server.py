"""Serves the live page. It runs beside the simulators, so it outlives every host that it kills."""

import contextlib
import ipaddress
import json
import queue
import random
import threading
import time
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from shipping.driver import schedule
from shipping.driver.deployment import Deployment, Host
from shipping.driver.faults import Injector
from shipping.driver.records import Json, Order
from shipping.driver.simulators import Refusal

PAGE = Path(__file__).parents[1] / "page"
FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
BODY_BYTES_MAX = 16384
CHART_S = 60
CHART_POINTS_MAX = 1500
LATEST_MAX = 10
POLL_S = 0.2
DOWNTIME_S = 2.0  # After the recovery, so that a person sees one host carry on alone.


def describe(order: Order) -> Json:
    outcome = next(iter(order.outcomes), "accepted" if order.ids else "submitted")
    return {
        **{key: order.request[key] for key in ("customer", "product", "quantity", "voyage")},
        "id": next(iter(order.ids), ""),
        "outcome": outcome,
        "reason": order.reason,
        "latency_ms": order.latency_ms if order.ended else None,
    }


def merge_latest(known: Json, reported: Json) -> Json:
    """The OrderManager has the lists in memory alone, so they start again when it moves."""
    merged = {}
    for kind in known | reported:
        orders = reported.get(kind, []) + known.get(kind, [])
        merged[kind] = list({order["id"]: order for order in orders}.values())[:LATEST_MAX]
    return merged


class Showcase:
    """What the page can see and do. run() is for the main thread, and the rest for any."""

    def __init__(self, deployment: Deployment, seed: int) -> None:
        self.deployment = deployment
        self.simulators = deployment.simulators
        self.injector = Injector(deployment, seed)
        self.random = random.Random(seed)
        self.overview: Json = self.simulators.web_api("overview")
        self._overview_time = time.monotonic()
        self.knobs = self.simulators.knobs()
        self.faults: deque[Json] = deque(maxlen=100)
        self.own_orders: deque[Order] = deque(maxlen=3)
        self._doomed: queue.Queue[Host] = queue.Queue()
        self._calm = threading.Lock()  # Held from the request for a kill until its host is back.
        self.actions: dict[str, Callable[[Json], Any]] = {
            "/api/search": lambda query: self.simulators.web_api("voyages", query),
            "/api/order": self.order,
            "/api/random-order": self.random_order,
            "/api/anomaly": self.anomaly,
            "/api/advance": lambda _: self.simulators.command("advance"),
            "/api/knobs": self.turn_knobs,
            "/api/kill": self.kill,
        }

    def run(self) -> None:
        """Never returns. Processes die with the thread that starts them, so only this one does."""
        threading.Thread(target=self.watch, daemon=True).start()
        while self.simulators.process.running:
            with contextlib.suppress(queue.Empty):
                self._fail(self._doomed.get(timeout=POLL_S))
            self.deployment.revive()
            with self.simulators.news:
                self.simulators.records.forget(before=time.time_ns() - CHART_S * 10**9)
        raise RuntimeError(f"the simulators ended:\n{self.simulators.process.errors}")

    def watch(self) -> None:
        """Under a flood the overview queues behind the orders, for however long they take."""
        while self.simulators.process.running:
            with contextlib.suppress(RuntimeError, OSError):
                overview = self.simulators.web_api("overview")
                orders = overview["orders"]
                orders["latest"] = merge_latest(self.overview["orders"]["latest"], orders["latest"])
                self.overview, self._overview_time = overview, time.monotonic()
            time.sleep(POLL_S)

    def _fail(self, host: Host) -> None:
        mark = {"host": host.name, "at_ms": time.time() * 1000}
        self.faults.append(mark)
        try:
            self.faults[-1] = mark | {"outage_ms": self.injector.kill(host).outage_ms}
        except TimeoutError:  # A flood's orders can take longer than the injector waits.
            self.faults[-1] = mark | {"untimed": True}
        time.sleep(DOWNTIME_S)
        host.start()
        self._calm.release()

    def status(self) -> Json:
        with self.simulators.news:
            booked = [order for order in self.simulators.records.orders.values() if order.booked]
            own = [describe(order) for order in reversed(self.own_orders)]
        share = len(booked) // CHART_POINTS_MAX + 1
        groups = (booked[at : at + share] for at in range(0, len(booked), share))
        worst = (max(group, key=lambda order: order.latency_ms) for group in groups)
        return {
            **self.overview,
            "now_ms": time.time() * 1000,
            "today": self.simulators.records.today,
            "overview_age_ms": (time.monotonic() - self._overview_time) * 1000,
            "routes": self.deployment.routes,
            "knobs": self.knobs,
            "hosts": [
                {"name": each.name, "up": bool(each.members)} for each in self.deployment.hosts
            ],
            "busy": self._calm.locked(),
            "faults": list(self.faults),
            "latencies": [(each.ended // 10**6, round(each.latency_ms, 2)) for each in worst],
            "own_orders": own,
        }

    def order(self, form: Json) -> None:
        texts = {key: form.get(key, "") for key in ("customer", "product")}
        order = self.simulators.submit(form.get("voyage", ""), form.get("quantity", 0), **texts)
        self.simulators.wait(lambda: order.acknowledged or order.refusal, "the WebAPI")
        if order.refusal:
            raise Refusal(order.refusal)
        with self.simulators.news:
            self.own_orders.append(order)

    def random_order(self, _: Json) -> None:
        routes, day = self.deployment.routes, self.simulators.records.today + 2
        voyage = schedule.next_voyage(routes, self.random.randrange(len(routes)), day)
        self.order(
            {"customer": "Walk-in", "product": "samples", "voyage": voyage, "quantity": 1000}
        )

    def anomaly(self, _: Json) -> None:
        inventory = schedule.inventory(self.deployment.routes)
        self.simulators.command("anomaly", self.random.randrange(inventory))

    def turn_knobs(self, values: Json) -> None:
        self.knobs = self.simulators.command("knobs", values)

    def kill(self, choice: Json) -> None:
        hosts = [host for host in self.deployment.hosts if host.name == choice.get("host")]
        if not hosts:
            raise Refusal("there is no such host")
        if not self._calm.acquire(blocking=False):
            raise Refusal("a host is down; wait until it is back")
        self._doomed.put(hosts[0])


def is_direct(host_header: str) -> bool:
    """Another site can point a name of its own at this port, but not an address or localhost."""
    try:
        name = urlsplit(f"//{host_header}").hostname or ""
        return name == "localhost" or bool(ipaddress.ip_address(name))
    except ValueError:
        return False


class Handler(BaseHTTPRequestHandler):
    server: "PageServer"
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        """The page polls, so a line for each request would drown all else."""

    def send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        with contextlib.suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            self.send_header(
                "Content-Security-Policy",
                "default-src 'self'; img-src data:; frame-ancestors 'none'",
            )
            self.end_headers()
            self.wfile.write(body)

    def answer(self, value: Any, status: HTTPStatus = HTTPStatus.OK) -> None:
        self.send(status, "application/json", json.dumps(value).encode())

    def refuse(self, status: HTTPStatus, why: str) -> None:
        self.answer({"error": why}, status)

    def parse_request(self) -> bool:
        if not super().parse_request():
            return False
        if not (direct := is_direct(self.headers.get("Host", ""))):
            self.refuse(HTTPStatus.FORBIDDEN, "open this page by its IP address, or as localhost")
        return direct

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/api/status":
            self.answer(self.server.showcase.status())
        elif path in FILES:
            name, kind = FILES[path]
            self.send(HTTPStatus.OK, kind, (PAGE / name).read_bytes())
        else:
            self.refuse(HTTPStatus.NOT_FOUND, "there is no such page")

    def do_POST(self) -> None:
        action = self.server.showcase.actions.get(self.path)
        if not action:
            self.refuse(HTTPStatus.NOT_FOUND, "there is no such action")
        elif self.headers.get_content_type() != "application/json":  # Which no foreign form sends.
            self.refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "send application/json")
        else:
            try:
                self.answer(action(self.read_object()))
            except Refusal as refusal:
                self.refuse(HTTPStatus.BAD_REQUEST, str(refusal))
            except (RuntimeError, OSError) as error:
                self.refuse(HTTPStatus.SERVICE_UNAVAILABLE, str(error))

    def read_object(self) -> Json:
        with contextlib.suppress(ValueError, RecursionError):
            size = int(self.headers.get("Content-Length", ""))
            if 0 <= size <= BODY_BYTES_MAX:
                value = json.loads(self.rfile.read(size))
                if isinstance(value, dict):
                    return value
        raise Refusal(f"send a JSON object of at most {BODY_BYTES_MAX} bytes")


class PageServer(ThreadingHTTPServer):
    showcase: Showcase

    def __init__(self, address: tuple[str, int]) -> None:
        try:
            super().__init__(address, Handler)
        except OSError as error:
            raise RuntimeError(
                f"cannot listen on {address[0]}:{address[1]}: {error.strerror}; change --listen"
            ) from None

    def show(self, showcase: Showcase) -> None:
        """Until it is interrupted."""
        self.showcase = showcase
        threading.Thread(target=self.serve_forever, daemon=True).start()
        print(
            f"Container Shipping is at http://{self.server_address[0]!s}:{self.server_port}/",
            flush=True,
        )
        with contextlib.suppress(KeyboardInterrupt):
            showcase.run()
        self.shutdown()
