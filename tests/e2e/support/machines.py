"""Machines for a deployment, each with its own network and copy-on-write /etc, /usr and /var.

They are joined by a bridge that leads nowhere else. All of it ends with the processes that hold
the namespaces.
"""

import shutil
import sys
from pathlib import Path

PRIVATE = ("etc", "usr", "var")

SSH = """#!/bin/sh
holder=$(cat "{directory}/$1/pid") && shift
exec nsenter -t "$holder" -m -n env -i PATH="$PATH" sh -c "$*"
"""


class Machine:
    def __init__(self, sandbox, home, hosts):
        self.sandbox = sandbox
        script = []
        for name in PRIVATE:
            upper, work = home / name, home / f"{name}.work"
            upper.mkdir(parents=True)
            work.mkdir()
            shutil.copymode(f"/{name}", upper)
            layers = f"lowerdir=/{name},upperdir={upper},workdir={work}"
            script.append(f"mount -t overlay overlay -o {layers} /{name}")
        (home / "etc/hosts").write_text(hosts)
        # Hides a real systemd, and skips the slow rebuilding of the manual's index.
        script += ["mount -t tmpfs tmpfs /run", "rm -f /var/lib/man-db/auto-update"]
        script += ["ip link set lo up", "echo up", "exec sleep 600"]
        holder = sandbox.start("unshare", "--mount", "--net", "sh", "-ec", "\n".join(script))
        holder.expect("^up")
        self.pid = holder.pid
        (home / "pid").write_text(str(self.pid))
        self.prefix = ("nsenter", "-t", self.pid, "-m", "-n", f"--wd={sandbox.directory}")

    def ip(self, *words):
        self.sandbox.run(*self.prefix, "ip", *words)


class Site:
    """An operator's machine, and node1.example to node3.example."""

    def __init__(self, sandbox):
        self.sandbox = sandbox
        self.directory = sandbox.directory / "site"
        numbers = (1, 2, 3)
        hosts = "127.0.0.1 localhost\n" + "".join(f"192.0.2.{n} node{n}.example\n" for n in numbers)
        self.operator = Machine(sandbox, self.directory / "operator", hosts)
        # Without an address of its own, a bridge takes a port's, and changes it when that leaves.
        self.operator.ip(
            "link", "add", "lan", "address", "02:00:00:00:00:01", "up", "type", "bridge"
        )
        self.operator.ip("address", "add", "192.0.2.100/24", "dev", "lan")
        self.nodes = {
            n: Machine(sandbox, self.directory / f"node{n}.example", hosts) for n in numbers
        }
        for n, node in self.nodes.items():
            far_end = ("peer", "name", "eth0", "netns", node.pid)
            self.operator.ip(
                "link", "add", f"to{n}", "master", "lan", "up", "type", "veth", *far_end
            )
            node.ip("address", "add", f"192.0.2.{n}/24", "dev", "eth0")
            node.ip("link", "set", "eth0", "up")
        self._make_stand_ins()

    def _make_stand_ins(self):
        programs = self.directory / "bin"
        programs.mkdir()
        systemctl = Path(__file__).parents[1] / "programs/systemctl.py"
        (programs / "ssh").write_text(SSH.format(directory=self.directory))
        (programs / "systemctl").write_text(
            f'#!/bin/sh\nexec "{sys.executable}" "{systemctl}" "$@"\n'
        )
        for program in programs.iterdir():
            program.chmod(0o755)
        self.env = {"PATH": f"{programs}:/usr/sbin:/usr/bin:/sbin:/bin"}

    def shell(self, script, check=True):
        """Runs a script on the operator's machine."""
        command = (*self.operator.prefix, "bash", "-euo", "pipefail", "-c", script)
        return self.sandbox.run(*command, env=self.env, check=check, timeout_s=120)

    def unplug(self, node):
        """Off the bridge, so that its packets vanish and nobody is told."""
        self.operator.ip("link", "set", f"to{node}", "nomaster")

    def plug(self, node):
        self.operator.ip("link", "set", f"to{node}", "master", "lan")

    def stop_services(self):
        for n in self.nodes:
            self.shell(f"ssh node{n}.example systemctl kill keel", check=False)
