"""Hosts counters that survive any crash, and count each increment exactly once.

keel run -app demo -actors Counter python counter.py
"""

import asyncio
import os

import kar
from hypercorn.asyncio import serve
from hypercorn.config import Config


class Counter(kar.KarActor):
    async def get(self) -> int:
        state = await kar.actor_state_get_all(self)
        return int(state.get("count", 0))

    async def set(self, count: int) -> int:
        await kar.actor_state_set(self, "count", count)
        return count

    async def increment(self) -> object:
        # A crash repeats the read or the write, but never both.
        return kar.actor_encode_tail_call(self, "set", await self.get() + 1)


config = Config()
config.bind = [f"127.0.0.1:{os.environ['KAR_APP_PORT']}"]
asyncio.run(serve(kar.actor_runtime([Counter]), config))
