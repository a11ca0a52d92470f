"""Kafka's clients, unmodified, on three nodes whose leader is killed again and again."""

import argparse
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness import Sandbox
from soaking.clients import connect, franz, migration
from soaking.clients.libraries import AIOKAFKA, KAFKAJS, Library, try_library
from soaking.shared import SoakError, add_build_option, built, must_run, positive


def in_go(sandbox: Sandbox, name: str, idempotent: bool) -> Library:
    program = sandbox.directory / "client"
    must_run(["go", "-C", franz.MODULE, "build", "-buildvcs=false", "-o", program])
    return Library([program, name], idempotent)


TRIALS: dict[str, Callable[[Sandbox, argparse.Namespace], str]] = {
    "kafkajs": lambda box, given: try_library(box, KAFKAJS, given.rounds),
    "aiokafka": lambda box, given: try_library(box, AIOKAFKA, given.rounds),
    "sarama": lambda box, given: try_library(box, in_go(box, "sarama", True), given.rounds),
    "kafka-go": lambda box, given: try_library(box, in_go(box, "kafka-go", False), given.rounds),
    "franz-go": lambda box, given: franz.try_suite(box, given.records),
    "connect": lambda box, given: connect.try_connect(box, given.rounds),
    "migration": lambda box, given: migration.try_migration(box, given.rounds),
}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(TRIALS)} (all)")
    parser.add_argument("--rounds", type=positive, default=3, help="leaders to kill (3)")
    parser.add_argument("--records", type=positive, default=20_000, help="for franz-go (20000)")
    add_build_option(parser)


def passes(name: str, build: Path, options: argparse.Namespace) -> bool:
    home = Path(tempfile.mkdtemp(prefix=f"keel-{name}-"))
    try:
        with Sandbox(home, build) as sandbox:
            outcome = TRIALS[name](sandbox, options)
            if sandbox.crashed():
                raise SoakError("a node has crashed")
    except (SoakError, OSError, RuntimeError, subprocess.TimeoutExpired) as error:
        print(f"FAILED {name}, whose logs are in {home}: {error}", flush=True)
        return False
    shutil.rmtree(home)
    print(f"ok {name}: {outcome}", flush=True)
    return True


def run(options: argparse.Namespace) -> bool:
    if unknown := set(options.names) - set(TRIALS):
        raise SoakError(f"there is no trial {min(unknown)}; choose from {', '.join(TRIALS)}")
    build = built(options)
    return all([passes(name, build, options) for name in options.names or TRIALS])
