"""Spans, through OpenTelemetry's API. Without it the C side still passes trace contexts on."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from _keel import encode

from . import _protocol as p
from ._protocol import Command, Text, decode

try:
    _trace: Any = importlib.import_module("opentelemetry.trace")
    _w3c: Any = importlib.import_module("opentelemetry.trace.propagation.tracecontext")
except ModuleNotFoundError:
    _trace = None

tracer: Any = None
"""None until the application has set a provider, so that idle tracing is free."""


def look_for_provider() -> None:
    global tracer
    if _trace and tracer is None:
        provider = _trace.get_tracer_provider()
        if not isinstance(provider, _trace.ProxyTracerProvider):
            tracer = provider.get_tracer("keel-actors")


def _attributes(type: Text, id: Text, method: Text) -> dict[str, Any]:
    given = {"rpc.system": "keel", "rpc.service": type, "rpc.method": method, "keel.actor.id": id}
    return {name: value for name, value in given.items() if isinstance(value, str)}


def in_current_span(command: Command) -> Command:
    options: dict[str, Any] = decode(command[6].decode()) if command[6] else {}
    _w3c.TraceContextTextMapPropagator().inject(options)
    return (*command[:6], encode(options))


@contextmanager
def sending(command: Command) -> Iterator[Command]:
    """A span around a call, a tell or an event. It gives the command to send in its place."""
    operation, type, id, name = command[:4]
    if operation == p.PUBLISH:
        title = f"publish {name}"
        attributes = {"messaging.system": "keel", "messaging.destination.name": name}
    else:
        title, attributes = f"{type}.{name}", _attributes(type, id, name)
    kind = _trace.SpanKind.CLIENT if operation == p.CALL else _trace.SpanKind.PRODUCER
    with tracer.start_as_current_span(title, kind=kind, attributes=attributes):
        yield in_current_span(command)


def running(arrival: dict[str, Any], type: str, id: Text, method: str) -> Any:
    """A context manager: the span of one attempt at a method."""
    attempt = {"keel.request": arrival["request"], "keel.attempt": arrival["attempt"]}
    headers = {name: arrival[name] for name in ("traceparent", "tracestate") if arrival[name]}
    return tracer.start_as_current_span(
        f"{type}.{method}",
        context=_w3c.TraceContextTextMapPropagator().extract(headers),
        kind=_trace.SpanKind.SERVER if arrival["isCall"] else _trace.SpanKind.CONSUMER,
        attributes=_attributes(type, id, method) | attempt,
    )
