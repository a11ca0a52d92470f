"""Builds, options and progress."""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
SANITIZED = ("-Doptimization=1", "-Db_sanitize=address,undefined", "-Db_lundef=false")
STRICT = {"UBSAN_OPTIONS": "halt_on_error=1:abort_on_error=1:print_stacktrace=1"}


class SoakError(Exception):
    """A campaign cannot run."""


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 1 up")
    return int(text)


def add_jobs_option(parser: argparse.ArgumentParser) -> None:
    cores = len(os.sched_getaffinity(0))
    parser.add_argument("--jobs", type=positive, default=cores, help="processes (one per core)")


def must_run(command: Sequence[str | Path], env: Mapping[str, str] | None = None) -> None:
    done = subprocess.run(command, env=os.environ | dict(env or {}), capture_output=True, text=True)
    if done.returncode:
        raise SoakError(f"{command[0]} failed:\n{done.stdout[-4000:]}{done.stderr[-4000:]}")


def build(
    source: Path,
    directory: Path,
    targets: Sequence[str],
    options: Sequence[str] = (),
    env: Mapping[str, str] | None = None,
) -> None:
    if not (directory / "build.ninja").exists():
        must_run(["meson", "setup", directory, source, "-Dtests=true", *options], env)
    must_run(["ninja", "-C", directory, *targets])


def add_build_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--build", type=Path, help="a build directory to use as it is")


def built(options: argparse.Namespace) -> Path:
    """The build directory whose `keel` is to run."""
    directory: Path = (options.build or ROOT / "build").resolve()
    if not options.build:
        build(ROOT, directory, ["keel"])
    return directory


class Progress:
    """A line that is rewritten on a terminal, and otherwise repeated every ten seconds."""

    def __init__(self) -> None:
        self.started = self.shown = time.monotonic()

    def elapsed(self) -> float:
        return time.monotonic() - self.started

    def show(self, text: str) -> None:
        if sys.stderr.isatty():
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - self.shown >= 10:
            self.shown = time.monotonic()
            print(text, file=sys.stderr, flush=True)

    def say(self, text: str) -> None:
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
        print(text, flush=True)
