"""The check of includes that tools/lint runs, on a small tree of its own."""

import subprocess
from pathlib import Path

import pytest

CHECK = Path(__file__).resolve().parents[2] / "tools/check-rooms"
TABLE = """
engine/base:
log/storage/**:
log/client:  # A comment.
log/service: log/storage/store.h
    log/client
runtime/include/keel:
"""
TREE = {
    "tools/rooms.txt": TABLE,
    "engine/base/list.h": "#include <net/if.h>",
    "log/storage/store.h": '#include "engine/base/list.h"',
    "log/storage/read/scan.h": '#include "log/storage/store.h"',
    "log/client/session.h": "",
    "log/service/service.h": '#include "log/storage/store.h"\n#include "log/client/session.h"',
    "runtime/include/keel/actor.h": "",
}


def check(root, changes):
    for name, text in (TREE | changes).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return subprocess.run([CHECK, root], capture_output=True, text=True, check=False)


def test_includes_that_the_table_allows_pass(tmp_path):
    done = check(tmp_path, {})
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("name", "text", "complaint"),
    [
        ("log/client/a.c", '\n#include "log/service/service.h"', "log/client/a.c:2: "),
        ("log/client/a.c", '#include "../service/service.h"', "include log/service/service.h"),
        ("log/client/a.c", "# include <log/service/service.h>", "include log/service/service.h"),
        ("log/client/a.h", "#include <keel/actor.h>", "include runtime/include/keel/actor.h"),
        ("log/service/a.c", '#include "log/storage/read/scan.h"', "does not let log/service"),
        ("log/client/new/a.c", "", "its folder is not a room"),
        ("tools/rooms.txt", TABLE + "log/client: log/service", "not listed above it"),
        ("tools/rooms.txt", TABLE + "net: log/storage/misspelt", "not listed above it"),
    ],
)
def test_a_violation_fails_and_is_named(tmp_path, name, text, complaint):
    done = check(tmp_path, {name: text})
    assert done.returncode == 1
    assert complaint in done.stderr
