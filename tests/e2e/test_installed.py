"""The package, the libraries as outsiders use them, and docs/deployment.md."""

import json
import os
import re
import shutil

import pytest

from harness import ROOT, free_port, wait_for
from machines import Site
from packaged import QUICK_BUILD, build_package

pytestmark = pytest.mark.timeout(600)


@pytest.fixture
def package(sandbox):
    return build_package(sandbox, "deb", "keel.deb")


class Prefix:
    """The package's files in a scratch directory, found through pkg-config alone."""

    def __init__(self, sandbox, package):
        self.sandbox = sandbox
        self.root = sandbox.directory / "root"
        sandbox.run("dpkg-deb", "--extract", package, self.root)
        self.libraries = next(self.root.rglob("libkeel.so")).parent
        self.env = {
            "PKG_CONFIG_LIBDIR": str(self.libraries / "pkgconfig"),
            "PKG_CONFIG_SYSROOT_DIR": str(self.root),
            "LD_LIBRARY_PATH": str(self.libraries),
        }

    def build(self, source, library, *options, compiler="cc"):
        flags = self.sandbox.run(
            "pkg-config", "--cflags", "--libs", *options, *library.split(), env=self.env
        )
        program = self.sandbox.directory / source.stem
        self.sandbox.run(compiler, "-Wall", "-Werror", source, "-o", program, *flags.stdout.split())
        return program

    def example(self, name, library, *options):
        shutil.copy(ROOT / "docs/examples" / name, self.sandbox.directory)
        return self.build(self.sandbox.directory / name, library, *options)

    def symbols(self, name, *options):
        listing = self.sandbox.run("nm", "-gj", "--defined-only", *options, self.libraries / name)
        return set(listing.stdout.split())


def declared(*headers):
    text = "".join(header.read_text() for header in headers)
    code = re.sub(r"/\*.*?\*/|^static inline.*?^}|^typedef.*?;|^#.*?$", "", text, flags=re.S | re.M)
    return set(re.findall(r"\b(keel_\w+)\(", code))


def test_the_libraries_work_from_outside_the_checkout(sandbox, package, single):
    prefix = Prefix(sandbox, package)
    headers = prefix.root / "usr/include/keel"
    public = {
        "libkeel-log": declared(headers / "log.h"),
        "libkeel": declared(*(each for each in headers.iterdir() if each.name != "log.h")),
    }
    for library, names in public.items():
        assert prefix.symbols(f"{library}.so.0", "-D") == prefix.symbols(f"{library}.a") == names
    needed = sandbox.run("readelf", "-d", prefix.libraries / "libkeel-log.so").stdout
    assert not re.search("hiredis|http|jansson|snappy", needed)
    assert "KeelNoLeader" in (prefix.root / "usr/share/keel/prometheus-alerts.yml").read_text()

    wal = prefix.example("wal.c", "keel-log")
    sandbox.run(wal, "data", "one", env=prefix.env)
    kv = prefix.example("kv.c", "keel-log")
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    nodes = [
        sandbox.start(kv, n, f"kv-{n}", *addresses, env=prefix.env, piped=True) for n in (1, 2, 3)
    ]
    nodes[0].send("lead")
    assert nodes[0].receive().startswith("leading")

    source = sandbox.directory / "both.cc"
    source.write_text(
        "".join(f"#include <keel/{each.name}>\n" for each in headers.iterdir())
        + "int main() { keel_log_close(nullptr); keel_close(nullptr); return *keel_log_error(); }\n"
    )
    sandbox.run(prefix.build(source, "keel keel-log", compiler="c++"), env=prefix.env)

    for shared in prefix.libraries.glob("*.so*"):
        shared.unlink()
    assert sandbox.run(prefix.example("wal.c", "keel-log", "--static"), "data").stdout == "one\n"
    single.client(prefix.example("latch.c", "keel", "--static"))
    call = prefix.example("call.c", "keel", "--static")
    assert sandbox.run(call, "Latch", "a", "get", env=single.env).stdout == "0\n"


def test_the_alias_manual_and_completion(sandbox, package):
    usr = Prefix(sandbox, package).root / "usr"
    assert (
        sandbox.run(usr / "bin/kar", "version").stdout
        == sandbox.run(usr / "bin/keel", "version").stdout
    )
    manual = sandbox.run(
        "man", "--warnings", "-l", usr / "share/man/man1/keel.1.gz", env={"LC_ALL": "C"}
    )
    assert manual.stderr == ""
    assert "keel cluster add" in manual.stdout and "--durability" in manual.stdout

    def complete(*words):
        script = (
            'source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _keel; echo "${COMPREPLY[*]}"'
        )
        completion = usr / "share/bash-completion/completions/keel"
        return sandbox.run(
            "bash", "-c", script, completion, usr / "bin/keel", *words
        ).stdout.split()

    assert complete("ser") == ["serve"]
    assert complete("cluster", "") == ["add", "remove", "transfer"]
    assert complete("serve", "--id", "1", "--dur") == ["--durability"]


def test_the_log_alone_as_a_subproject(sandbox):
    project = sandbox.directory
    (project / "subprojects").mkdir()
    (project / "subprojects/keel").symlink_to(ROOT)
    shutil.copy(ROOT / "docs/examples/wal.c", project)
    (project / "meson.build").write_text(
        "project('user', 'c')\n"
        "log = dependency('keel-log', fallback: 'keel', default_options: ['log_only=true'])\n"
        "executable('wal', 'wal.c', dependencies: log)\n"
    )
    setup = sandbox.run("meson", "setup", "build", "--wrap-mode=forcefallback", *QUICK_BUILD)
    assert not re.search("hiredis|http|jansson", setup.stdout)
    sandbox.run("ninja", "-C", "build", "wal", timeout_s=500)
    sandbox.run("build/wal", "data", "one")
    assert sandbox.run("build/wal", "data").stdout == "one\n"


@pytest.fixture
def site(sandbox):
    if os.geteuid() != 0:
        pytest.skip("only root can make machines and install packages on them")
    site = Site(sandbox)
    yield site
    site.stop_services()


def test_the_deployment_page_then_a_partition_of_the_leader(sandbox, package, site):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/deployment.md").read_text(), re.S)
    assert "keel_epoch 0" in site.shell("\n".join(blocks)).stdout
    for n in site.nodes:
        log = site.shell(f"ssh node{n}.example cat /var/log/keel.log").stdout
        assert log.count("listens on") == 2 and "reloaded" in log

    cluster = ",".join(f"node{n}.example:7400" for n in site.nodes)
    client = f"export KEEL_CLUSTER={cluster} KEEL_TLS=certs/shop KEEL_APP=shop;"
    for name in ("latch", "call"):
        source = f"/usr/share/doc/keel/docs/examples/{name}.c"
        site.shell(f"cc {source} -o {name} $(pkg-config --cflags --libs keel)")
    sandbox.start(*site.operator.prefix, "bash", "-c", f"{client} exec ./latch")
    site.shell(f"{client} ./call Latch a set before")

    def status():
        return json.loads(site.shell(f"{client} keel status --json --wait --timeout 1m").stdout)

    old = status()["leader"]
    site.unplug(old)
    wait_for(lambda: status()["leader"] != old, "another leader")
    assert site.shell(f"{client} ./call Latch a get").stdout == "before\n"
    site.shell(f"{client} ./call Latch a set during")
    site.plug(old)
    wait_for(lambda: all(n["connected"] and not n["lag"] for n in status()["nodes"]), "the healing")
    site.shell(f"{client} KEEL_TLS=certs/admin keel cluster transfer {old}")
    assert site.shell(f"{client} ./call Latch a get").stdout == "during\n"
