"""Running Node programs on a build's TypeScript SDK."""

import os
import re
from pathlib import Path

from harness.sandbox import Sandbox


def node_environment(sandbox: Sandbox) -> dict[str, str]:
    """What `node` needs to find `keel-actors`, and to load it if it has the sanitizers."""
    package = sandbox.build.absolute() / "runtime/sdk/node"
    if not (package / "index.js").exists():
        raise RuntimeError(
            f"{sandbox.build} lacks the TypeScript SDK; run `tools/install bench`, then "
            f"`meson setup --reconfigure {sandbox.build}` and build again"
        )
    modules = sandbox.directory / "node_modules"
    if not modules.exists():
        modules.mkdir()
        (modules / "keel-actors").symlink_to(package)
    env = {"NODE_PATH": f"{modules}:{os.environ.get('NODE_PATH', '')}"}
    if found := re.search(r"=> (\S*libasan\S*)", sandbox.run("ldd", package / "keel.node").stdout):
        env["LD_PRELOAD"] = found[1]
        # A suppression matches any frame, and Node calls the addon. So only the innermost count.
        env["ASAN_OPTIONS"] = "malloc_context_size=3"
        suppressions = Path(__file__).with_name("node.lsan")
        env["LSAN_OPTIONS"] = f"suppressions={suppressions}:print_suppressions=0"
    return env
