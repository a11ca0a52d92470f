"""The README's first screen and docs/quick-start.md, with the packages outside the source tree."""

import pytest

from harness import ROOT, Cluster
from harness.ingress import with_ingress
from terminal import Terminal, blocks

pytestmark = pytest.mark.timeout(900)


@pytest.fixture
def terminal(sandbox):
    return Terminal(with_ingress(Cluster(sandbox, size=1)).start())


def sources(*names):
    return [(ROOT / "docs/examples/hello" / name).read_text() for name in names]


def test_the_readme(terminal):
    assert blocks("README.md", "ts") == sources("counter.ts")
    terminal.follow(blocks("README.md", "sh")[0])


def test_the_quick_start(terminal):
    page = "docs/quick-start.md"
    assert blocks(page, "ts") == sources("counter.ts", "client.ts")
    assert blocks(page, "python") == sources("greeter.py", "client.py")
    terminal.follow(*blocks(page, "sh"))
