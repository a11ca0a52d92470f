"""tools/demo, which the README offers."""

import re

from harness import ROOT


def test_demo_survives_both_kills_and_cleans_up(sandbox):
    done = sandbox.run(ROOT / "tools/demo", env={"KEEL_BUILD": str(sandbox.build)}, timeout_s=150)
    counters = re.findall(r"^[a-z]+ +(\d+) +(\d+)$", done.stdout, re.M)
    assert len(counters) == 8
    assert all(value == acknowledged != "0" for value, acknowledged in counters)
    assert done.stdout.count("outage") == 2
    assert not list(sandbox.build.glob("demo-*"))
