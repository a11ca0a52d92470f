"""The tests that come with franz-go, run from Go's module cache."""

import re

from harness import Sandbox
from harness.kafka import KafkaCluster
from soaking.shared import ROOT, SoakError, must_run

MODULE = ROOT / "tests/clients/go"
PACKAGE = "github.com/twmb/franz-go/pkg/kgo"
LEFT_OUT = "TestConsumeRegex"  # It wants __consumer_offsets to exist.


def try_suite(sandbox: Sandbox, records: int) -> str:
    program = sandbox.directory / "kgo.test"
    must_run(["go", "-C", MODULE, "test", "-c", "-vet=off", "-o", program, PACKAGE])
    cluster = KafkaCluster(sandbox).start()
    env = {"KGO_SEEDS": cluster.brokers, "KGO_TEST_RECORDS": str(records), "KGO_LOG_LEVEL": "none"}
    options = ["-test.v", "-test.timeout=20m", "-test.parallel=8"]
    # One of the tests reads the package's source.
    source = sandbox.run("go", "-C", MODULE, "list", "-f", "{{.Dir}}", PACKAGE).stdout.strip()
    suite = sandbox.start(
        "env", "-C", source, program, *options, f"-test.skip=^{LEFT_OUT}$", name="suite", env=env
    )
    status = suite.wait(21 * 60)
    results = re.findall(r"(?m)^--- (PASS|SKIP|FAIL): (\S+)", suite.output)
    if status:
        failed = [name for result, name in results if result == "FAIL"]
        raise SoakError(f"{' '.join(failed)} failed; see {suite.name}.out\n{suite.errors[:2000]}")
    passed = sum(result == "PASS" for result, _ in results)
    return f"{passed} tests passed, and {len(results) - passed} skipped themselves"
