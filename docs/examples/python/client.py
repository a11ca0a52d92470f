"""keel run -app demo python client.py"""

import asyncio

import kar


async def main() -> None:
    print(await kar.actor_call(kar.actor_proxy("Counter", 1), "increment"))


asyncio.run(main())
