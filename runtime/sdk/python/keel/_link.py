"""A connection of the C side, driven by an asyncio event loop."""

import asyncio
import itertools
from collections.abc import Awaitable, Coroutine, Generator
from contextvars import copy_context
from threading import get_ident
from typing import Any, Literal

from _keel import Connection, Refused, encode

from . import _protocol as p
from . import _tracing
from ._errors import error_of, error_of_failure
from ._host import Host
from ._protocol import Command, Duration, Text, decode, milliseconds

Pending = Coroutine[Any, Any, None]

CLOSED = {"code": "ESHUTDOWN", "message": "this connection is closed"}


def joining(
    app: Text, cluster: Text, tls: Text, token: Text, store: Text, join_timeout: Duration | None
) -> dict[str, Any]:
    texts = {"app": app, "cluster": cluster, "tls": tls, "token": token, "store": store}
    return texts | {"joinTimeoutMs": milliseconds("join_timeout", join_timeout)}


def open_connection(options: bytes, kit: bool = False) -> Connection:
    try:
        return Connection(options, kit)
    except Refused as refusal:
        raise error_of(*refusal.args) from None


class Ready:
    """An answer that is there already. Awaiting it does not suspend."""

    __slots__ = ("_value",)

    def __init__(self, value: Text) -> None:
        self._value = value

    def __await__(self) -> Generator[Any, None, Text]:
        yield from ()
        return self._value


class LoopLink:
    def __init__(self, options: dict[str, Any], host: Host) -> None:
        _tracing.look_for_provider()
        self.loop = asyncio.get_running_loop()
        self.host = host
        self.member = 0
        self._leaving = False
        self.failure: dict[str, Any] | None = None  # Why it has ended, unless it was asked to.
        self._options = encode(options | {"types": host.types})
        self._thread = get_ident()
        self._tickets = itertools.count(1)
        self._waiting: dict[int, asyncio.Future[Text]] = {}
        self._poll_due = False
        # Methods start from a poll, and must not inherit the variables of whoever asked for it.
        self._context = copy_context()
        self.connection: Connection | None = self._connect()
        self.settled = asyncio.Event()  # It has joined, or ended.
        self.ended = asyncio.Event()
        # A loop that shuts down cancels every task. This one tells that from a method's failure.
        self._alive = self.loop.create_future()
        self._watcher = self.loop.create_task(self._watch_loop(self._alive))
        self._poll_soon()

    # ---- Opening and ending ----

    def _connect(self) -> Connection:
        connection = open_connection(self._options)
        self.loop.add_reader(connection.descriptor(), self._poll, True)
        return connection

    def _disconnect(self, connection: Connection) -> None:
        self.loop.remove_reader(connection.descriptor())

    async def _watch_loop(self, alive: Awaitable[None]) -> None:
        try:
            await alive
        except asyncio.CancelledError:
            self.abort()
            raise

    def abort(self) -> None:
        """Ends the connection now. Unless it has left, the cluster sees a crash."""
        connection, self.connection = self.connection, None
        if connection is None:
            return
        self._disconnect(connection)
        connection.close()
        self.host.stop()
        for future in self._waiting.values():
            if not future.done():
                future.set_exception(error_of_failure(self.failure or CLOSED))
        self._waiting.clear()
        if not self._alive.done():
            self._alive.set_result(None)
        self.settled.set()
        self.ended.set()

    def leave(self) -> None:
        """Running methods finish first. `ended` follows."""
        if self.connection and not self._leaving:
            operation = p.DRAIN if self.host.types else p.LEAVE
            self.submit((operation, None, None, None, None, None, None), 0, 0)
        self._leaving = True

    # ---- Commands ----

    def submit(self, command: Command, ticket: int, invocation: int) -> Text | Literal[False]:
        if get_ident() != self._thread:
            raise RuntimeError(
                "a connection belongs to the thread of its event loop; "
                "other threads can use keel.BlockingClient"
            )
        connection = self.connection
        if connection is None:
            raise error_of_failure(self.failure or CLOSED)
        if not self._poll_due:
            self._poll_soon()
        operation, type, id, name, key, value, options = command
        try:
            return connection.submit(
                operation, ticket, invocation, type, id, name, key, value, options
            )
        except Refused as refusal:
            raise error_of(*refusal.args) from None

    def ask(self, command: Command, invocation: int = 0) -> Awaitable[Text]:
        ticket = next(self._tickets)
        value = self.submit(command, ticket, invocation)
        if value is not False:
            return Ready(value)
        future = self._waiting[ticket] = self.loop.create_future()
        return future

    async def effect(self, command: Command) -> None:
        await self.ask(command)

    def end_invocation(self, number: int, ending: Command) -> None:
        if self._alive.cancelled():
            self.abort()
        if self.connection:
            self.submit(ending, 0, number)

    # ---- Events ----

    def _poll_soon(self) -> None:
        """One write then carries the commands of all the tasks that are ready."""
        self._poll_due = True
        self.loop.call_soon(self._poll_as_due, context=self._context)

    def _poll_as_due(self) -> None:
        self._poll_due = False
        self._poll(False)

    def _poll(self, woken: bool) -> None:
        events = self.connection.poll(woken) if self.connection else None
        if events is None:
            return
        waiting = self._waiting
        for event in events:
            kind = event[0]
            if kind == p.ANSWER:
                future = waiting.pop(event[1])
                if not future.done():
                    future.set_result(event[2])
            elif p.INVOKE <= kind <= p.DEACTIVATE:
                self.host.start(self, event)
            else:
                self._handle(*event)
        if not self._poll_due:
            self._poll_soon()

    def _handle(self, kind: int, number: int, value: Text) -> None:
        if kind == p.FAILURE:
            future = self._waiting.pop(number)
            if not future.done():
                future.set_exception(error_of_failure(decode(value)))
        elif kind == p.PREEMPT:
            self.host.preempt(number)
        elif kind == p.DROP:
            self.host.drop(number)
        elif kind == p.JOINED:
            self.member = number
            self.settled.set()
        elif kind == p.ENDED:
            self.failure = decode(value)
            self.abort()
