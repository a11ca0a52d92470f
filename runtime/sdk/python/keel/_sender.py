"""Calls, tells and events, which a method and a client send in the same way."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, cast, overload

from _keel import encode

from . import _protocol as p
from . import _tracing
from ._handle import Declared, Done, Handle
from ._protocol import Command, Duration, Origin, Text, decode, limit, milliseconds, text

if TYPE_CHECKING:
    from ._actor import Actor, Hosted, Service

    Target = type[Hosted] | str

A = TypeVar("A", bound="Actor")
S = TypeVar("S", bound="Service")

Route = tuple[Any, str, Text, Text, bytes | None]
"""What a proxy's requests share: their origin, type, id, idempotency key and options."""
Send = Callable[[Route, str, bytes], Any]


class Proxy:
    """Stands for an actor or a service. Calling an attribute of it makes a request."""

    __slots__ = ("_route", "_send")

    _declared: ClassVar[Declared | None] = None
    _route: Route
    _send: Send

    def __getitem__(self, method: str) -> Callable[..., Any]:
        if self._declared:
            self._declared.check(method)
        return MethodType(_stub(method), self)

    def __getattr__(self, method: str) -> Callable[..., Any]:
        if method.startswith("_"):  # Python and its tools probe for such names.
            raise AttributeError(method)
        return self[method]


def _stub(method: str) -> Callable[..., Any]:
    def stub(proxy: Proxy, /, *args: Any, **kwargs: Any) -> Any:
        arguments = encode({"args": args, "kwargs": kwargs} if kwargs else args)
        return proxy._send(proxy._route, method, arguments)

    return stub


def proxy_class(declared: Declared) -> type[Proxy]:
    """With real methods, since going through __getattr__ costs a caller a seventh of its time."""
    stubs = {method: _stub(method) for method in declared.methods}
    return type("Proxy", (Proxy,), {"__slots__": (), "_declared": declared, **stubs})


def make_proxy(
    send: Send, origin: object, target: Target, id: Text, key: Text, options: bytes | None
) -> Proxy:
    if isinstance(target, str):
        proxy, name = Proxy(), target
    else:
        name = declaration(target, id).name
        proxy = target._proxy()
    proxy._send, proxy._route = send, (origin, name, id, key, options)
    return proxy


def declaration(target: type[Hosted], id: Text) -> Declared:
    try:
        declared = target._declared
    except AttributeError:
        raise TypeError(f"{target!r:.80} is no actor class, service class or name") from None
    if declared.service != (id is None):
        needs = "a service, and has no id" if declared.service else "an actor, and needs an id"
        raise TypeError(f"{declared.name} is {needs}")
    return declared


def call_options(timeout: Duration | None) -> bytes | None:
    timeout_ms = milliseconds("timeout", timeout)
    return None if timeout_ms in (None, -1) else encode({"timeoutMs": timeout_ms or 1})


async def send_call(route: Route, method: str, arguments: bytes) -> Any:
    origin, type, id, key, options = route
    command = p.CALL, type, id, method, key, arguments, options
    if _tracing.tracer is None:
        return decode(await origin.ask(command))
    with _tracing.sending(command) as traced:
        return decode(await origin.ask(traced))


async def _await_effect_in_span(origin: Origin[Any], command: Command) -> None:
    with _tracing.sending(command) as traced:
        await origin.effect(traced)


def send_effect(origin: Origin[Done], command: Command) -> Done:
    if _tracing.tracer is None:
        return origin.effect(command)
    if inspect.iscoroutinefunction(origin.effect):  # It sends only when it is awaited.
        return cast("Done", _await_effect_in_span(origin, command))
    with _tracing.sending(command) as traced:
        return origin.effect(traced)


def send_tell(route: Route, method: str, arguments: bytes) -> Any:
    origin, type, id, key, _ = route
    return send_effect(origin, (p.TELL, type, id, method, key, arguments, None))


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
        return make_proxy(send_call, self._origin(), target, id, idempotency_key, options)

    def tell(
        self, target: Target, id: str | None = None, *, idempotency_key: str | None = None
    ) -> Proxy:
        """As call(), but nobody waits for the method."""
        return make_proxy(send_tell, self._origin(), target, id, idempotency_key, None)

    def actor(self, target: type[Actor] | str, id: str) -> Handle[Done]:
        id = text("an id", id)
        if isinstance(target, str):
            return Handle(self._origin(), target, id, None)
        declared = declaration(target, id)
        return Handle(self._origin(), declared.name, id, declared)

    def publish(
        self, topic: str, event: Any, *, key: str | None = None, idempotency_key: str | None = None
    ) -> Done:
        options = None if idempotency_key is None else encode({"idempotencyKey": idempotency_key})
        command = p.PUBLISH, None, None, text("a topic", topic), key, encode(event), options
        return send_effect(self._origin(), command)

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
