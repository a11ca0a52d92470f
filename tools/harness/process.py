"""A child process whose output goes to files."""

import contextlib
import ctypes
import os
import re
import signal
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from harness.waiting import PATIENCE_S, wait_for

_PR_SET_PDEATHSIG = 1
_prctl = ctypes.CDLL(None).prctl


def _read_from(path: Path, offset: int) -> bytes:
    with path.open("rb") as file:
        file.seek(offset)
        return file.read()


class Process:
    """Runs in a process group of its own, and dies with the thread that started it.

    The output of a `piped` one is read with receive(), which costs no polling.
    """

    def __init__(
        self, command: Sequence[str], stem: Path, environment: Mapping[str, str], piped: bool
    ) -> None:
        self.name = stem.name
        self._output = stem.with_name(stem.name + ".out")
        self._errors = stem.with_name(stem.name + ".err")
        with self._output.open("wb") as output, self._errors.open("wb") as errors:
            self._child = subprocess.Popen(
                command,
                cwd=stem.parent,
                env=environment,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE if piped else output,
                stderr=errors,
                start_new_session=True,
                preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
            )
        self.pid = self._child.pid

    @property
    def output(self) -> str:
        return self._output.read_text(errors="replace")

    @property
    def errors(self) -> str:
        return self._errors.read_text(errors="replace")

    def errors_from(self, offset: int) -> bytes:
        """For following a long log."""
        return _read_from(self._errors, offset)

    def output_from(self, offset: int) -> bytes:
        return _read_from(self._output, offset)

    @property
    def running(self) -> bool:
        return self._child.poll() is None

    def send(self, line: str) -> None:
        """Writes a line to its standard input."""
        assert self._child.stdin
        self._child.stdin.write(line.encode() + b"\n")
        self._child.stdin.flush()

    def receive(self) -> str:
        """The next line of a piped process's output."""
        assert self._child.stdout
        line: bytes = self._child.stdout.readline()
        if not line:
            raise RuntimeError(f"{self.name} ended with {self.wait()}:\n{self.errors}")
        return line.decode().rstrip("\n")

    def close_input(self) -> None:
        assert self._child.stdin
        with contextlib.suppress(BrokenPipeError):
            self._child.stdin.close()

    def expect(self, pattern: str, timeout_s: float = PATIENCE_S) -> re.Match[str]:
        """Waits until its output or errors match; fails at once if it exits without that."""

        def match() -> re.Match[str] | None:
            running = self.running
            found = re.search(pattern, self.output + self.errors, re.MULTILINE)
            if not found and not running:
                raise RuntimeError(f"{self.name} exited before {pattern!r}:\n{self.errors}")
            return found

        return wait_for(match, f"{self.name} to print {pattern!r}", timeout_s)

    def wait(self, timeout_s: float = PATIENCE_S) -> int:
        return self._child.wait(timeout_s)

    def signal(self, number: int) -> None:
        """Signals this process alone."""
        self._child.send_signal(number)

    def stop(self) -> int:
        """Asks it to end, and returns its exit code."""
        self.signal(signal.SIGTERM)
        return self.wait()

    def kill(self) -> None:
        """Kills it and its children."""
        self._signal_group(signal.SIGKILL)
        self.wait()
        self.close_input()
        if self._child.stdout:
            self._child.stdout.close()

    def freeze(self) -> None:
        self._signal_group(signal.SIGSTOP)

    def thaw(self) -> None:
        self._signal_group(signal.SIGCONT)

    def resident_bytes(self) -> int:
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE")

    def cpu_s(self) -> float:
        """The processor time of all its threads, those that have ended too."""
        clock = ctypes.c_int()
        if ctypes.CDLL(None).clock_getcpuclockid(self.pid, ctypes.byref(clock)):
            raise ProcessLookupError(self.name)
        return time.clock_gettime(clock.value)

    def _signal_group(self, number: int) -> None:
        # Once it is reaped, its number may be somebody else's.
        if self._child.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.pid, number)
