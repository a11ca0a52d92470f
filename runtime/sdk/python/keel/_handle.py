"""An actor's state, reminders and subscriptions, as its own methods and as clients see them."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from typing import Any, Generic, TypeVar

from _keel import encode

from . import _protocol as p
from ._protocol import Command, Duration, Origin, Text, decode, milliseconds, text

Done = TypeVar("Done")
"""What an effect returns: None in a method, and a coroutine to await in a client."""


@dataclass(frozen=True)
class Declared:
    """What a class says of itself."""

    name: str
    service: bool
    methods: frozenset[str]
    settings: dict[str, Any]

    def check(self, method: str) -> None:
        if method not in self.methods:
            raise AttributeError(
                f"{self.name} has no method {method!r} to call: "
                "only an `async def` whose name has no leading underscore is one"
            )


@dataclass(frozen=True)
class Reminder:
    name: str
    method: str
    args: Any
    due: datetime
    every: timedelta | None


@dataclass(frozen=True)
class Subscription:
    name: str
    topic: str
    method: str
    group: str | None
    from_start: bool


async def _rows(origin: Origin[Any], command: Command) -> AsyncIterator[Any]:
    while True:
        page = decode(await origin.ask(command))
        for row in page["rows"]:
            yield row
        if page["next"] is None:
            return
        command = (*command[:6], encode({"from": page["next"]}))


class State(Generic[Done]):
    """A durable map from text to JSON values: an actor's plain entries, or one of its maps."""

    __slots__ = ("_id", "_map", "_origin", "_type")

    def __init__(self, origin: Origin[Done], type: Text, id: Text, map: Text) -> None:
        self._origin, self._type, self._id, self._map = origin, type, id, map

    def _command(
        self, operation: int, key: Text, value: bytes | None = None, options: bytes | None = None
    ) -> Command:
        return operation, self._type, self._id, self._map, key, value, options

    def map(self, name: str) -> State[Done]:
        return State(self._origin, self._type, self._id, text("a map's name", name))

    async def get(self, key: str, default: Any = None) -> Any:
        value = await self._origin.ask(self._command(p.GET, text("a key", key)))
        return default if value is None else decode(value)

    async def has(self, key: str) -> bool:
        return await self._origin.ask(self._command(p.GET, text("a key", key))) is not None

    async def count(self) -> int:
        return int(decode(await self._origin.ask(self._command(p.COUNT, None))))

    async def items(self, prefix: str = "") -> AsyncIterator[tuple[str, Any]]:
        """In the order of the keys' UTF-8 bytes, fetching a page at a time."""
        async for key, value in _rows(self._origin, self._command(p.SCAN, prefix)):
            yield key, value

    def set(self, key: str, value: Any) -> Done:
        return self._origin.effect(self._command(p.SET, text("a key", key), encode(value)))

    def remove(self, key: str) -> Done:
        return self._origin.effect(self._command(p.SET, text("a key", key)))

    def update(self, values: Mapping[str, Any], *, remove: Iterable[str] = ()) -> Done:
        """Makes all the changes or none."""
        if isinstance(remove, str):
            raise TypeError("remove must be a list of keys, not one str")
        changes = [[text("a key", key)] for key in remove]
        changes += [[text("a key", key), value] for key, value in values.items()]
        return self._origin.effect(self._command(p.UPDATE, None, encode(changes)))

    def clear(self, *, everything: bool = False) -> Done:
        """Removes these entries, or with `everything` the plain entries and every map."""
        return self._origin.effect(self._command(p.CLEAR, None, None, encode({"all": everything})))


class Handle(Generic[Done]):
    """One actor. Using its handle runs none of its methods, and takes no lock."""

    def __init__(self, origin: Origin[Done], type: str, id: str, declared: Declared | None) -> None:
        self.__place, self.__declared = (origin, type, id), declared

    def _declaration(self) -> Declared | None:
        return self.__declared

    def __method(self, method: str) -> str:
        """A tell of a method that no host has would hold up the actor, so catch a typo now."""
        if declared := self._declaration():
            declared.check(method)
        return text("a method", method)

    def _locate(self) -> tuple[Origin[Done], Text, Text]:
        return self.__place

    def __effect(
        self,
        operation: int,
        name: Text = None,
        key: Text = None,
        value: bytes | str | None = None,
        options: bytes | None = None,
    ) -> Done:
        origin, type, id = self._locate()
        return origin.effect((operation, type, id, name, key, value, options))

    def __rows(self, operation: int) -> AsyncIterator[Any]:
        origin, type, id = self._locate()
        return _rows(origin, (operation, type, id, None, None, None, None))

    @property
    def state(self) -> State[Done]:
        origin, type, id = self._locate()
        return State(origin, type, id, None)

    def delete(self) -> Done:
        """Queues the actor's deletion like a tell. Its reminders and subscriptions stay."""
        return self.__effect(p.DELETE)

    def remind(
        self,
        name: str,
        method: str,
        args: Sequence[Any] = (),
        *,
        after: Duration | None = None,
        at: datetime | None = None,
        every: Duration | None = None,
    ) -> Done:
        """Has the cluster tell `method` later. It replaces the reminder of the same name."""
        if not isinstance(args, list | tuple):
            raise TypeError(f"args must be a list of arguments, not {args!r:.80}")
        options = {
            "dueMs": None if at is None else max(round(at.timestamp() * 1000), 0),
            "delayMs": milliseconds("after", after),
            "periodMs": milliseconds("every", every),
        }
        if options["periodMs"] == 0:
            raise ValueError("every must be more than 0")
        name, method = text("a reminder's name", name), self.__method(method)
        return self.__effect(p.REMIND, method, name, encode(args), encode(options))

    def cancel_reminder(self, name: str) -> Done:
        return self.__effect(p.UNREMIND, None, text("a reminder's name", name))

    def cancel_reminders(self) -> Done:
        return self.__effect(p.UNREMIND)

    async def reminders(self) -> list[Reminder]:
        """Those that are committed."""
        return [
            Reminder(
                row["name"],
                row["method"],
                row["args"],
                datetime.fromtimestamp(row["dueMs"] / 1000, timezone.utc),
                timedelta(milliseconds=row["periodMs"]) if row["periodMs"] else None,
            )
            async for row in self.__rows(p.REMINDERS)
        ]

    def subscribe(
        self,
        topic: str,
        method: str,
        *,
        name: str | None = None,
        group: str | None = None,
        from_start: bool = False,
    ) -> Done:
        """Makes each of the topic's events one tell of `method`. The default name is the topic."""
        options = encode({"group": group, "fromStart": from_start})
        topic, method = text("a topic", topic), self.__method(method)
        return self.__effect(p.SUBSCRIBE, method, topic if name is None else name, topic, options)

    def unsubscribe(self, name: str) -> Done:
        return self.__effect(p.UNSUBSCRIBE, None, text("a subscription's name", name))

    def unsubscribe_all(self) -> Done:
        return self.__effect(p.UNSUBSCRIBE)

    async def subscriptions(self) -> list[Subscription]:
        return [
            Subscription(
                row["name"], row["topic"], row["method"], row["group"] or None, row["fromStart"]
            )
            async for row in self.__rows(p.SUBSCRIPTIONS)
        ]
