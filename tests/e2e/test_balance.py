"""A rolling deployment under load, with each kind of host. The hosts note all that they do in one
journal."""

import itertools
import json
import re
import signal
import sys
from collections import Counter
from pathlib import Path

import pytest

from harness import wait_for
from harness.node_sdk import node_environment
from harness.python import python_environment
from sidecar.rig import Application, Mock

HERE = Path(__file__).parent
TYPES, PER_TYPE = ("Plain", "Piped"), 6
ACTORS = [f"{kind}/{number}" for kind in TYPES for number in range(PER_TYPE)]


class Journalling(Mock):
    def __init__(self, journal):
        self.journal = journal
        super().__init__()

    def answer(self, callback):
        steps = {"GET": "activate", "DELETE": "deactivate", "POST": (callback.body or b"").decode()}
        actor = "/".join(callback.path.split("/")[:2])
        if actor in ACTORS and callback.method in steps:
            with self.journal.open("a") as journal:
                journal.write(f"{self.port} {actor} {steps[callback.method]}\n")
        return super().answer(callback)


class Deployment:
    def __init__(self, cluster, kind):
        self.cluster, self.sandbox, self.kind = cluster, cluster.sandbox, kind
        self.journal = self.sandbox.directory / "journal"
        self.journal.touch()
        self.app = Application(cluster)
        self.client = self.app.run()
        self.numbers = itertools.count()
        self.mocks = []

    def start_host(self):
        """Returns the process, and its name in the journal."""
        if self.kind == "sidecar":
            self.mocks.append(mock := Journalling(self.journal))
            flags = "-actors", ",".join(TYPES), "-actor_collector_interval", "1h"
            return self.app.run(*flags, port=mock.port).process, str(mock.port)
        if self.kind == "c":
            command, env = [self.sandbox.build / "tests/e2e/mover"], {}
        elif self.kind == "node":
            command, env = ["node", HERE / "node_sdk/mover.js"], node_environment(self.sandbox)
        else:
            command = [sys.executable, HERE / "python/mover.py"]
            env = python_environment(self.sandbox.build)
        process = self.cluster.client(*command, name="host", KEEL_APP="test", **env)
        return process, str(process.pid)

    def work(self, actors=ACTORS):
        """The tells make queues, and the call waits for them."""
        for actor in actors:
            for _ in range(2):
                self.client.tell(actor, "work", next(self.numbers))
        for actor in actors:
            reply = self.client.post(f"actor/{actor}/call/work", [next(self.numbers)])
            assert reply.status < 300 and b'"error"' not in reply.body, reply

    def entries(self):
        return [line.split(" ") for line in self.journal.read_text().split("\n")[:-1]]

    def shares(self):
        listed = json.loads(self.cluster.keel("members", "list", "--json").stdout)["members"]
        return [member["actors"] for member in listed if member["types"]]


@pytest.fixture(params=["c", "node", "python", "sidecar"])
def deployment(single, request):
    deployment = Deployment(single, request.param)
    yield deployment
    for mock in deployment.mocks:
        mock.close()


def test_actors_move_to_a_new_host_and_are_deactivated_first(deployment):
    old, old_name = deployment.start_host()
    deployment.work()
    new, new_name = deployment.start_host()

    def balanced():
        deployment.work(ACTORS[::2])  # The others are idle, and move all the same.
        return deployment.shares() == [PER_TYPE, PER_TYPE]

    wait_for(balanced, "the balance")
    deployment.work()
    homes = {actor: host for host, actor, _ in deployment.entries()}
    moved = Counter(actor.split("/")[0] for actor, host in homes.items() if host == new_name)
    assert moved == dict.fromkeys(TYPES, PER_TYPE // 2)

    old.signal(signal.SIGTERM)
    deployment.work()
    assert old.wait() == 0
    deployment.work()
    assert new.stop() == 0

    entries = deployment.entries()
    ran = [int(what.strip("[]")) for _, _, what in entries if what.startswith("[")]
    assert sorted(ran) == list(range(next(deployment.numbers)))
    for actor in ACTORS:
        story = "".join(f"{host} {what};" for host, who, what in entries if who == actor)
        life = r"{0} activate;({0} \[\d+\];)+{0} deactivate;"
        assert re.fullmatch(life.format(old_name) + life.format(new_name), story), story
