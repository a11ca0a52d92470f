"""Usage: leaks.py CALLS

Warms up, then makes that many calls of every kind, in one process that is both host and
caller, and prints what that has added to its heaps. A sanitizer's leak check sees less, since what
a table forgets to drop is still reachable.
"""

import asyncio
import contextlib
import ctypes
import gc
import json
import sys

import keel

IN_FLIGHT = 50
CALLS_PER_ROUND = 10


class Busy(keel.Actor):
    async def echo(self, value, **named):
        return value

    async def work(self, n):
        self.state.set("n", [await self.state.get("absent"), n])
        self.tell(Busy, self.id).echo(n)
        await self.step("step", lambda key: key)
        await self.call(Busy, f"{self.id}/nested").echo(n)
        return self.tail_call(Busy, self.id).echo(n)

    async def fail(self, n):
        raise ValueError(n)


async def rounds(client, id, count):
    for n in range(count):
        busy = client.call(Busy, id)
        for value in (n, f"李{n}", {"n": [n / 3, 10**30]}, None):
            assert await busy.echo(value, n=n) == value
        assert await busy.work(n) == n
        with contextlib.suppress(keel.RemoteError):
            await busy.fail(n)
        with contextlib.suppress(TypeError):
            await busy.echo([n, {n}])
        assert await busy.echo(n, **{f"name{n % 7}": n}) == n


class MallInfo(ctypes.Structure):
    _fields_ = (("fields", ctypes.c_size_t * 10),)


def heap_bytes():
    process = ctypes.CDLL(None)
    if counted := getattr(process, "__sanitizer_get_current_allocated_bytes", None):
        counted.restype = ctypes.c_size_t
        return counted()
    process.mallinfo2.restype = MallInfo
    fields = process.mallinfo2().fields
    return fields[4] + fields[7]  # hblkhd and uordblks


async def measure(client, calls):
    count = calls // (IN_FLIGHT * CALLS_PER_ROUND)
    await asyncio.gather(*(rounds(client, str(n), count) for n in range(IN_FLIGHT)))
    await asyncio.sleep(0)
    gc.collect()
    return {
        "objects": len(gc.get_objects()),
        "blocks": sys.getallocatedblocks(),
        "bytes": heap_bytes(),
    }


async def main(calls):
    async with keel.connect(actors=[Busy], idle=float("inf")) as client:
        before = await measure(client, min(calls, 50_000))
        after = await measure(client, calls)
    print(json.dumps({name: after[name] - before[name] for name in after}))


asyncio.run(main(int(sys.argv[1])))
