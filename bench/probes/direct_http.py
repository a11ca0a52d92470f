"""Python's baseline: aiohttp at both ends over keep-alive, with no reliability.

Usage: python direct_http.py server|client HOST:PORT
"""

import asyncio
import sys

import aiohttp
from aiohttp import web
from python_probe import PAYLOAD, serve_probe


async def server(address: str) -> None:
    async def echo(request: web.Request) -> web.Response:
        return web.Response(text=await request.text())

    application = web.Application()
    application.router.add_post("/echo", echo)
    runner = web.AppRunner(application, access_log=None)
    await runner.setup()
    name, port = address.split(":")
    await web.TCPSite(runner, name, int(port)).start()
    print("listening", flush=True)
    await asyncio.Event().wait()


async def client(address: str) -> None:
    async with aiohttp.ClientSession(f"http://{address}") as session:

        async def post(id: str) -> str:
            async with session.post("/echo", data=PAYLOAD) as response:
                return await response.text()

        await serve_probe(post)


asyncio.run((server if sys.argv[1] == "server" else client)(sys.argv[2]))
