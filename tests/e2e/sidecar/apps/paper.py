"""The Accumulator of KAR's paper, with a fault as in paper.js."""

import asyncio
import os
import signal

import kar
from hypercorn.asyncio import serve
from hypercorn.config import Config

fault = os.environ.get("FAULT", "").split()


def reach(point):
    with open("points", "a") as points:
        print(point, file=points)
    if fault and fault[0] == point:
        number = signal.Signals[fault[1]]
        fault.clear()
        os.killpg(0, number)


class Accumulator(kar.KarActor):
    async def get(self):
        return (await kar.actor_state_get_all(self)).get("v", 0)

    async def incr(self):
        return kar.actor_encode_tail_call(self, "set", await self.get() + 1)

    async def set(self, value):
        reach("writing")
        await kar.actor_state_set(self, "v", value)
        return value


config = Config()
config.bind = [f"127.0.0.1:{os.environ['KAR_APP_PORT']}"]
asyncio.run(serve(kar.actor_runtime([Accumulator]), config))
