"""A client for programs without an event loop. It starts no Python thread: whichever thread waits
for an answer drives the connection for all of them."""

from __future__ import annotations

import atexit
import itertools
import os
import select
import threading
import weakref
from collections.abc import Awaitable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

from _keel import Connection, Refused, encode

from . import _protocol as p
from . import _tracing
from ._errors import error_of, error_of_failure
from ._handle import Handle, Reminder, State, Subscription
from ._link import CLOSED, Ready, joining, open_connection
from ._protocol import Command, Duration, Text, decode
from ._sender import Proxy, Route, Sender, call_options, make_proxy, send_call

if TYPE_CHECKING:
    from ._actor import Actor
    from ._sender import Target

T = TypeVar("T")


class Session:
    """One connection, from its join until it has ended. Its owner holds `changed` in every call."""

    def __init__(self, options: bytes, changed: threading.Condition) -> None:
        self.connection: Connection | None = open_connection(options)
        self._changed = changed
        self._tickets = itertools.count(1)
        self._events: dict[int, tuple[Any, ...] | None] = {}  # By the tickets that are awaited.
        self._failure = CLOSED
        self._sleeping = False  # A thread is, in `_poller`.
        self._alarm = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        weakref.finalize(self, os.close, self._alarm).atexit = False
        self._poller = select.poll()
        self._poller.register(self.connection.descriptor(), select.POLLIN)
        self._poller.register(self._alarm, select.POLLIN)

    def _submit(self, command: Command, ticket: int) -> Text | bool:
        assert self.connection
        try:
            return self.connection.submit(command[0], ticket, 0, *command[1:])
        except Refused as refusal:
            raise error_of(*refusal.args) from None

    def ask(self, command: Command) -> Text:
        ticket = next(self._tickets)
        value = self._submit(command, ticket)
        if not isinstance(value, bool):
            return value
        self._events[ticket] = None
        try:
            self._poll(False)
            while (event := self._events[ticket]) is None and self.connection:
                self._wait()
        finally:
            del self._events[ticket]
        if event is None or event[0] == p.FAILURE:
            failure = decode(event[2]) if event else CLOSED
            # If the connection has ended, its reason says more than that it has.
            ended = failure["code"] == CLOSED["code"] and not self.connection
            raise error_of_failure(self._failure if ended else failure)
        answer: Text = event[2]
        return answer

    def is_open(self) -> bool:
        """It may have ended while nobody looked."""
        self._poll(False)
        return self.connection is not None

    def leave(self) -> None:
        if self.is_open():
            self._submit((p.LEAVE, None, None, None, None, None, None), 0)
            self._poll(False)
        while self.connection:
            self._wait()

    def _wait(self) -> None:
        if self._sleeping:
            self._changed.wait()
            return
        self._sleeping = True
        self._changed.release()
        try:
            ready = self._poller.poll()
        finally:
            self._changed.acquire()
            self._sleeping = False
            self._changed.notify_all()
        if any(descriptor == self._alarm for descriptor, _ in ready):
            os.eventfd_read(self._alarm)
        self._poll(True)

    def _poll(self, woken: bool) -> None:
        while self.connection and (events := self.connection.poll(woken)) is not None:
            woken = False
            for event in events:
                if event[0] <= p.FAILURE and event[1] in self._events:
                    self._events[event[1]] = event
                elif event[0] == p.ENDED and self.connection:
                    self._failure = decode(event[2]) or CLOSED
                    self.connection.close()
                    self.connection = None
            if self._sleeping:  # Its answer may be among these.
                os.eventfd_write(self._alarm, 1)


class Shared:
    """What the threads of one process share."""

    def __init__(self) -> None:
        self.changed = threading.Condition(threading.Lock())
        self.session: Session | None = None
        self.threads: set[int] = set()  # Those that are in a request.


class BlockingLink:
    """Joins when it is first used, and again after a fork or a failure to join."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = encode(options)
        self._closed = False
        self._shared: dict[int, Shared] = {}  # By pid, since uWSGI runs no fork hooks.
        _links.add(self)

    @contextmanager
    def _locked(self) -> Iterator[Shared]:
        process, thread = os.getpid(), threading.get_ident()
        shared = self._shared.get(process) or self._shared.setdefault(process, Shared())
        if thread in shared.threads:
            raise RuntimeError("a signal handler cannot use the client that it has interrupted")
        try:
            shared.threads.add(thread)
            with shared.changed:
                yield shared
        finally:
            shared.threads.discard(thread)

    def ask(self, command: Command) -> Awaitable[Text]:
        with self._locked() as shared:
            if self._closed:
                raise error_of_failure(CLOSED)
            if not (shared.session and shared.session.is_open()):
                shared.session = Session(self._options, shared.changed)
            return Ready(shared.session.ask(command))

    def effect(self, command: Command) -> None:
        self.ask(command)

    def close(self) -> None:
        with self._locked() as shared:
            session, shared.session, self._closed = shared.session, None, True
            if session:
                session.leave()


_links: weakref.WeakSet[BlockingLink] = weakref.WeakSet()


@atexit.register
def _close_all() -> None:
    for link in list(_links):
        link.close()


def _finish(awaitable: Awaitable[T]) -> T:
    """What the asynchronous classes await is ready when it comes from a BlockingLink."""
    try:
        next(awaitable.__await__())
    except StopIteration as stop:
        result: T = stop.value
        return result
    raise AssertionError("a blocking operation was suspended")


def _send_call(route: Route, method: str, arguments: bytes) -> Any:
    return _finish(send_call(route, method, arguments))


class BlockingState:
    """As keel.State, but each method blocks until it is done."""

    def __init__(self, state: State[None]) -> None:
        self._state = state

    def map(self, name: str) -> BlockingState:
        return BlockingState(self._state.map(name))

    def get(self, key: str, default: Any = None) -> Any:
        return _finish(self._state.get(key, default))

    def has(self, key: str) -> bool:
        return _finish(self._state.has(key))

    def count(self) -> int:
        return _finish(self._state.count())

    def items(self, prefix: str = "") -> Iterator[tuple[str, Any]]:
        items = self._state.items(prefix)
        while item := _finish(anext(items, None)):
            yield item

    def set(self, key: str, value: Any) -> None:
        self._state.set(key, value)

    def remove(self, key: str) -> None:
        self._state.remove(key)

    def update(self, values: Mapping[str, Any], *, remove: Iterable[str] = ()) -> None:
        self._state.update(values, remove=remove)

    def clear(self, *, everything: bool = False) -> None:
        self._state.clear(everything=everything)


class BlockingHandle:
    """As keel.Handle, but each method blocks until it is done."""

    def __init__(self, handle: Handle[None]) -> None:
        self._handle = handle
        self.state = BlockingState(handle.state)
        self.delete = handle.delete
        self.remind = handle.remind
        self.cancel_reminder = handle.cancel_reminder
        self.cancel_reminders = handle.cancel_reminders
        self.subscribe = handle.subscribe
        self.unsubscribe = handle.unsubscribe
        self.unsubscribe_all = handle.unsubscribe_all

    def reminders(self) -> list[Reminder]:
        return _finish(self._handle.reminders())

    def subscriptions(self) -> list[Subscription]:
        return _finish(self._handle.subscriptions())


class _BlockingSender(Sender[None]):
    def __init__(self, link: BlockingLink) -> None:
        self._link = link

    def _origin(self) -> BlockingLink:
        _tracing.look_for_provider()  # A forking server sets it up after the client is made.
        return self._link


class BlockingClient:
    """A client whose methods block. Threads may share it, and it may be made before a fork."""

    def __init__(
        self,
        *,
        app: str | None = None,
        cluster: str | None = None,
        tls: str | None = None,
        token: str | None = None,
        store: str | None = None,
        join_timeout: Duration | None = None,
    ) -> None:
        self._link = BlockingLink(joining(app, cluster, tls, token, store, join_timeout))
        self._sender = _BlockingSender(self._link)
        self.tell = self._sender.tell
        self.publish = self._sender.publish

    def __enter__(self) -> BlockingClient:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._link.close()

    def call(
        self,
        target: Target,
        id: str | None = None,
        *,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> Proxy:
        """`client.call(Account, "ada").deposit(5)` runs the method and returns its result."""
        options = call_options(timeout)
        return make_proxy(_send_call, self._sender._origin(), target, id, idempotency_key, options)

    def actor(self, target: type[Actor] | str, id: str) -> BlockingHandle:
        return BlockingHandle(self._sender.actor(target, id))

    def create_topic(
        self,
        topic: str,
        *,
        partitions: int | None = None,
        retention: Duration | None = None,
        retention_bytes: int | None = None,
    ) -> bool:
        return _finish(
            self._sender.create_topic(
                topic, partitions=partitions, retention=retention, retention_bytes=retention_bytes
            )
        )

    def delete_topic(self, topic: str) -> bool:
        return _finish(self._sender.delete_topic(topic))
