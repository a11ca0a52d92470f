"""Drives programs/subscriber.c."""

import re

from harness import wait_for


class Subscriber:
    def __init__(self, cluster, **env):
        self.process = cluster.client(cluster.sandbox.build / "tests/e2e/subscriber", **env)
        self.commands = 0

    def status(self, command):
        self.commands += 1
        self.process.send(command)
        return self.process.expect(rf"^done {self.commands} (\w+)\n")[1]

    def do(self, *commands):
        for command in commands:
            assert self.status(command) == "OK", command
        return self

    def tells(self, sink):
        """Each run of its method so far, as the request's id and the event."""
        return re.findall(rf"^event {sink} (\d+) (.*)\n", self.process.output, re.MULTILINE)

    def events(self, sink, count):
        """All that the sink has had, once that is at least so many."""
        wait_for(lambda: len(self.tells(sink)) >= count, f"{count} events at {sink}")
        return [event for _, event in self.tells(sink)]
