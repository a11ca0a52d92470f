"""Makes a million calls of every kind through the TypeScript SDK, and checks that none leaks."""

import argparse
import json
import tempfile
from pathlib import Path

from harness import Cluster, Sandbox
from harness.node_sdk import node_environment
from soaking.shared import ROOT, SANITIZED, build, positive

# In the second half of the calls. The first has filled the pools and compiled the code.
HEAP_GROWTH_MAX = 1 << 20
RESIDENT_GROWTH_MAX = 16 << 20


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--calls", type=positive, default=1_000_000)
    parser.add_argument("--sanitize", action="store_true", help="with ASan, LSan and UBSan")


def run(options: argparse.Namespace) -> bool:
    directory = ROOT / ("build-test" if options.sanitize else "build-soak")
    build(ROOT, directory, ["keel", "node-sdk"], SANITIZED if options.sanitize else ())
    return churn(directory, options.calls, options.sanitize)


def churn(directory: Path, calls: int, sanitized: bool) -> bool:
    with tempfile.TemporaryDirectory() as scratch, Sandbox(Path(scratch), directory) as sandbox:
        cluster = Cluster(sandbox, size=1, flags=["--durability", "replicated"]).start()
        done = sandbox.run(
            *("node", "--expose-gc", ROOT / "tests/e2e/node_sdk/churn.js", calls),
            env=node_environment(sandbox) | cluster.env,
            timeout_s=60 + calls / 500,
        )
    first, second = json.loads(done.stdout)
    heap, resident = (second[name] - first[name] for name in ("heapUsed", "rss"))
    print(f"The last {calls // 2:,} calls added {heap:,} bytes of heap and {resident:,} resident.")
    # ASan holds freed memory back, and finds leaks by itself.
    return bool(heap < HEAP_GROWTH_MAX and (sanitized or resident < RESIDENT_GROWTH_MAX))
