"""Actors for the checks beside this file. Run as a program, it hosts them."""

import asyncio
import os
import sys
import time

import keel


class Audit(keel.Actor):
    async def record(self, *entry):
        self.state.set("entries", [*await self.state.get("entries", []), entry])

    async def entries(self):
        return await self.state.get("entries", [])


class Counter(keel.Actor):
    async def add(self, amount=1):
        count = await self.state.get("count", 0) + amount
        self.state.set("count", count)
        return count


class FastCounter(Counter, pipelined=True):
    pass


class Echo(keel.Actor):
    async def echo(self, value=None):
        return value

    async def arguments(self, *args, **kwargs):
        return [args, kwargs]

    async def size(self, value):
        return len(value)

    async def signal_and_hang(self, pid, number):
        os.kill(pid, number)
        while os.path.exists(f"/proc/{pid}"):
            await asyncio.sleep(0.05)

    async def who(self):
        return self.id

    async def pid(self):
        return os.getpid()

    async def divide(self, a, b):
        return a / b

    async def refuse(self, why):
        raise keel.Terminal(why)

    async def relay(self, type, id, method, *args):
        return await self.call(type, id)[method](*args)

    async def token(self):
        return self.invocation.token

    async def block(self, seconds):
        time.sleep(seconds)
        return self.invocation.attempt

    async def wait_for_file(self, path):
        print("waiting", flush=True)
        while not os.path.exists(path):
            await asyncio.sleep(0.01)
        return [os.getpid(), self.invocation.attempt]

    async def exit_once(self):
        if self.invocation.attempt == 1:
            sys.exit(3)
        return self.invocation.attempt

    async def _hidden(self):
        raise AssertionError("a private method was called")

    def helper(self):
        raise AssertionError("a plain function was called")


class Transfer(keel.Actor):
    async def move(self, amount):
        await self.call(Counter, "nested").add(amount)
        self.state.set("moved", await self.state.get("moved", 0) + amount)
        self.tell(Counter, "told").add(amount)
        self.publish("moves", amount, key=self.id)
        await asyncio.sleep(0.001)


class Greeter(keel.Service, name="greeter"):
    async def greet(self, name):
        return f"hello, {name}"


ALL = [Audit, Counter, FastCounter, Echo, Transfer, Greeter]

if __name__ == "__main__":
    keel.serve(actors=ALL)
