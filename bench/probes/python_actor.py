"""Keel's Python SDK at both ends, with its default settings, so the method is atomic.

Usage: python python_actor.py host|caller
"""

import asyncio
import sys

from python_probe import PAYLOAD, serve_probe

import keel


class Echo(keel.Actor):
    async def echo(self, text: str) -> str:
        return text


async def host() -> None:
    async with keel.connect(actors=[Echo]) as member:
        print("ready", flush=True)
        await member.serve()


async def caller() -> None:
    async with keel.connect() as member:
        await serve_probe(lambda id: member.call(Echo, id).echo(PAYLOAD))


asyncio.run(host() if sys.argv[1] == "host" else caller())
