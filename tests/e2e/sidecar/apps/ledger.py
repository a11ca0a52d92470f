"""The few methods of ledger.js that tests use with every SDK."""

import asyncio
import os
import time

import kar
from fastapi import HTTPException
from hypercorn.asyncio import serve
from hypercorn.config import Config


class Ledger(kar.KarActor):
    def echo(self, value):
        return value

    def fail(self):
        print("failing", flush=True)
        raise HTTPException(404, "as asked")

    def block(self, seconds):
        print("blocking", flush=True)
        time.sleep(seconds)


config = Config()
config.bind = [f"127.0.0.1:{os.environ['KAR_APP_PORT']}"]
asyncio.run(serve(kar.actor_runtime([Ledger]), config))
