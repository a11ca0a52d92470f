"""Puts deliberate bugs into a scratch copy, one at a time.

Each must be caught by the unit test that it names, or by as many seeds as it states.
"""

import argparse
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from soaking import patches, sim
from soaking.shared import ROOT, Progress, SoakError, add_jobs_option, build, positive

SCRATCH = ROOT / "build-mutants"
SOURCE = SCRATCH / "source"
BUILD = SOURCE / "build-soak"  # As `tools/soak sim` builds, so that a compiler cache serves both.
SOUND_PROGRAM = SCRATCH / "keel-sim-sound"


def refresh_copy(original: Path, copy: Path) -> None:
    """Touches only what differs, so that the build stays incremental."""
    if original.is_file():
        if not copy.exists() or copy.read_bytes() != original.read_bytes():
            shutil.copy(original, copy)
        return
    copy.mkdir(parents=True, exist_ok=True)
    for child in original.iterdir():
        skipped = child.name.startswith(".") or child.name in ("node_modules", "__pycache__")
        is_output = original == ROOT and child.name.startswith(("build", "keel-data"))
        if not skipped and not is_output:
            refresh_copy(child, copy / child.name)


def build_copy(program: str) -> Path:
    build(SOURCE, BUILD, [program])
    return BUILD / program


@contextmanager
def applied(mutant: patches.Mutant) -> Iterator[None]:
    texts = mutant.apply(SOURCE)
    originals = {path: (SOURCE / path).read_text() for path in texts}
    try:
        for path, text in texts.items():
            (SOURCE / path).write_text(text)
        yield
    finally:
        for path, text in originals.items():
            (SOURCE / path).write_text(text)


def failure_of(test: str) -> str | None:
    """Builds and runs a unit test program. Returns which of its tests failed, if any did."""
    program = build_copy(f"tests/{test}")
    try:
        done = subprocess.run(program, cwd=BUILD, capture_output=True, timeout=sim.PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        return "it hangs"
    if done.returncode == 0:
        return None
    output = (done.stdout + done.stderr).decode(errors="replace")
    failed = re.findall(r"^\[ +FAILED +\] (\w+)$", output, flags=re.M)
    begun = re.findall(r"^\[ RUN +\] (\w+)$", output, flags=re.M)
    return str([*failed, *begun[-1:], f"exit status {done.returncode}"][0])


def hunt(name: str, seeds: range, jobs: int, progress: Progress) -> str | None:
    """Returns how it was caught. A seed that fails without the bug as well proves nothing."""
    with closing(sim.outcomes(build_copy(sim.PROGRAM), seeds, jobs)) as outcomes:
        tried = 0
        for outcome in outcomes:
            for seed, reason in outcome.failures.items():
                if not sim.run_seeds(SOUND_PROGRAM, range(seed, seed + 1)).failures:
                    return f"seed {seed}: {reason}"
            tried += outcome.seeds
            progress.show(f"{name}: {tried:,} seeds")
    return None


def catch(mutant: patches.Mutant, options: argparse.Namespace, progress: Progress) -> str | None:
    with applied(mutant):
        if mutant.test:
            failure = failure_of(mutant.test)
            return failure and f"{mutant.test}: {failure}"
        seeds = range(1, (options.seeds or mutant.seeds) + 1)
        return hunt(mutant.name, seeds, options.jobs, progress)


def prepare(mutants: list[patches.Mutant]) -> None:
    """Builds what these mutants need, without any of them."""
    refresh_copy(ROOT, SOURCE)
    for test in sorted({mutant.test for mutant in mutants if mutant.test}):
        if failure := failure_of(test):
            raise SoakError(f"{test} fails without any mutant ({failure}); mend that first")
    if not all(mutant.test for mutant in mutants):
        shutil.copy(build_copy(sim.PROGRAM), SOUND_PROGRAM)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="in tests/sim/mutants/ (all)")
    parser.add_argument("--seeds", type=positive, help="at most, for each (what it states)")
    add_jobs_option(parser)


def run(options: argparse.Namespace) -> bool:
    known = {mutant.name: mutant for mutant in patches.load()}
    if unknown := set(options.names) - set(known):
        raise SoakError(f"there is no mutant {min(unknown)}; choose from {', '.join(known)}")
    mutants = [known[name] for name in options.names or known]

    progress = Progress()
    progress.say(f"building a copy in {SCRATCH.name}/")
    prepare(mutants)
    caught = 0
    for mutant in mutants:
        how = catch(mutant, options, progress)
        caught += how is not None
        progress.say(f"{mutant.name:<35} {f'caught by {how}' if how else 'SURVIVED'}")
    print(f"{caught} caught, {len(mutants) - caught} survived")
    return caught == len(mutants)
