"""Runs simulated clusters under faults, and counts each kind of fault and recovery."""

import argparse
import os
import secrets
import subprocess
from collections import Counter
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from soaking.shared import ROOT, SANITIZED, STRICT, Progress, add_jobs_option, build, positive

PROGRAM = "tests/sim/keel-sim"
SEEDS_PER_PROCESS = 50
PATIENCE_SECONDS = 600
RANDOM_SEEDS = 10**12
GROUPS = {
    "trials": "Trials",
    "work": "Work",
    "faults": "Faults",
    "recovery": "Recovery paths",
}


@dataclass
class Outcome:
    seeds: int = 0
    failures: dict[int, str] = field(default_factory=dict)
    tally: Counter[tuple[str, str]] = field(default_factory=Counter)


def run_process(program: Path, seeds: range) -> tuple[str, str]:
    """Returns what it printed, and why it ended early if it did."""
    command = [str(program), str(seeds.start), str(len(seeds))]
    try:
        done = subprocess.run(
            command, capture_output=True, env=os.environ | STRICT, timeout=PATIENCE_SECONDS
        )
    except subprocess.TimeoutExpired as expired:
        return (expired.stdout or b"").decode(errors="replace"), "it hangs"
    complaints = [line for line in done.stderr.decode(errors="replace").splitlines() if " " in line]
    if done.returncode not in (0, 1):
        complaints.append(f"exit status {done.returncode}")
    return done.stdout.decode(errors="replace"), next(iter(complaints), "")


def run_seeds(program: Path, seeds: range) -> Outcome:
    outcome = Outcome(seeds=len(seeds))
    while seeds:
        output, crash = run_process(program, seeds)
        seed = seeds.start
        for line in output.splitlines():
            match line.split(" ", 3):
                case ["seed", number]:
                    seed = int(number)
                case ["failed", _, *reason]:
                    outcome.failures[seed] = " ".join(reason)
                case ["tally", group, count, words]:
                    outcome.tally[group, words] += int(count)
        if crash:
            outcome.failures.setdefault(seed, f"crash: {crash}")
        seeds = range(seed + 1, seeds.stop)
    return outcome


def outcomes(program: Path, seeds: range, jobs: int) -> Generator[Outcome, None, None]:
    """In the order of the seeds. Closing it abandons those that have not begun."""
    pool = ThreadPoolExecutor(jobs)
    try:
        shares = (seeds[i : i + SEEDS_PER_PROCESS] for i in range(0, len(seeds), SEEDS_PER_PROCESS))
        yield from pool.map(lambda share: run_seeds(program, share), shares)
    finally:
        pool.shutdown(cancel_futures=True)


def print_tally(tally: Counter[tuple[str, str]]) -> None:
    for group, title in GROUPS.items():
        rows = [f"  {count:>13,}  {words}" for (of, words), count in tally.items() if of == group]
        if rows:
            print(title, *rows, sep="\n")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--first", type=positive, help="the first seed (a random one)")
    parser.add_argument("--seeds", type=positive, default=20000, help="how many (20000)")
    parser.add_argument("--sanitize", action="store_true", help="under ASan and UBSan: slower")
    add_jobs_option(parser)


def run(options: argparse.Namespace) -> bool:
    directory = ROOT / ("build-test" if options.sanitize else "build-soak")
    progress = Progress()
    progress.say(f"building {directory.name}/{PROGRAM}")
    build(ROOT, directory, [PROGRAM], SANITIZED if options.sanitize else ())

    total = Outcome()
    first = options.first or 1 + secrets.randbelow(RANDOM_SEEDS)
    seeds = range(first, first + options.seeds)
    progress = Progress()
    progress.say(f"starting from seed {first}; --first {first} repeats this run")
    for outcome in outcomes(directory / PROGRAM, seeds, options.jobs):
        total.seeds += outcome.seeds
        total.failures |= outcome.failures
        total.tally.update(outcome.tally)
        for seed, reason in outcome.failures.items():
            progress.say(f"seed {seed} FAILED: {reason}")
        progress.show(f"{total.seeds:,} of {len(seeds):,} seeds, {len(total.failures)} failed")

    progress.say("")
    print_tally(total.tally)
    failed = len(total.failures)
    print(f"\nseeds {seeds.start} to {seeds.stop - 1} in {progress.elapsed():.0f} s")
    if failed:
        print(f"replay one with: KEEL_TRACE=1 {directory.name}/{PROGRAM} {min(total.failures)}")
    print(f"{total.seeds - failed} passed, {failed} failed")
    return not failed
