"""Puts deliberate bugs into a scratch copy, one at a time. The simulator must catch each."""

import argparse
import shutil
from contextlib import closing
from pathlib import Path

from soaking import patches, sim
from soaking.shared import ROOT, Progress, SoakError, add_jobs_option, build, positive

SCRATCH = ROOT / "build-mutants"
SOURCE = SCRATCH / "source"
BUILD = SCRATCH / "build"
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


def build_copy() -> Path:
    build(SOURCE, BUILD, [sim.PROGRAM], ["-Dwerror=false", "-Ddebug=false"])
    return BUILD / sim.PROGRAM


def hunt(mutant: patches.Mutant, seeds: range, jobs: int, progress: Progress) -> str | None:
    """Returns how it was caught. A seed that fails without the bug as well proves nothing."""
    texts = mutant.apply(ROOT)
    try:
        for path, text in texts.items():
            (SOURCE / path).write_text(text)
        with closing(sim.outcomes(build_copy(), seeds, jobs)) as outcomes:
            tried = 0
            for outcome in outcomes:
                for seed, reason in outcome.failures.items():
                    if not sim.run_seeds(SOUND_PROGRAM, range(seed, seed + 1)).failures:
                        return f"seed {seed}: {reason}"
                tried += outcome.seeds
                progress.show(f"{mutant.name}: {tried:,} seeds")
        return None
    finally:
        for path in texts:
            refresh_copy(ROOT / path, SOURCE / path)


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("names", nargs="*", metavar="NAME", help="in tests/sim/mutants/ (all)")
    parser.add_argument("--seeds", type=positive, default=20000, help="at most, for each (20000)")
    add_jobs_option(parser)


def run(options: argparse.Namespace) -> bool:
    known = {mutant.name: mutant for mutant in patches.load()}
    if unknown := set(options.names) - set(known):
        raise SoakError(f"there is no mutant {min(unknown)}; choose from {', '.join(known)}")
    mutants = [known[name] for name in options.names or known]

    progress = Progress()
    progress.say(f"building a copy in {SCRATCH.name}/")
    refresh_copy(ROOT, SOURCE)
    shutil.copy(build_copy(), SOUND_PROGRAM)
    caught = 0
    for mutant in mutants:
        how = hunt(mutant, range(1, options.seeds + 1), options.jobs, progress)
        caught += how is not None
        progress.say(f"{mutant.name:<32}{f'caught by {how}' if how else 'SURVIVED'}")
    print(f"{caught} caught, {len(mutants) - caught} survived")
    return caught == len(mutants)
