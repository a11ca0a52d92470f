"""The simulators' process, which is also the driver's way into the application."""

import contextlib
import itertools
import json
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from harness import Process
from harness.waiting import PATIENCE_S
from shipping.driver.records import Json, Order, Records

T = TypeVar("T")


class Refusal(RuntimeError):
    """The application or the simulators turned a command down."""


class Simulators:
    """Usable from any thread. Hold `news` to read `records` while the simulators run."""

    def __init__(self, process: Process) -> None:
        self.process = process
        self.records = Records()
        self.news = threading.Condition()
        self._answers: dict[int, Json] = {}
        self._tags = itertools.count(1)
        self._sending = threading.Lock()
        self._ended = False
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with contextlib.suppress(RuntimeError, ValueError):  # The ways in which its output ends.
            while True:
                event = json.loads(self.process.receive())
                with self.news:
                    if event["event"] == "answer":
                        self._answers[event["tag"]] = event
                    else:
                        self.records.add(event)
                    self.news.notify_all()
        with self.news:
            self._ended = True
            self.news.notify_all()

    def wait(self, condition: Callable[[], T], what: str, timeout_s: float = PATIENCE_S) -> T:
        """Returns the first true value of `condition`, which is tried at each event."""
        deadline = time.monotonic() + timeout_s
        with self.news:
            while not (value := condition()):
                if self._ended:
                    raise RuntimeError(f"the simulators ended:\n{self.process.errors}")
                if time.monotonic() > deadline:
                    raise TimeoutError(f"waited {timeout_s:g} s for {what}")
                self.news.wait(deadline - time.monotonic())
            return value

    def command(self, name: str, argument: Any = None) -> Any:
        with self._sending:
            tag = next(self._tags)
            self.process.send(f"{tag} {name} {json.dumps(argument)}")
        answer = self.wait(lambda: self._answers.pop(tag, None), f"the simulators to {name}")
        assert answer
        if "error" in answer:
            raise Refusal(answer["error"])
        return answer["result"]

    def knobs(self, **values: int) -> Json:
        return dict(self.command("knobs", values))

    def call(self, kind: str, name: str | None, method: str, argument: Any = None) -> Any:
        """Calls an actor; or a service, which has no name."""
        return self.command(
            "call", {"type": kind, "id": name, "method": method, "argument": argument}
        )

    def web_api(self, method: str, argument: Any = None) -> Any:
        return self.call("WebAPI", None, method, argument)

    def submit(self, voyage: str, quantity: int = 1, **more: str) -> Order:
        """Returns the order's record at once. It fills in as notices arrive."""
        order = {
            "correlation": f"m{next(self._tags)}",
            "customer": "Harbour Foods",
            "product": "samples",
            "voyage": voyage,
            "quantity": quantity,
        } | more
        self.command("order", order)
        return self.records.orders[str(order["correlation"])]

    def outcome(self, order: Order) -> Order:
        self.wait(lambda: order.ended, f"the outcome of {order.request}")
        return order
