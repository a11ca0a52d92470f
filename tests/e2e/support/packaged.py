"""What tools/package builds."""

import fcntl
import shutil

from harness import ROOT

# Unoptimised, since these tests are about which files go where.
QUICK_BUILD = ("-Doptimization=0", "-Ddebug=false")


def build_package(sandbox, kind, name=""):
    """Copies it into the sandbox. The tests take turns, so that only the first one compiles."""
    build = sandbox.build / "package"
    with (sandbox.build / "package.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (build / "build.ninja").exists():
            options = ("--prefix", "/usr", "-Dbenchmarks=false", *QUICK_BUILD)
            sandbox.run("meson", "setup", build, ROOT, *options)
        env = {"KEEL_BUILD": str(build)}
        made = sandbox.run(ROOT / "tools/package", kind, env=env, timeout_s=500)
        return shutil.copy(made.stdout.strip(), sandbox.directory / name)
