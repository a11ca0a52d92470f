"""Joining a cluster from an asyncio program, to call actors or to host them."""

from __future__ import annotations

import asyncio
import os
import signal
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypeVar

from ._actor import Actor, Service
from ._errors import error_of_failure
from ._host import Host
from ._link import LoopLink, Pending, joining
from ._protocol import Duration, milliseconds
from ._sender import Sender

Self = TypeVar("Self", bound="Client")
Hostable = type[Actor] | type[Service]
Orphans = Literal["await", "cancel", "preempt"]

_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Client(Sender[Pending]):
    """A member of the cluster. It joins when it is awaited, or entered by `async with`."""

    _link_class = LoopLink

    def __init__(self, options: dict[str, Any], actors: Sequence[Hostable]) -> None:
        self._options, self._host = options, Host(actors)
        self._link: LoopLink | None = None

    def _origin(self) -> LoopLink:
        if self._link is None:
            raise RuntimeError("this client has not joined; await it, or use `async with`")
        return self._link

    def _start(self) -> LoopLink:
        if self._link is None:
            self._link = self._link_class(self._options, self._host)
        return self._link

    async def _wait(self, event: asyncio.Event) -> None:
        link = self._origin()
        try:
            await event.wait()
        except asyncio.CancelledError:
            link.abort()
            raise

    def _raise_failure(self) -> None:
        if failure := self._origin().failure:
            raise error_of_failure(failure)

    async def __aenter__(self: Self) -> Self:
        await self._wait(self._start().settled)
        self._raise_failure()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    def __await__(self: Self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    @property
    def member(self) -> int:
        """The number by which `keel members` and the nodes' logs know this process."""
        return self._origin().member

    def drain(self) -> None:
        """Starts to leave: running methods finish, and their actors move to other hosts."""
        self._origin().leave()

    async def close(self) -> None:
        """Drains, and waits until it has left. If that is cancelled, the cluster sees a crash."""
        if self._link:
            self._link.leave()
            await self._wait(self._link.ended)

    async def serve(self) -> None:
        """Waits until the process has left. SIGTERM or SIGINT drains it, and a second kills."""
        link = self._start()
        with _draining_on_signals(link):
            await self._wait(link.ended)
        self._raise_failure()


_replaced: list[tuple[int, Any, Any]] = []
"""Each signal that drains, with the handler that it had and the one that it has."""
_forking = threading.local()


def _block_signals() -> None:
    """Python forgets a signal that reaches a child before its hooks have run."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS) if _replaced else None


def _unblock_signals() -> None:
    if _forking.mask is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _restore_signals_in_child() -> None:
    """A child has nothing to drain, and would ignore whoever tells it to stop."""
    for number, former, drain in reversed(_replaced):
        if signal.getsignal(number) is drain:
            signal.signal(number, former)
    _unblock_signals()


os.register_at_fork(
    before=_block_signals,
    after_in_parent=_unblock_signals,
    after_in_child=_restore_signals_in_child,
)


@contextmanager
def _draining_on_signals(link: LoopLink) -> Iterator[None]:
    def drain(number: int, frame: object) -> None:
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_DFL)
        link.loop.call_soon_threadsafe(link.leave)

    # Only the main thread gets signals.
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    own = [(number, signal.signal(number, drain) or signal.SIG_DFL, drain) for number in numbers]
    _replaced.extend(own)
    try:
        yield
    finally:
        for number, former, _ in own:
            signal.signal(number, former)
            _replaced.remove((number, former, drain))


def connect(
    *,
    app: str | None = None,
    actors: Sequence[Hostable] = (),
    cluster: str | None = None,
    tls: str | None = None,
    token: str | None = None,
    store: str | None = None,
    join_timeout: Duration | None = None,
    idle: Duration | None = None,
    orphans: Orphans | None = None,
    window: int | None = None,
    cache_bytes: int | None = None,
    survives_fencing: bool = False,
) -> Client:
    """`async with keel.connect(app="bank") as client:` joins, and leaves at the end."""
    options = joining(app, cluster, tls, token, store, join_timeout) | {
        "idleMs": milliseconds("idle", idle),
        "orphans": orphans,
        "window": window,
        "cacheBytes": cache_bytes,
        "survivesFencing": survives_fencing,
    }
    return Client(options, actors)


def serve(
    *,
    actors: Sequence[Hostable],
    app: str | None = None,
    cluster: str | None = None,
    tls: str | None = None,
    token: str | None = None,
    store: str | None = None,
    join_timeout: Duration | None = None,
    idle: Duration | None = None,
    orphans: Orphans | None = None,
    window: int | None = None,
    cache_bytes: int | None = None,
    survives_fencing: bool = False,
) -> None:
    """Hosts the classes on a new event loop, until SIGTERM or SIGINT has drained the process."""
    asyncio.run(connect(**locals()).serve())
