"""Installs the Python SDK from this repository's git URL, then makes a million calls with it."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from harness import Cluster, Sandbox
from soaking.shared import ROOT, build, must_run, positive

# Buffers and pools may settle at another size. One leaked object in a tenth of the calls is more.
GROWTH_MAX = {"objects": 1000, "blocks": 5000, "bytes": 1 << 20}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calls", type=positive, default=1_000_000, help="(a million)")


def install(directory: Path) -> Path:
    """What is committed, compiled by pip. Returns the interpreter that has it."""
    must_run([sys.executable, "-m", "venv", directory])
    url = f"git+{ROOT.as_uri()}#subdirectory=runtime/sdk/python"
    must_run([directory / "bin/pip", "install", "--no-index", url])
    return directory / "bin/python"


def run(options: argparse.Namespace) -> bool:
    directory = ROOT / "build-soak"
    build(ROOT, directory, ["keel"])
    with tempfile.TemporaryDirectory() as scratch, Sandbox(Path(scratch), directory) as sandbox:
        python = install(Path(scratch, "venv"))
        cluster = Cluster(sandbox, 1, ["--durability", "replicated"]).start()
        program = ROOT / "tests/e2e/python/leaks.py"
        done = sandbox.run(python, program, options.calls, env=cluster.env, timeout_s=3600)
    grown = json.loads(done.stdout)
    print(f"{options.calls} calls added", ", ".join(f"{grown[name]} {name}" for name in grown))
    return all(grown[name] <= most for name, most in GROWTH_MAX.items())
