"""Usage: python3 wheel_backend.py BUILD

Packs the wheel of a finished Meson build into that directory, and prints its path. For pip it is a
build back end (PEP 517), which makes such a build first.
"""

import base64
import hashlib
import json
import platform
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[2]
MODULE = "_keel.abi3.so"

METADATA = """\
Metadata-Version: 2.1
Name: keel-actors
Version: {version}
Summary: Actors that are exact through any crash
License: Apache-2.0
Requires-Python: >=3.10
Classifier: Typing :: Typed
"""
WHEEL = "Wheel-Version: 1.0\nGenerator: keel\nRoot-Is-Purelib: false\nTag: {tag}\n"


def platform_tag() -> str:
    """The module needs only the C library, in the version that it was built with or a later one."""
    library, version = platform.libc_ver()
    system = "manylinux_" + "_".join(version.split(".")[:2]) if library == "glibc" else "linux"
    return f"{system}_{platform.machine()}"


def stripped(module: Path) -> bytes:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run(["strip", "-o", Path(scratch, MODULE), module], check=True)
        return Path(scratch, MODULE).read_bytes()


def record(name: str, content: bytes) -> str:
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=")
    return f"{name},sha256={digest.decode()},{len(content)}\n"


def pack(build: Path, directory: Path) -> Path:
    version = json.loads((build / "meson-info/intro-projectinfo.json").read_text())["version"]
    name, tag = f"keel_actors-{version}", f"cp310-abi3-{platform_tag()}"
    sources = [*sorted(HERE.glob("keel/*.py")), HERE / "keel/py.typed", HERE / "_keel.pyi"]
    files = {str(path.relative_to(HERE)): path.read_bytes() for path in sources}
    files[MODULE] = stripped(build / HERE.relative_to(ROOT) / MODULE)
    for licence in (ROOT / "LICENSE", build / "runtime/sdk/THIRD-PARTY-NOTICES"):
        files[f"{name}.dist-info/{licence.name}"] = licence.read_bytes()
    files[f"{name}.dist-info/METADATA"] = METADATA.format(version=version).encode()
    files[f"{name}.dist-info/WHEEL"] = WHEEL.format(tag=tag).encode()
    records = "".join(record(*each) for each in files.items()) + f"{name}.dist-info/RECORD,,\n"
    files[f"{name}.dist-info/RECORD"] = records.encode()

    wheel = directory / f"{name}-{tag}.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        for path, content in files.items():
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return wheel


def build_wheel(
    wheel_directory: str, config_settings: object = None, metadata_directory: object = None
) -> str:
    with tempfile.TemporaryDirectory() as build:
        steps = [
            ["meson", "setup", build, str(ROOT), "-Dbenchmarks=false", "-Ddebug=false"],
            ["ninja", "-C", build, "python-sdk"],
        ]
        for step in steps:
            if not shutil.which(step[0]) or subprocess.run(step).returncode:
                sys.exit(
                    f"keel-actors: {step[0]} is missing or has failed. Building from source needs "
                    "the packages that `tools/install build` installs from a checkout of Keel."
                )
        return pack(Path(build), Path(wheel_directory)).name


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print(pack(Path(sys.argv[1]), Path(sys.argv[1])))
