"""Runs the libFuzzer targets of tests/fuzz/ under ASan and UBSan. The corpus and the time spent on
each are kept in build-fuzz/, so one run goes on from the last."""

import argparse
import json
import os
import re
import subprocess
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor

from soaking.shared import (
    ROOT,
    SANITIZED,
    STRICT,
    Progress,
    SoakError,
    add_jobs_option,
    build,
    positive,
)

BUILD = ROOT / "build-fuzz"
FOLDER = ROOT / "tests/fuzz"
STATUS = re.compile(r"#(\d+)\s+\w+\s+cov: (\d+)")


def all_targets() -> list[str]:
    sources = sorted(FOLDER.glob("*.c"))
    return [file.stem for file in sources if file.name != "driver.c"]


def program_of(target: str) -> str:
    return f"tests/fuzz/fuzz-{target}"


def add_to_totals(target: str, **amounts: int) -> Counter[str]:
    file = BUILD / "corpus" / f"{target}.json"
    totals = Counter[str](json.loads(file.read_text()) if file.exists() else {})
    totals.update(amounts)
    file.write_text(json.dumps(totals))
    return totals


def fuzz(target: str, seconds: int, progress: Progress) -> bool:
    corpus = BUILD / "corpus" / target
    corpus.mkdir(parents=True, exist_ok=True)
    kept = FOLDER / "inputs" / target
    command = [
        str(BUILD / program_of(target)),
        f"-max_total_time={seconds}",
        "-timeout=60",
        "-entropic=0",  # With thousands of edges in every run, it costs more than the runs do.
        f"-artifact_prefix={BUILD}/{target}-",
        str(corpus),
        *([str(kept)] if kept.is_dir() else []),
    ]
    inputs = edges = 0
    last_lines: deque[str] = deque(maxlen=80)
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, env=os.environ | STRICT, text=True, errors="replace"
    ) as process:
        for line in process.stderr or ():
            if status := STATUS.match(line):
                inputs, edges = int(status[1]), int(status[2])
                progress.show(f"{target}: {inputs:,} inputs, {edges:,} edges")
            else:
                last_lines.append(line)
        _, wait_status, usage = os.wait4(process.pid, 0)
    if wait_status:
        progress.say(f"{''.join(last_lines)}{target} FAILED. Fix it, and keep the input in {kept}/")
        return False
    cpu_seconds = int(usage.ru_utime + usage.ru_stime)
    totals = add_to_totals(target, seconds=seconds, cpu_seconds=cpu_seconds, inputs=inputs)
    progress.say(
        f"{target:<12} {edges:>6,} edges; so far {totals['inputs']:,} inputs "
        f"in {totals['seconds']} s, with {totals['cpu_seconds']} s of CPU"
    )
    return True


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="in tests/fuzz/ (all)")
    parser.add_argument("--seconds", type=positive, default=600, help="for each target (600)")
    add_jobs_option(parser)


def run(options: argparse.Namespace) -> bool:
    known = all_targets()
    if unknown := set(options.names) - set(known):
        raise SoakError(f"there is no target {min(unknown)}; choose from {', '.join(known)}")
    targets = list(dict.fromkeys(options.names or known))

    progress = Progress()
    progress.say(f"building {BUILD.name}/")
    instrumented = [
        *SANITIZED,
        "-Dfuzz=true",
        "-Dwerror=false",
        "-Dc_args=-fsanitize=fuzzer-no-link",
    ]
    build(ROOT, BUILD, [program_of(target) for target in targets], instrumented, {"CC": "clang"})
    with ThreadPoolExecutor(options.jobs) as pool:
        passed = sum(pool.map(lambda target: fuzz(target, options.seconds, progress), targets))
    print(f"{passed} passed, {len(targets) - passed} failed")
    return passed == len(targets)
