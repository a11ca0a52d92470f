"""Tests of actors that need no server. The flow is the real one, in this process."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any

from _keel import Connection, encode

from . import _protocol as p
from ._client import Client, Hostable, Orphans
from ._link import LoopLink, open_connection
from ._protocol import Duration, decode, milliseconds

__all__ = ["Event", "Failure", "Kit"]


@dataclass(frozen=True)
class Event:
    key: str | None
    value: Any


@dataclass(frozen=True)
class Failure:
    """An entry of the failed list."""

    type: str
    id: str
    method: str
    attempts: int
    error: str


class _KitLink(LoopLink):
    """A kit has a timeout where a connection has a descriptor."""

    _timer: asyncio.TimerHandle | None = None

    def _connect(self) -> Connection:
        return open_connection(self._options, kit=True)

    def _disconnect(self, connection: Connection) -> None:
        if self._timer:
            self._timer.cancel()

    def _poll(self, woken: bool) -> None:
        if self._timer:
            self._timer.cancel()
        super()._poll(woken)
        if self.connection and (timeout_ms := self.connection.timeout_ms()) >= 0:
            self._timer = self.loop.call_later(timeout_ms / 1000, self._poll, True)


class Kit(Client):
    """A client, with a cluster of its own that hosts `actors`. Enter it with `async with`."""

    _link_class = _KitLink

    def __init__(
        self,
        *,
        actors: Sequence[Hostable],
        crash: bool = False,
        idle: Duration | None = None,
        orphans: Orphans | None = None,
    ) -> None:
        options = {"app": "test", "idleMs": milliseconds("idle", idle), "orphans": orphans}
        super().__init__(options, actors)
        self._crash = crash

    def _start(self) -> LoopLink:
        link = super()._start()
        self.crash = self._crash
        return link

    def _do(self, operation: int, name: str | None = None, value: bytes | None = None) -> Any:
        answer = self._origin().submit((operation, None, None, name, None, value, None), 0, 0)
        return decode(answer or None)

    async def close(self) -> None:
        """Ends at once, and cancels the methods that are running."""
        if self._link:
            self._link.abort()

    @property
    def crash(self) -> bool:
        """While it is set, each method crashes after each of its effects in turn."""
        return self._crash

    @crash.setter
    def crash(self, wanted: bool) -> None:
        self._crash = wanted
        if self._link:
            self._do(p.KIT_CRASH, value=encode(bool(wanted)))

    @property
    def crashes(self) -> int:
        """How many there have been."""
        return int(self._do(p.KIT_STATUS)["crashes"])

    @property
    def now(self) -> datetime:
        """The cluster's clock."""
        return datetime.fromtimestamp(self._do(p.KIT_STATUS)["nowMs"] / 1000, timezone.utc)

    async def advance(self, duration: Duration) -> None:
        """Moves the clock, and runs each reminder, retry and timeout on the way, in order."""
        value = encode(milliseconds("duration", duration))
        await self._origin().ask((p.KIT_ADVANCE, None, None, None, None, value, None))

    async def settle(self) -> None:
        """Waits until all that can run without moving the clock has run."""
        await self.advance(0)

    def events(self, topic: str) -> list[Event]:
        """What the topic holds, a partition at a time."""
        return [Event(*event) for event in self._do(p.KIT_EVENTS, topic)]

    def failed(self) -> list[Failure]:
        """The tells, events and firings that have failed for good, oldest first."""
        return [Failure(**failure) for failure in self._do(p.KIT_FAILED)]
