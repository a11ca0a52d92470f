"""Actors that follow scripts, in real processes. programs/player.c has the language."""

import itertools
import re
from pathlib import Path

from harness import wait_for

AWAIT, CANCEL, PREEMPT = 1, 2, 3
EXIT_FENCED = 75


def await_signals(process):
    """Until keel_serve() has taken SIGTERM over. Methods may run before that."""
    status = Path(f"/proc/{process.pid}/status")
    wait_for(
        lambda: int(re.search(r"SigCgt:\s*(\w+)", status.read_text())[1], 16) & 1 << 14,
        f"{process.name} to catch SIGTERM",
    )


class ScriptError(Exception):
    def __init__(self, code, message):
        super().__init__(f"{code}: {message}")
        self.code = code
        self.message = message


class Pending:
    """A script that runs outside any actor."""

    def __init__(self, stage, tag):
        self.stage = stage
        self.tag = tag

    @property
    def done(self):
        return bool(self.stage.matching(f"done {self.tag} .*"))

    def result(self):
        code = self.stage.expect(f"done {self.tag} .*").split()[-1]
        text = (self.stage.directory / self.tag).read_text().strip()
        if code != "OK":
            raise ScriptError(code, text)
        return text


class Player:
    def __init__(self, stage, name, process):
        self.stage = stage
        self.name = name
        self.process = process

    def begin(self, script):
        tag = f"result-{next(self.stage.tags)}"
        self.process.send(f"{tag} {' '.join(script.splitlines())}")
        return Pending(self.stage, tag)

    def run(self, script):
        return self.begin(script).result()

    def failure(self, script):
        try:
            result = self.run(script)
        except ScriptError as error:
            return error
        raise AssertionError(f"{script!r} succeeded, with {result!r}")

    def kill(self):
        self.stage.note(f"{self.name} killed")  # First, or a retry could overtake the note.
        self.process.kill()


class Stage:
    """Players on one cluster, and what they did: lines of `PLAYER WHAT`, in one order."""

    def __init__(self, cluster, **env):
        self.cluster = cluster
        self.env = env
        self.directory = cluster.sandbox.directory
        self.program = cluster.sandbox.build / "tests/e2e/player"
        self.tags = itertools.count(1)
        self.players = {}
        (self.directory / "events").touch()

    def launch(self, name, *actors, service=None, peers=(), env=None, **options):
        words = [f"actor:{actor}" for actor in actors] + [f"{k}:{v}" for k, v in options.items()]
        words += [f"service:{service}"] if service else []
        words += [f"peer:{peer}" for peer in peers]
        process = self.cluster.client(
            self.program, name, *words, name=name, **{**self.env, **(env or {})}
        )
        self.players[name] = Player(self, name, process)
        return self.players[name]

    def player(self, name, *actors, **options):
        """Starts one that hosts these types, and waits until it has joined."""
        player = self.launch(name, *actors, **options)
        wait_for(
            lambda: f"{name} ready" in self.events or not player.process.running, f"{name} to join"
        )
        assert f"{name} ready" in self.events, player.process.errors
        return player

    @property
    def events(self):
        return (self.directory / "events").read_text().splitlines()

    def note(self, line):
        with (self.directory / "events").open("a") as events:
            events.write(line + "\n")

    def matching(self, pattern):
        """The events that match, with or without the player's name."""
        return [line for line in self.events if re.fullmatch(rf"(\S+ )?(?:{pattern})", line)]

    def expect(self, pattern, count=1):
        """Waits for that many events to match, and returns the last of them."""
        try:
            return wait_for(lambda: self.matching(pattern)[count - 1 : count], repr(pattern))[0]
        except TimeoutError as error:
            raise TimeoutError("\n".join([str(error), *self.events[-60:]])) from None

    def where(self, pattern, count=1):
        """The player at which that happened."""
        return self.players[self.expect(pattern, count).split()[0]]

    def story(self, pattern="(start|end|say) .*"):
        """Those events, without the players' names."""
        return [line.split(" ", 1)[1] for line in self.matching(pattern)]

    def open(self, gate):
        (self.directory / gate).touch()

    def hook(self, name, script):
        """Sets the script of TYPE.activate or TYPE.deactivate, which a host may be reading."""
        draft = self.directory / f"{name}.new"
        draft.write_text(script)
        draft.replace(self.directory / name)

    def await_members(self, count):
        wait_for(lambda: self.cluster.status()["members"] == count, f"{count} members")
