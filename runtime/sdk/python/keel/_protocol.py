"""The numbers of runtime/sdk/binding/binding.h and runtime/sdk/kit/kit.h, and their values."""

import json
import math
from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any, Protocol, TypeVar

CALL, TELL, DELETE, RETURN, FAIL, TAIL_CALL = range(6)
GET, SET, CLEAR, COUNT, SCAN, UPDATE = range(6, 12)
REMIND, UNREMIND, REMINDERS = range(12, 15)
CREATE_TOPIC, DELETE_TOPIC, PUBLISH, SUBSCRIBE, UNSUBSCRIBE, SUBSCRIPTIONS = range(15, 21)
RECALL, REMEMBER, FLUSH, DESCRIBE, DRAIN, LEAVE = range(21, 27)
KIT_ADVANCE, KIT_CRASH, KIT_STATUS, KIT_FAILED, KIT_EVENTS = range(64, 69)

ANSWER, FAILURE, INVOKE, ACTIVATE, DEACTIVATE, PREEMPT, DROP, JOINED, ENDED = range(9)

Text = str | None
Duration = float | timedelta
"""Seconds, or a timedelta."""

Command = tuple[int, Text, Text, Text, Text, bytes | str | None, bytes | None]
"""An operation, with its type, id, name, key, value and options."""

Done_co = TypeVar("Done_co", covariant=True)


class Origin(Protocol[Done_co]):
    """Where commands come from: a client, or a running method."""

    def ask(self, command: Command) -> Awaitable[Text]:
        """Submits the command now. Its answer is JSON, or None."""

    def effect(self, command: Command) -> Done_co:
        """For a command with no answer, which a client awaits and a method does not."""


# json.loads() spends most of its time around this, on the short texts of a call.
_scan: Callable[[str, int], tuple[Any, int]] = vars(json.JSONDecoder())["scan_once"]


def decode(text: Text) -> Any:
    if text is None:
        return None
    try:
        return _scan(text, 0)[0]
    except StopIteration:  # It begins with space.
        return json.loads(text)


def text(name: str, value: str) -> str:
    """To the C side None is an absent text, which changes what a command means."""
    if not isinstance(value, str):
        raise TypeError(f"{name} must be a str, not {value!r:.80}")
    return value


def limit(name: str, value: float | None) -> float | None:
    """The C side spells infinity as -1."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{name} must be a number, not {value!r:.80}")
    if not value >= 0:
        raise ValueError(f"{name} must be 0 or more, not {value}")
    return -1 if value == math.inf else value


def milliseconds(name: str, duration: Duration | None) -> int | None:
    seconds = limit(name, duration.total_seconds() if isinstance(duration, timedelta) else duration)
    if seconds is None or seconds <= 0:
        return None if seconds is None else int(seconds)
    return max(round(seconds * 1000), 1)  # To the C side, 0 often means none.
