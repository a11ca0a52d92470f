"""A reader who types a page's commands into a shell.

A command must succeed, and print what its comment says after `prints:`, where `...` is any text.
With `soon prints:` it is repeated until it does. One that ends in `&` prints when it is ready.
"""

import os
import re
import sys
from pathlib import Path

from harness import ROOT, free_port, wait_for
from packaged import build_package

# The test has a build and a cluster already.
DONE = re.compile(r"tools/build|(build/)?keel dev &")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


class Terminal:
    """Starts at the top of the source tree. The cluster's first node must have an ingress."""

    def __init__(self, cluster):
        self.sandbox = sandbox = cluster.sandbox
        tools = Path(sandbox.environment.pop("NODE_PATH"))
        sandbox.environment.pop("PYTHONPATH", None)
        ingress = cluster.nodes[0].ingress
        # All that differs from the page: the ports, the folders, and no registry.
        self.replacements = {
            "127.0.0.1:7490": ingress,
            "/tmp/": f"{sandbox.directory}/",
            "$PWD/build": sandbox.build,
            "build/": f"{sandbox.build}/",
            "typescript@5": tools / "typescript",
            "@types/node@20": tools / "@types/node",
        }
        # On a terminal, curl shows no progress.
        (sandbox.directory / ".curlrc").write_text("no-progress-meter\n")
        self.env = {
            **cluster.env,
            "PATH": f"{sandbox.build}:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "INGRESS": f"http://{ingress}",
            "PROVIDER": f"http://127.0.0.1:{free_port()}",
            "CURL_HOME": str(sandbox.directory),
            "PIP_NO_INDEX": "1",
            "PYTHONUNBUFFERED": "1",
            "npm_config_offline": "true",
            "npm_config_audit": "false",
            "npm_config_ignore_scripts": "true",
            "npm_config_update_notifier": "false",
            "npm_config_cache": str(sandbox.directory / "npm-cache"),
        }
        self.shell = sandbox.start("bash", env=self.env, piped=True)
        self.commands = 0
        self.run(f"cd '{ROOT}'")

    def run(self, command):
        self.commands += 1
        output = self.sandbox.directory / f"command-{self.commands}.out"
        self.shell.send(f"{{ {command}\n}} </dev/null >'{output}' 2>&1; echo $?")
        assert self.shell.receive() == "0", f"{command}\n{output.read_text()}"
        if command.endswith("&"):
            wait_for(lambda: output.exists() and output.read_text(), f"output from {command}")
        return output.read_text().strip()

    def localized(self, command):
        if found := re.search(r"\$\(tools/package (\w+)\)", command):
            return command.replace(found[0], str(build_package(self.sandbox, found[1])))
        pattern = "|".join(map(re.escape, self.replacements))
        return re.sub(pattern, lambda found: str(self.replacements[found[0]]), command)

    def type(self, line):
        command, _, comment = (part.strip() for part in line.partition(" # "))
        if DONE.fullmatch(command):
            return
        command = self.localized(command)
        when, prints, expected = comment.partition("prints: ")
        pattern = ".*".join(map(re.escape, expected.split("..."))) if prints else ".*"
        if when.endswith("soon "):
            wait_for(lambda: re.fullmatch(pattern, self.run(command), re.S), line)
        else:
            output = self.run(command)
            assert re.fullmatch(pattern, output, re.S), f"{line}\n{output}"

    def follow(self, *shell_blocks):
        lines = "".join(shell_blocks).splitlines()
        assert lines
        for line in lines:
            self.type(line)
