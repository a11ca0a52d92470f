"""The mutants in tests/sim/mutants/. Each is a sentence, a line that says what catches it, and
then a patch without line numbers:

    Caught by 300 seeds.            or:     Caught by test-raft-replication.
    --- log/raft/leader.c
     context, if the lines below are not unique by themselves
    -what is there
    +what takes its place

A hunk must match in exactly one place. White space does not count, so a mutant outlives any edit
that leaves its own lines alone. One that does not say what catches it gets 20,000 seeds.
"""

import re
import sys
from dataclasses import dataclass
from pathlib import Path

from soaking.shared import ROOT, SoakError

FOLDER = ROOT / "tests/sim/mutants"
SEEDS_DEFAULT = 20000


@dataclass
class Hunk:
    path: str
    old: str
    new: str


@dataclass
class Mutant:
    name: str
    hunks: list[Hunk]
    test: str | None  # The unit test program that catches it, or else
    seeds: int  # how many of the simulator's seeds may be needed.

    def apply(self, tree: Path) -> dict[str, str]:
        """Returns the text of each file that it changes, and writes nothing."""
        texts: dict[str, str] = {}
        for hunk in self.hunks:
            file = tree / hunk.path
            text = texts.get(hunk.path) or (file.read_text() if file.exists() else "")
            pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", hunk.old)))
            matches = list(re.finditer(pattern, text))
            if len(matches) != 1:
                raise SoakError(
                    f"the mutant {self.name} matches {hunk.path} in {len(matches)} places; "
                    f"bring tests/sim/mutants/{self.name}.patch up to date"
                )
            texts[hunk.path] = text[: matches[0].start()] + hunk.new + text[matches[0].end() :]
        return texts


def parse(file: Path) -> Mutant:
    hunks = []
    head, *sections = re.split(r"^--- ", file.read_text(), flags=re.M)
    for section in sections:
        path, *lines = section.splitlines()
        old = "\n".join(line[1:] for line in lines if not line.startswith("+"))
        new = "\n".join(line[1:] for line in lines if not line.startswith("-"))
        hunks.append(Hunk(path, old, new))
    if not hunks or any(hunk.old.split() == hunk.new.split() for hunk in hunks):
        raise SoakError(f"{file} has a part that changes nothing")
    claim = re.search(r"^Caught by (?:(test-[\w-]+)|(\d[\d,]*) seeds)\.$", head, flags=re.M)
    if not claim and "Caught by" in head:
        raise SoakError(f"{file} must say 'Caught by N seeds.' or 'Caught by test-NAME.' on a line")
    test, seeds = claim.groups() if claim else (None, None)
    return Mutant(file.stem, hunks, test, int(seeds.replace(",", "")) if seeds else SEEDS_DEFAULT)


def load() -> list[Mutant]:
    return [parse(file) for file in sorted(FOLDER.glob("*.patch"))]


if __name__ == "__main__":  # The quick test, that they all still apply.
    try:
        applied = [mutant.apply(ROOT) for mutant in load()]
    except SoakError as error:
        sys.exit(str(error))
    print(f"{len(applied)} mutants apply")
    sys.exit(not applied)
