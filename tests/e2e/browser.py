"""Headless Chromium, for tests of pages."""

import os
import shutil
import tempfile


def rendered(sandbox, url, *flags):
    """The page's document after the browser has run it."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    assert program, "tools/install test installs Chromium"
    return sandbox.run(
        program,
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        f"--user-data-dir={tempfile.mkdtemp(dir=sandbox.directory)}",
        *(["--no-sandbox"] if os.geteuid() == 0 else []),
        *("--dump-dom", *flags, url),
        timeout_s=120,
    ).stdout
