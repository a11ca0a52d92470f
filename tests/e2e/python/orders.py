"""Hosts the actors whose history test_history.py reads."""

import os

import keel


class Stock(keel.Actor):
    async def take(self, count):
        if count > 5:
            raise keel.Terminal("out of stock")
        return 5 - count

    async def note(self, text):
        return len(text)


class Order(keel.Actor):
    async def place(self, count):
        left = await self.call(Stock, "tea").take(count)
        self.tell(Stock, "shelf").note("sold")
        return self.tail_call(Order, "paid").confirm(left)

    async def confirm(self, left):
        return f"{left} left"

    async def stumble(self):
        if self.invocation.attempt < 3:
            raise ValueError(f"slip {self.invocation.attempt}")
        return "up"

    async def crash(self):
        if self.invocation.attempt == 1:
            os._exit(1)
        return "again"


if __name__ == "__main__":
    keel.serve(actors=[Order, Stock])
