import asyncio

import keel


class Greeter(keel.Actor):
    async def greet(self, name: str) -> str:
        number = await self.call("Counter", "visits").increment()
        self.state.map("visitors").set(name, number)
        return f"Hello {name}, you are visitor {number}"


async def main() -> None:
    async with keel.connect(actors=[Greeter]) as host:
        print("Hosting greeters")
        await host.serve()


asyncio.run(main())
