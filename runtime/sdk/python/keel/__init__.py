"""Actors that are exact through any crash. docs/python.md in Keel's repository is the reference."""

from _keel import VERSION

from ._actor import Actor, Invocation, Service, classic
from ._blocking import BlockingClient, BlockingHandle, BlockingState
from ._client import Client, connect, serve
from ._errors import (
    Closed,
    Error,
    Fenced,
    Invalid,
    RemoteError,
    Retry,
    Terminal,
    Timeout,
    Unreachable,
)
from ._handle import Handle, Reminder, State, Subscription

__version__ = VERSION

__all__ = [
    "Actor",
    "BlockingClient",
    "BlockingHandle",
    "BlockingState",
    "Client",
    "Closed",
    "Error",
    "Fenced",
    "Handle",
    "Invalid",
    "Invocation",
    "Reminder",
    "RemoteError",
    "Retry",
    "Service",
    "State",
    "Subscription",
    "Terminal",
    "Timeout",
    "Unreachable",
    "classic",
    "connect",
    "serve",
]
