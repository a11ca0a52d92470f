"""Running programs on the Python SDK of a build."""

import functools
import re
import subprocess
from pathlib import Path

from harness.sandbox import ROOT

SDK = Path("runtime/sdk/python")


@functools.cache
def python_environment(build: Path) -> dict[str, str]:
    """With it, any interpreter imports `keel` from the source tree and `_keel` from the build."""
    environment = {"PYTHONPATH": f"{ROOT / SDK}:{build / SDK}", "PYTHONDONTWRITEBYTECODE": "1"}
    needed = subprocess.check_output(["ldd", build / SDK / "_keel.abi3.so"], text=True)
    if sanitizer := re.search(r"/\S+/libasan\S+", needed):
        # It must be loaded first, and sees Python's objects only if they come from malloc().
        environment |= {"LD_PRELOAD": sanitizer[0], "PYTHONMALLOC": "malloc"}
    return environment
