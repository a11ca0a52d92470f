"""The C side of the package `keel`. runtime/sdk/binding/binding.h has its contract."""

from typing import Any, Literal

VERSION: str

class Refused(Exception):
    """Its arguments are a code, such as "EINVAL", and a message."""

class Connection:
    def __init__(self, options: bytes, kit: bool, /) -> None: ...
    def submit(
        self,
        operation: int,
        ticket: int,
        invocation: int,
        type: str | None,
        id: str | None,
        name: str | None,
        key: str | None,
        value: bytes | str | None,
        options: bytes | None,
        /,
    ) -> str | Literal[False] | None:
        """Returns the answer's value, or False if an event will bring it."""

    def poll(self, woken: bool, /) -> list[tuple[Any, ...]] | None:
        """An event is (kind, number, value). One that starts an invocation goes on with (instance,
        type, method, id, keywords). An empty text is None."""

    def descriptor(self) -> int: ...
    def timeout_ms(self) -> int: ...
    def close(self) -> None: ...

def encode(value: object, /) -> bytes: ...
