"""The classes that users derive from."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, overload

from _keel import encode

from . import _protocol as p
from . import _tracing
from ._handle import Declared, Handle
from ._protocol import Command, Duration, Origin, Text, decode, limit, milliseconds, text
from ._sender import Proxy, Route, Sender, make_proxy, proxy_class

if TYPE_CHECKING:
    from ._host import Run
    from ._sender import Target

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable[..., Any])

# Calls that re-enter an actor share its object, so the object cannot say which one is running.
current_run: ContextVar[Run | None] = ContextVar("keel", default=None)

_HOOKS = ("activate", "deactivate")


def classic(method: Method) -> Method:
    """Opts a method out of being atomic: each of its effects commits by itself."""
    vars(method)["_keel_classic"] = True
    return method


@dataclass(frozen=True)
class Invocation:
    request: int
    """The same in every attempt and tail call."""
    attempt: int
    """From 1."""
    token: int
    """A fencing token. It is higher than any that a fenced host of this actor holds."""
    atomic: bool


@dataclass(frozen=True)
class TailCall:
    command: Command


def _make_tail_call(route: Route, method: str, arguments: bytes) -> TailCall:
    origin, type, id, _, options = route
    origin.run().made_tail_call = True
    command = p.TAIL_CALL, type, id, method, None, arguments, options
    return TailCall(command if _tracing.tracer is None else _tracing.in_current_span(command))


def _is_method(cls: type, name: str) -> bool:
    member = inspect.getattr_static(cls, name)
    if name.startswith("_") or not inspect.isfunction(member):
        return False
    if any(member is vars(base).get(name) for base in (Hosted, Sender, Handle)):
        return False
    # A decorator may put a plain function around a coroutine function.
    return inspect.iscoroutinefunction(inspect.unwrap(member, stop=inspect.iscoroutinefunction))


class Running:
    """Whichever method of an object is running. It is looked up for each command, so the object
    can keep a map or a proxy from one method to the next."""

    __slots__ = ("_instance",)

    def __init__(self, instance: Hosted) -> None:
        self._instance = instance

    def run(self) -> Run:
        run = current_run.get()
        if run is None or run.instance is not self._instance:
            raise RuntimeError(
                f"Keel is running no method of this {type(self._instance).__name__} here. A method "
                "must await all its work before it returns, and others must call it through a "
                "client, or in a test through keel.testing.Kit"
            )
        return run

    def ask(self, command: Command) -> Awaitable[Text]:
        run = self.run()
        return run.link.ask(command, run.number)

    def effect(self, command: Command) -> None:
        run = self.run()
        run.link.submit(command, 0, run.number)


class Hosted(Sender[None]):
    """What actors and services share."""

    _declared: ClassVar[Declared]
    _proxy: ClassVar[type[Proxy]]
    _service: ClassVar[bool]

    def __init_subclass__(
        cls,
        *,
        name: str | None = None,
        atomic: bool | None = None,
        pipelined: bool | None = None,
        retries: float | None = None,
        retry_delay: Duration | None = None,
        retry_delay_max: Duration | None = None,
        **others: Any,
    ) -> None:
        super().__init_subclass__(**others)
        if cls.__module__ == __name__:
            return
        given = {
            "atomic": atomic,
            "pipelined": pipelined,
            "retries": limit("retries", retries),
            "retryDelayMs": milliseconds("retry_delay", retry_delay),
            "retryDelayMaxMs": milliseconds("retry_delay_max", retry_delay_max),
        }
        inherited = cls._declared.settings if hasattr(cls, "_declared") else {}
        hooks = () if cls._service else _HOOKS
        cls._declared = Declared(
            cls.__name__ if name is None else text("a type's name", name),
            cls._service,
            frozenset(each for each in dir(cls) if each not in hooks and _is_method(cls, each)),
            inherited | {key: value for key, value in given.items() if value is not None},
        )
        cls._proxy = proxy_class(cls._declared)

    def _origin(self) -> Running:
        return Running(self)

    def tail_call(
        self, target: Target, id: str | None = None, *, release_lock: bool = False
    ) -> Proxy:
        """`return self.tail_call(Order, self.id).ship()` ends a method and requests the next."""
        options = encode({"releaseLock": True}) if release_lock else None
        return make_proxy(_make_tail_call, self._origin(), target, id, None, options)

    @overload
    async def step(self, name: str, function: Callable[[str], Awaitable[T]]) -> T: ...

    @overload
    async def step(self, name: str, function: Callable[[str], T]) -> T: ...

    async def step(self, name: str, function: Callable[[str], Any]) -> Any:
        """Makes an effect outside Keel and remembers its result, unless an earlier attempt has.

        The function gets an idempotency key that is equal in every attempt.
        """
        run, name = self._origin(), text("a step's name", name)
        memory = decode(await run.ask((p.RECALL, None, None, name, None, None, None)))
        if memory["found"]:
            return memory.get("result")
        result = function(memory["key"])
        value = encode(await result if inspect.isawaitable(result) else result)
        await run.ask((p.REMEMBER, None, None, None, memory["key"], value, None))
        return decode(value.decode())  # As a later attempt would get it.

    async def flush(self) -> None:
        """Waits until a classic method's effects so far are durable, and raises if one failed."""
        await self._origin().ask((p.FLUSH, None, None, None, None, None, None))

    @property
    def invocation(self) -> Invocation:
        facts = self._origin().run().describe()
        return Invocation(
            int(facts["request"]), facts["attempt"], int(facts["token"]), facts["atomic"]
        )


class Actor(Hosted, Handle[None]):
    """An object with an id and durable state, which runs one request at a time.

    Others can call each `async def` whose name has no leading underscore.
    """

    _service = False
    id: str

    def __init__(self) -> None:
        pass

    def _locate(self) -> tuple[Origin[None], Text, Text]:
        return self._origin(), None, None

    def _declaration(self) -> Declared:
        return self._declared

    async def activate(self) -> None:
        """Runs before the instance's first method. If it fails, so does that request."""

    async def deactivate(self) -> None:
        """Runs when the instance has been idle or is deleted, and not when its process ends."""


class Service(Hosted):
    """Methods with no id, state or lock, which run side by side and take one argument or none."""

    _service = True


def describe(cls: type[Hosted]) -> dict[str, Any]:
    """The class as an entry of the binding's option `types`."""
    if not (isinstance(cls, type) and issubclass(cls, Hosted) and hasattr(cls, "_declared")):
        raise TypeError(f"{cls!r:.80} is no class derived from keel.Actor or keel.Service")
    declared = cls._declared
    settings = dict(declared.settings)
    atomic = settings.pop("atomic", True)
    methods = sorted(declared.methods)
    classics = [m for m in methods if not atomic or hasattr(getattr(cls, m), "_keel_classic")]
    if not declared.service:
        settings |= {hook: getattr(cls, hook) is not getattr(Actor, hook) for hook in _HOOKS}
    names = {"name": declared.name, "methods": methods, "classic": classics}
    return names | settings | {"service": declared.service}
