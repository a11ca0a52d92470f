"""What tools/package builds."""

import fcntl
import re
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


def check_notices(installed):
    """Of a package's folder: each library that the build links statically has its notice there."""
    text = (installed / "THIRD-PARTY-NOTICES").read_text()
    parts = re.split(r"^======== (.*) ========$", text, flags=re.M)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    notices = {name: body for names, body in sections.items() for name in names.split()}
    listed = re.search(r"static_libraries = (.*)", (ROOT / "runtime/sdk/meson.build").read_text())
    for name in re.findall(r"'(.*?)'", listed[1]):
        assert "Copyright" in notices[f"lib{name}"], name
    assert "The OpenSSL Project" in notices["libcrypto"]
    assert "TERMS AND CONDITIONS" in notices["/usr/share/common-licenses/Apache-2.0"]
