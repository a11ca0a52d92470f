"""The configuration file, read through `keel serve --check`."""

import pytest

from harness import free_port

CLEAN = """\
# Nœud deux
id = 2
data = /var/lib/données
peers = 1=a.example:7400,2=[::1]:7400,3=c.example:7400
durability = replicated
member-timeout = 1.5s
"""
SETTINGS = CLEAN.split("\n", 1)[1]


def check(sandbox, contents, *flags, env=None):
    (sandbox.directory / "keel.conf").write_bytes(contents)
    command = (sandbox.keel, "serve", "--check", "--config", "keel.conf", *flags)
    return sandbox.run(*command, env=env, check=False)


@pytest.mark.parametrize(
    "contents",
    [
        pytest.param(CLEAN.encode(), id="clean"),
        pytest.param(CLEAN.replace("\n", "\r\n").encode("utf-8-sig"), id="notepad"),
        pytest.param(CLEAN.replace("\n", "\r").encode(), id="cr"),
        pytest.param(CLEAN.replace("\n", " \t\n\n  ").encode(), id="spaces"),
        pytest.param(CLEAN.replace(" = ", "\u00a0=\u00a0").rstrip().encode(), id="no-break"),
        pytest.param(CLEAN.replace("\n", " # why\n[Node]\n").encode(), id="comments"),
        pytest.param(
            CLEAN.replace("member-timeout = 1.5s", "Member_Timeout: 1500 MS").encode(), id="case"
        ),
        pytest.param(CLEAN.replace("replicated", '"Replicated"').encode(), id="quotes"),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(sandbox, contents):
    done = check(sandbox, contents)
    assert (done.stderr, done.stdout) == ("", SETTINGS)


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (
            b"id = 1\n\ndurabilty = sync\n",
            "keel.conf:3: there is no key 'durabilty'; the nearest is 'durability'",
        ),
        (b"id = 1\r\nID = 2\r\n", "keel.conf:2: 'id' was set on line 1 already"),
        (b"id 1\nwrong = 2\n", "keel.conf:1: expected `key = value`"),
        (b"member-timeout = 2\n", "keel.conf:1: member-timeout: '2' is not a duration"),
        (b"data = donn\xe9es\n", "keel.conf:1: this is not UTF-8"),
        (b"id = 1\n; caf\xe9\n", "keel.conf:2: this is not UTF-8"),
        (CLEAN.encode("utf-16"), "keel.conf:1: this is not UTF-8; save the file as UTF-8"),
        (CLEAN.encode("utf-16-le"), "keel.conf:1: this is not UTF-8"),
        (b"\n" * 2**21, "it is over 1MiB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_is_named_with_its_line(sandbox, contents, message):
    done = check(sandbox, contents)
    assert done.returncode == 2
    assert message in done.stderr


@pytest.mark.parametrize("width", [*range(27, 34), 200])
def test_a_line_may_be_longer_than_the_parser_holds(sandbox, width):
    peers = ", ".join(f"{n}={'x' * width}.ex:{n}" for n in range(1, 6))
    done = check(sandbox, f"peers = {peers} # five\nid = 2\n".encode())
    assert done.stdout == f"id = 2\npeers = {peers}\n"


def test_flags_win_over_the_environment_and_that_over_the_file(sandbox):
    done = check(sandbox, CLEAN.encode(), "--id", 3, env={"KEEL_ID": "1", "KEEL_DATA": "there"})
    assert done.stdout == SETTINGS.replace("id = 2", "id = 3").replace("/var/lib/données", "there")


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_a_node_serves_on_a_name_or_an_ipv6_address(sandbox, host):
    address = f"{host}:{free_port()}"
    (sandbox.directory / "keel.conf").write_text(f"id = 7\npeers = 7={address}\n")
    sandbox.start(sandbox.keel, "serve", "--config", "keel.conf").expect("listens")
    assert address in sandbox.run(sandbox.keel, "status", "--cluster", address).stdout
