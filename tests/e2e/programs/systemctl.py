"""Stands in for systemctl on a test's machine. It obeys the installed unit's user, umask, state
directory and commands, and nothing of its sandboxing."""

import configparser
import os
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

PID = Path("/run/keel.pid")

unit = configparser.ConfigParser(interpolation=None)
unit.read_string(Path("/lib/systemd/system/keel.service").read_text())
service = unit["Service"]


def start():
    state = Path("/var/lib", service["StateDirectory"])
    state.mkdir(int(service["StateDirectoryMode"], 8), exist_ok=True)
    shutil.chown(state, service["User"], service["Group"])
    with open("/var/log/keel.log", "ab") as log:
        # The timeout ends a node that its test could not, and passes signals on.
        child = subprocess.Popen(
            ["timeout", "--foreground", "600", *service["ExecStart"].split()],
            user=service["User"],
            group=service["Group"],
            umask=int(service["UMask"], 8),
            cwd="/",
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    children = Path(f"/proc/{child.pid}/task/{child.pid}/children")
    while child.poll() is None and not (node := children.read_text()):
        os.sched_yield()
    PID.write_text(node.strip())


def stop(number):
    process = os.pidfd_open(int(PID.read_text()))
    PID.unlink()
    signal.pidfd_send_signal(process, number)
    assert select.select([process], [], [], 60)[0], "the node did not stop"


match sys.argv[1:]:
    case ["enable", "--now", "keel"]:
        start()
    case ["restart", "keel"]:
        stop(signal.SIGTERM)
        start()
    case ["reload", "keel"]:
        subprocess.run(
            service["ExecReload"].replace("$MAINPID", PID.read_text()).split(), check=True
        )
    case ["kill", "keel"]:
        stop(signal.SIGKILL)
    case words:
        sys.exit(f"systemctl: this stand-in does not know {words}")
