"""What methods raise, and what callers catch."""

from typing import Any


class Terminal(Exception):
    """A failure that no retry can cure. It is also what the method's caller gets."""


class Retry(Exception):
    """A failure after which the method runs again, even though a caller waits."""


class Error(Exception):
    """A failure that came through Keel. `code` names its cause, as in "ETIMEDOUT"."""

    code = ""


class Invalid(Error, ValueError):
    """An option, a name or a size is wrong. Nothing was sent."""


class Timeout(Error, TimeoutError):
    """The call did not start within its timeout, and never will."""


class Unreachable(Error, ConnectionError):
    """No cluster answered."""


class Closed(Error):
    """The connection has ended. What was sent before may or may not take effect."""


class Fenced(Closed):
    """The cluster has given this process up for dead."""


class RemoteError(Error):
    """The method that was called has failed."""

    name = ""
    """Of the exception's class. It is empty if the method's language has none."""
    message = ""
    stack = ""


class RemoteTerminal(RemoteError, Terminal):
    pass


class RemoteTraceback(Exception):
    """The cause of a RemoteError, so that Python prints the remote stack above the local one."""


class Crash(BaseException):
    """The test kit has crashed the method. `except Exception` must not keep it running."""


_CLASSES: dict[str, type[Error]] = {
    "EINVAL": Invalid,
    "ENAMETOOLONG": Invalid,
    "EMSGSIZE": Invalid,
    "ETIMEDOUT": Timeout,
    "EHOSTUNREACH": Unreachable,
    "ESHUTDOWN": Closed,
    "ESTALE": Fenced,
}


def error_of(code: str, message: str) -> BaseException:
    if code == "ECONNABORTED":
        return Crash(message)
    error = _CLASSES.get(code, Error)(message)
    error.code = code
    return error


def error_of_failure(failure: dict[str, Any]) -> BaseException:
    code, message = failure["code"], failure["message"]
    if code != "EREMOTEIO":
        return error_of(code, message)
    name, stack = failure.get("name") or "", failure.get("stack") or ""
    kind = RemoteTerminal if failure.get("terminal") else RemoteError
    error = kind(f"{name}: {message}" if name else message)
    error.code, error.name, error.message, error.stack = code, name, message, stack
    if stack:
        error.__cause__ = RemoteTraceback("\n" + stack.rstrip())
    return error
