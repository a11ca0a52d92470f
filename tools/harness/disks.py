"""Small disks in memory, for nodes to fill. Mounting them takes root."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from harness.sandbox import Sandbox


class SmallDisks:
    """Unmounts them all when its `with` block ends, even if they are still in use."""

    def __init__(self, sandbox: Sandbox) -> None:
        self.sandbox = sandbox
        self.mounted: list[Path] = []

    def __enter__(self) -> "SmallDisks":
        return self

    def __exit__(self, *exception: object) -> None:
        for process in reversed(self.sandbox.processes):
            process.kill()
        for path in self.mounted:
            subprocess.run(["umount", "--lazy", path], check=False)

    def mount(self, size_bytes: int) -> Path:
        path = Path(tempfile.mkdtemp(prefix="disk-", dir=self.sandbox.directory))
        self.sandbox.run("mount", "-t", "tmpfs", "-o", f"size={size_bytes}", "tmpfs", path)
        self.mounted.append(path)
        return path

    @staticmethod
    def used(path: Path) -> int:
        return shutil.disk_usage(path).used
