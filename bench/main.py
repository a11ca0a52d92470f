"""Runs one suite. Each module in suites/ is one, with

a docstring                 whose first line is its summary
measure(sandbox, options)   which returns its rows
add_options(parser)         optional: its own flags
failed(rows)                optional: whether the run shows a wrong result
"""

import argparse
import importlib
import json
import os
import pkgutil
import signal
import sys
import tempfile
from pathlib import Path

from common.rows import format_table
from harness import ROOT, Sandbox


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run", description="Keel's benchmarks. Run them while nothing else runs."
    )
    suites = parser.add_subparsers(metavar="SUITE", required=True)
    for module in pkgutil.iter_modules([str(ROOT / "bench/suites")]):
        suite = importlib.import_module(f"suites.{module.name}")
        about = suite.__doc__ or ""
        flags = suites.add_parser(module.name, help=about.splitlines()[0], description=about)
        flags.add_argument("--quick", action="store_true", help="a short run, within 45 s")
        flags.add_argument("--json", action="store_true", help="print one object of named rows")
        flags.add_argument(
            "--data",
            type=Path,
            metavar="DIR",
            help="where the nodes write, which picks the disk (default: the build directory)",
        )
        flags.set_defaults(suite=suite)
        if hasattr(suite, "add_options"):
            suite.add_options(flags)
    return parser.parse_args()


def main() -> int:
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    build = ROOT / os.environ.get("KEEL_BUILD", "build")
    os.sync()  # Or the kernel would write out the build during the run.
    try:
        # Not in /tmp, which is often memory, where a sync costs nothing.
        with (
            tempfile.TemporaryDirectory(prefix="bench-", dir=options.data or build) as scratch,
            Sandbox(Path(scratch).resolve(), build) as sandbox,
        ):
            rows = options.suite.measure(sandbox, options)
    except KeyboardInterrupt:
        return 1
    except (RuntimeError, OSError) as error:
        print(f"bench/run: {error}", file=sys.stderr)
        return 1
    print(json.dumps(rows) if options.json else format_table(rows))
    return 1 if hasattr(options.suite, "failed") and options.suite.failed(rows) else 0


if __name__ == "__main__":
    sys.exit(main())
