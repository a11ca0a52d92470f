"""Builds of the released commits, for the campaigns that run them beside this one."""

import shutil
from pathlib import Path

from soaking.shared import ROOT, build, must_run

# The commit of each released format version.
RELEASES = {1: "9985841b8e30fbe9e5a3ddc1f40fb6daf70904a2"}


def build_release(version: int, targets: list[str]) -> Path:
    """Returns its build directory, which is kept for the next run."""
    source = ROOT / f"build-release-{version}"
    if not source.exists():
        partial = source.with_name(source.name + "-partial")
        shutil.rmtree(partial, ignore_errors=True)
        partial.mkdir()
        archive = partial / "source.tar"
        must_run(["git", "-C", ROOT, "archive", "--output", archive, RELEASES[version]])
        must_run(["tar", "-C", partial, "-xf", archive])
        partial.rename(source)
    build(source, source / "build", targets)
    return source / "build"
