"""Fixtures for tests with real processes. KEEL_BUILD names the build directory under test."""

import os

import pytest

from harness import ROOT, Cluster, Sandbox


@pytest.fixture
def sandbox(tmp_path):
    """Ends all the test's processes, and fails it if one of them crashed."""
    with Sandbox(tmp_path, ROOT / os.environ.get("KEEL_BUILD", "build-test")) as box:
        yield box
    crashed = box.crashed()
    assert not crashed, "\n".join(f"{each.name}:\n{each.errors[-6000:]}" for each in crashed)


@pytest.fixture
def cluster(sandbox):
    """Three running nodes with the default settings."""
    return Cluster(sandbox).start()


@pytest.fixture
def single(sandbox):
    """A running cluster of one node, for tests in which replication plays no part."""
    return Cluster(sandbox, size=1).start()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """Shows what the processes of a failed test printed last."""
    report = yield
    box = getattr(item, "funcargs", {}).get("sandbox")
    if report.failed and box and box.directory.exists():  # It is gone after the teardown.
        for process in box.processes:
            if text := process.output[-1000:] + process.errors[-2500:]:
                report.sections.append((process.name, text))
    return report
