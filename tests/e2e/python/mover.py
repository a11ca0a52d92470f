"""As programs/mover.c."""

import math
import os
from pathlib import Path

import keel


def note(actor, what):
    with Path("journal").open("a") as journal:
        journal.write(f"{os.getpid()} {type(actor).__name__}/{actor.id} {what}\n")


class Plain(keel.Actor):
    async def activate(self):
        note(self, "activate")

    async def deactivate(self):
        note(self, "deactivate")

    async def work(self, number):
        note(self, f"[{number}]")


class Piped(Plain, pipelined=True):
    pass


keel.serve(actors=[Plain, Piped], idle=math.inf)
