"""The wheel as a user installs it, outside the checkout, and docs/python.md."""

import os
import re
import shutil
import sys
from pathlib import Path

import pytest

from harness import ROOT
from packaged import build_package, check_notices

pytestmark = pytest.mark.timeout(600)

GLIBC = r"lib(c|m)\.so\.6|ld-linux.*"
PROGRAMS = Path(__file__).parent / "python"


def interpreters():
    """The oldest and the newest that the SDK supports, of this one and pyenv's."""
    versions = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    found = {sys.version_info.minor: Path(sys.executable)}
    for home in versions.glob("3.*"):
        if (version := re.fullmatch(r"3\.(\d+)\.\d+", home.name)) and int(version[1]) >= 10:
            found[int(version[1])] = home / "bin/python"
    return [found[minor] for minor in sorted({min(found), max(found)})]


def install(sandbox, wheel, interpreter, home):
    sandbox.run(interpreter, "-m", "venv", "--without-pip", home)
    python = home / "bin/python"
    sandbox.run(sys.executable, "-m", "pip", "--python", python, "install", "--no-index", wheel)
    return python


def test_the_wheel_runs_the_page_and_passes_the_checks(single):
    sandbox, project = single.sandbox, single.sandbox.directory
    sandbox.environment.pop("PYTHONPATH", None)
    wheel = build_package(sandbox, "wheel")
    first, *_, with_kit = re.findall(
        r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S
    )
    (project / "page.py").write_text(first)
    (project / "page_test.py").write_text(
        "import asyncio\nfrom page import Account, Audit\n"
        f"{with_kit}asyncio.run(test_a_deposit_counts_once())\n"
    )
    for name in ("bank.py", "check_kit.py", "typed.py"):
        shutil.copy(PROGRAMS / name, project)

    for number, interpreter in enumerate(interpreters(), 1):
        python = install(sandbox, wheel, interpreter, project / f"venv-{number}")
        assert sandbox.run(python, "page.py", env=single.env).stdout == f"{5 * number}\n"
        sandbox.run(python, "page_test.py")
        sandbox.run(python, "check_kit.py", timeout_s=200)

    mypy = sys.executable, "-m", "mypy", "--strict", "--python-executable", python
    checked = sandbox.run(*mypy, "page_test.py", "typed.py", check=False, timeout_s=300)
    assert checked.returncode == 0, checked.stdout

    (module,) = python.parents[1].rglob("_keel.abi3.so")
    check_notices(*module.parent.glob("keel_actors-*.dist-info"))
    needed = re.findall(r"NEEDED +(\S+)", sandbox.run("objdump", "-p", module).stdout)
    assert needed and [name for name in needed if not re.fullmatch(GLIBC, name)] == []
    assert sandbox.run("nm", "-Dj", "--defined-only", module).stdout == "PyInit__keel\n"
