"""Adds up the results that the stages of tools/test left in a build directory."""

import json
import re
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree


def lint_results(log: Path) -> Counter[str]:
    words = Counter(line.split(" ")[0] for line in log.read_text(errors="replace").splitlines())
    return Counter(passed=words["ok"], failed=words["FAILED"])


def unit_results(log: Path) -> Counter[str]:
    total: Counter[str] = Counter()
    for line in log.read_text().splitlines():
        program = json.loads(line)
        cases = Counter(re.findall(r"^\[ +(OK|SKIPPED) +\] \w", program.get("stdout", ""), re.M))
        total.update(passed=cases["OK"], skipped=cases["SKIPPED"])
        if program["result"] == "SKIP":
            total["skipped"] += 1
        elif program["result"] != "OK":
            total["failed"] += 1
        elif not cases:
            total["passed"] += 1
    return total


def e2e_results(report: Path) -> Counter[str]:
    total: Counter[str] = Counter()
    for case in ElementTree.parse(report).iter("testcase"):
        marks = {child.tag for child in case}
        if marks & {"failure", "error"}:
            total["failed"] += 1
        else:
            total["skipped" if "skipped" in marks else "passed"] += 1
    return total


def main(build: Path, broken_stages: int) -> int:
    total: Counter[str] = Counter()
    for name, results in (
        ("results/lint.log", lint_results),
        ("meson-logs/testlog.json", unit_results),
        ("results/e2e.xml", e2e_results),
        ("results/epoll.xml", e2e_results),
    ):
        if (build / name).exists():
            total += results(build / name)
    # A stage that died before writing its results still counts.
    failed = max(total["failed"], broken_stages)
    if total["skipped"]:
        print(f"{total['skipped']} skipped")
    print(f"{total['passed']} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), int(sys.argv[2])))
