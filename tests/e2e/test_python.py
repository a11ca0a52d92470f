"""The Python SDK. Its programs are in python/, and run under the sanitizers in processes of their
own."""

import sys
from pathlib import Path

from harness.python import python_environment

PROGRAMS = Path(__file__).parent / "python"


def test_on_the_kit(sandbox):
    environment = python_environment(sandbox.build)
    sandbox.run(sys.executable, PROGRAMS / "check_kit.py", env=environment, timeout_s=200)
