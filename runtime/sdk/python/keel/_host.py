"""Runs the invocations that a connection is given, each as a task."""

from __future__ import annotations

import asyncio
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from _keel import encode

from . import _protocol as p
from . import _tracing
from ._actor import Hosted, TailCall, current_run, describe
from ._errors import Crash, RemoteError, Retry, Terminal
from ._protocol import Command, Text, decode

if TYPE_CHECKING:
    from ._link import LoopLink


class Run:
    """One invocation."""

    __slots__ = ("instance", "link", "made_tail_call", "number", "preempted", "task")

    task: asyncio.Task[None]

    def __init__(self, link: LoopLink, number: int) -> None:
        self.link, self.number = link, number
        self.instance: Hosted | None = None
        self.preempted = self.made_tail_call = False

    def describe(self) -> dict[str, Any]:
        command = p.DESCRIBE, None, None, None, None, None, None
        description: dict[str, Any] = decode(self.link.submit(command, 0, self.number) or None)
        return description


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


def failure_of(error: BaseException, terminal: bool = False) -> Command:
    if isinstance(error, RemoteError):
        name, message = str(error.name), str(error.message)
    else:
        name = type(error).__name__
        try:
            message = str(error)
        except Exception:
            message = "(its __str__ has failed)"
    frames = error.__traceback__ and error.__traceback__.tb_next  # The first is the host's own.
    stack = "".join(traceback.format_exception(type(error), error, frames))
    terminal = terminal or isinstance(error, Terminal)
    options = encode({"terminal": terminal, "retry": not terminal and isinstance(error, Retry)})
    return p.FAIL, None, None, _printable(name), _printable(stack), _printable(message), options


def _refusal_of(what: str, error: TypeError | ValueError) -> Command:
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return failure_of(kind(f"the method's {what} was refused: {error}"), terminal=True)


def ending_of(run: Run, result: object) -> Command:
    if isinstance(result, TailCall):
        return result.command
    if run.made_tail_call:
        mistake = TypeError("the method made a tail call and did not return it")
        return failure_of(mistake, terminal=True)
    try:
        return p.RETURN, None, None, None, None, encode(result), None
    except (TypeError, ValueError) as error:
        return _refusal_of("result", error)


class Host:
    def __init__(self, classes: Sequence[type[Hosted]]) -> None:
        self.types = [describe(cls) for cls in classes]
        self._classes = list(classes)
        self._instances: dict[int, Hosted] = {}  # A service's is under the complement of its type.
        self._runs: dict[int, Run] = {}

    def start(self, link: LoopLink, event: tuple[Any, ...]) -> None:
        run = self._runs[event[1]] = Run(link, event[1])
        run.task = link.loop.create_task(self._run(run, event))

    def preempt(self, number: int) -> None:
        if run := self._runs.get(number):
            run.preempted = True
            if run.instance is not None:  # A task that is cancelled before it starts never runs.
                run.task.cancel()

    def drop(self, instance: int) -> None:
        self._instances.pop(instance, None)

    def stop(self) -> None:
        """The connection has ended, so what still runs here is retried elsewhere."""
        for number in list(self._runs):
            self.preempt(number)
        self._instances.clear()

    def _make_instance(self, key: int, type: int, id: Text) -> Hosted:
        cls = self._classes[type]
        instance = cls.__new__(cls)
        if not cls._service:
            instance.id = id or ""  # type: ignore[attr-defined]
        cls.__init__(instance)
        self._instances[key] = instance
        return instance

    async def _run(self, run: Run, event: tuple[Any, ...]) -> None:
        kind, number, arguments, key, type, method, id, keywords = event
        key = key or ~type
        current_run.set(run)
        try:
            if run.preempted:
                raise asyncio.CancelledError
            instance = self._instances.get(key)
            if instance is None:
                instance = self._make_instance(key, type, id)
            run.instance = instance
            if kind == p.INVOKE:
                name = self.types[type]["methods"][method]
                function = getattr(instance.__class__, name)
                named = decode(keywords) if keywords else {}
                if _tracing.tracer is None:
                    result = await function(instance, *decode(arguments), **named)
                else:
                    with _tracing.running(run.describe(), self.types[type]["name"], id, name):
                        result = await function(instance, *decode(arguments), **named)
                ending = ending_of(run, result)
            else:
                hook = getattr(instance, "activate" if kind == p.ACTIVATE else "deactivate")
                result = hook()
                if result is not None and not isinstance(result, TailCall):
                    result = await result
                # Nobody reads a hook's result, but the binding refuses its tail call.
                ending = ending_of(run, result if isinstance(result, TailCall) else None)
        except (KeyboardInterrupt, SystemExit):
            run.link.abort()  # The process is ending, which is no failure of the method.
            raise
        except GeneratorExit:  # Its loop was closed, and the task is being collected.
            raise
        except Crash:
            ending = p.RETURN, None, None, None, None, encode(None), None
        except BaseException as error:
            ending = failure_of(error)
        finally:
            del self._runs[number]
            run.instance = None
        try:
            run.link.end_invocation(number, ending)
        except (TypeError, ValueError) as error:  # An id or a name is no text, so it has not ended.
            run.link.end_invocation(number, _refusal_of("tail call", error))
