"""The npm package as a user installs it, outside the checkout, and docs/typescript.md."""

import re
import shutil
from pathlib import Path

import pytest

from harness import ROOT
from packaged import build_package, check_notices

pytestmark = pytest.mark.timeout(600)

GLIBC = r"lib(c|m)\.so\.6|ld-linux.*"


def test_the_package_compiles_and_runs_as_a_module_and_as_commonjs(single):
    sandbox, project = single.sandbox, single.sandbox.directory
    tools = Path(sandbox.environment.pop("NODE_PATH"))
    (project / "package.json").write_text("{}")
    tarball = build_package(sandbox, "npm", "keel-actors.tgz")
    sandbox.run("npm", "install", "--offline", "--no-audit", "--cache", "npm-cache", tarball)

    addon = project / "node_modules/keel-actors/keel.node"
    check_notices(addon.parent)
    needed = re.findall(r"NEEDED +(\S+)", sandbox.run("objdump", "-p", addon).stdout)
    assert needed and [name for name in needed if not re.fullmatch(GLIBC, name)] == []
    exported = sandbox.run("nm", "-Dj", "--defined-only", addon).stdout.split()
    assert [name for name in exported if not re.match("napi_|node_api_", name)] == []

    first, *_, with_kit = re.findall(
        r"```ts\n(.*?)```", (ROOT / "docs/typescript.md").read_text(), re.S
    )
    imports = "import assert from 'node:assert'\nimport { testKit } from 'keel-actors'\n"
    (project / "page.mts").write_text(imports + first.replace("'bank'", "'page'") + with_kit)
    shutil.copy(Path(__file__).parent / "node_sdk/typed.mts", project)
    (project / "old.cts").write_text(
        "import keel = require('keel-actors')\n"
        "void keel.connect().then(client => client.createTopic('t')).then(console.log)\n"
    )
    done = sandbox.run(
        *(tools / ".bin/tsc", "--strict", "--module", "nodenext", "--target", "es2022"),
        *("--typeRoots", tools / "@types", "--types", "node", "page.mts", "typed.mts", "old.cts"),
        check=False,
        timeout_s=200,
    )
    assert done.returncode == 0, done.stdout

    def output(program):
        return sandbox.run("node", program, env=single.env).stdout

    assert output("page.mjs") == "5\n"
    assert output("typed.mjs") == "10 done 10 3 1 3\n"
    assert output("old.cjs") == "true\n"
