"""Calls, tells and events, which a method and a client send in the same way."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from _keel import encode

from . import _protocol as p
from ._handle import Done, Handle
from ._protocol import Duration, Origin, Text, decode, encode_arguments, limit, milliseconds, text

if TYPE_CHECKING:
    from ._actor import Actor, Hosted, Service

    Target = type[Hosted] | str

A = TypeVar("A", bound="Actor")
S = TypeVar("S", bound="Service")

Route = tuple[Any, str, Text, Text, bytes | None]
"""What a proxy's requests share: their origin, type, id, idempotency key and options."""


class Proxy:
    """Stands for an actor or a service. Calling an attribute of it makes a request."""

    __slots__ = ("_route", "_send", "_target")

    def __init__(self, send: Callable[..., Any], route: Route, target: Target) -> None:
        self._send, self._route, self._target = send, route, target

    def __getitem__(self, method: str) -> Callable[..., Any]:
        """For a name that is no identifier."""
        target, send, route = self._target, self._send, self._route
        if not isinstance(target, str):
            target._declared.check(method)
        return lambda *args, **kwargs: send(route, method, encode_arguments(args, kwargs))

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):  # Python and its tools probe for such names.
            raise AttributeError(method)
        return self[method]


def type_name(target: Target, id: Text) -> str:
    if isinstance(target, str):
        return target
    try:
        declared = target._declared
    except AttributeError:
        raise TypeError(f"{target!r:.80} is no actor class, service class or name") from None
    if declared.service != (id is None):
        needs = "a service, and has no id" if declared.service else "an actor, and needs an id"
        raise TypeError(f"{declared.name} is {needs}")
    return declared.name


def call_options(timeout: Duration | None) -> bytes | None:
    timeout_ms = milliseconds("timeout", timeout)
    return None if timeout_ms in (None, -1) else encode({"timeoutMs": timeout_ms or 1})


async def send_call(route: Route, method: str, arguments: bytes) -> Any:
    origin, type, id, key, options = route
    return decode(await origin.ask((p.CALL, type, id, method, key, arguments, options)))


def send_tell(route: Route, method: str, arguments: bytes) -> Any:
    origin, type, id, key, _ = route
    return origin.effect((p.TELL, type, id, method, key, arguments, None))


class Sender(Generic[Done]):
    def _origin(self) -> Origin[Done]:
        raise NotImplementedError

    @overload
    def call(
        self,
        target: type[A],
        id: str,
        *,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> A: ...

    @overload
    def call(
        self,
        target: type[S],
        *,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> S: ...

    @overload
    def call(
        self,
        target: str,
        id: str | None = None,
        *,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> Proxy: ...

    def call(
        self,
        target: Target,
        id: str | None = None,
        *,
        idempotency_key: str | None = None,
        timeout: Duration | None = None,
    ) -> Any:
        """`await x.call(Account, "ada").deposit(5)` runs the method and gives its result."""
        options = None if timeout is None else call_options(timeout)
        route = self._origin(), type_name(target, id), id, idempotency_key, options
        return Proxy(send_call, route, target)

    def tell(
        self, target: Target, id: str | None = None, *, idempotency_key: str | None = None
    ) -> Proxy:
        """As call(), but nobody waits for the method."""
        route = self._origin(), type_name(target, id), id, idempotency_key, None
        return Proxy(send_tell, route, target)

    def actor(self, target: type[Actor] | str, id: str) -> Handle[Done]:
        name = type_name(target, text("an id", id))
        return Handle(
            self._origin(), name, id, None if isinstance(target, str) else target._declared
        )

    def publish(
        self, topic: str, event: Any, *, key: str | None = None, idempotency_key: str | None = None
    ) -> Done:
        options = None if idempotency_key is None else encode({"idempotencyKey": idempotency_key})
        return self._origin().effect(
            (p.PUBLISH, None, None, text("a topic", topic), key, encode(event), options)
        )

    async def create_topic(
        self,
        topic: str,
        *,
        partitions: int | None = None,
        retention: Duration | None = None,
        retention_bytes: int | None = None,
    ) -> bool:
        """Returns False, and changes nothing, if there is such a topic."""
        options = {
            "partitions": partitions,
            "retentionMs": milliseconds("retention", retention),
            "retentionBytes": limit("retention_bytes", retention_bytes),
        }
        command = p.CREATE_TOPIC, None, None, text("a topic", topic), None, None, encode(options)
        return bool(decode(await self._origin().ask(command)))

    async def delete_topic(self, topic: str) -> bool:
        """Returns False if there is no such topic."""
        command = p.DELETE_TOPIC, None, None, text("a topic", topic), None, None, None
        return bool(decode(await self._origin().ask(command)))
