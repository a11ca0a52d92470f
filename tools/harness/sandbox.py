"""A scratch directory and the processes that run in it."""

import os
import re
import subprocess
import tempfile
from collections.abc import Mapping
from pathlib import Path

from harness.process import Process
from harness.waiting import PATIENCE_S

ROOT = Path(__file__).resolve().parents[2]

# Settings that would point a child at something other than what its owner started.
_OUTSIDE_SETTINGS = re.compile(
    r"KEEL_(?!IO$|CACHE$)|KAR_|KAFKA_|REDIS_|(?i:(http|https|all)_proxy)"
)
_CRASH_REPORT = re.compile(r"ERROR: \w+Sanitizer|: runtime error: |keel: bug at ")

Argument = str | int | float | Path


class Sandbox:
    """Kills whatever it started when its `with` block ends."""

    def __init__(self, directory: Path, build: Path) -> None:
        self.directory = directory
        self.build = build
        self.keel = build / "keel"
        self.processes: list[Process] = []
        self.environment = {k: v for k, v in os.environ.items() if not _OUTSIDE_SETTINGS.match(k)}

    def __enter__(self) -> "Sandbox":
        return self

    def __exit__(self, *exception: object) -> None:
        for process in reversed(self.processes):
            process.kill()

    def part(self) -> "Sandbox":
        """Another sandbox within this one, for processes that should end sooner."""
        return Sandbox(Path(tempfile.mkdtemp(prefix="part-", dir=self.directory)), self.build)

    def start(
        self,
        *command: Argument,
        name: str = "",
        env: Mapping[str, str] | None = None,
        piped: bool = False,
    ) -> Process:
        """Starts a process in the background. `env` adds to the sandbox's environment."""
        stem = self.directory / f"{len(self.processes):02}-{name or Path(str(command[0])).name}"
        process = Process(
            [str(word) for word in command], stem, {**self.environment, **(env or {})}, piped
        )
        self.processes.append(process)
        return process

    def run(
        self,
        *command: Argument,
        env: Mapping[str, str] | None = None,
        stdin: str = "",
        check: bool = True,
        timeout_s: float = PATIENCE_S,
    ) -> subprocess.CompletedProcess[str]:
        """Runs a command to its end. With `check`, it must succeed. It must never crash."""
        done = subprocess.run(
            [str(word) for word in command],
            cwd=self.directory,
            env={**self.environment, **(env or {})},
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout_s,
        )
        if (check and done.returncode) or _CRASH_REPORT.search(done.stderr):
            raise RuntimeError(f"{done.args} ended with {done.returncode}:\n{done.stderr}")
        return done

    def crashed(self) -> list[Process]:
        """Those that broke an invariant or that a sanitizer objected to."""
        return [process for process in self.processes if _CRASH_REPORT.search(process.errors)]
