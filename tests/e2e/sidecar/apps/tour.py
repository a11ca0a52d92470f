"""Calls every function of the Python SDK, and hosts what it calls. Exits with 0 if all is well.

The argument is the length of a chain of tail calls.
"""

import asyncio
import json
import os
import sys
from datetime import UTC, datetime, timedelta

import httpx
import kar
from fastapi import FastAPI, Request
from hypercorn.asyncio import serve
from hypercorn.config import Config

PORT = int(os.environ["KAR_APP_PORT"])
notes = []
server = FastAPI()


@server.post("/echo")
async def echo(request: Request):
    notes.append(body := await request.json())
    return body


class Tour(kar.KarActor):
    def deactivate(self):
        notes.append(f"deactivate {self.id}")

    def echo(self, *values, **named):
        return [*values, named] if named else list(values)

    def note(self, text):
        notes.append(text)

    def fail(self):
        raise ValueError("as asked")

    async def bounce(self):
        return await kar.actor_call(self, TWO, "back")

    async def back(self):
        return await kar.actor_call(self, ONE, "echo", "reentered")

    async def promise(self):
        return await kar.actor_async_call(self, TWO, "echo", "promised")

    def count(self, left):
        return kar.actor_encode_tail_call(self, "count", left=left - 1) if left else "done"

    def give_way(self):
        return kar.actor_encode_tail_call_releasing_lock(self, "echo", "yielded")


ONE, TWO = kar.actor_proxy("Tour", 1), kar.actor_proxy("Tour", 2)


async def noted(note):
    while note not in notes:
        await asyncio.sleep(0.005)


async def services():
    assert await kar.call("tour", "echo", '{"a": 1}') == {"a": 1}
    assert await kar.async_call("tour", "echo", "[2]") == [2]
    assert await kar.invoke("tour", "echo", {"method": "POST", "body": "3"}) == 3
    assert (await kar.base_call("tour", "echo", "4")).json() == 4
    assert await kar.tell("tour", "echo", '"told"') == "OK"
    await noted("told")
    assert (await kar.test_server_health("127.0.0.1", PORT)).status_code == 200
    assert (await kar.test_actor_head("127.0.0.1", PORT, "Tour")).status_code == 200


async def calls():
    assert await kar.actor_call(ONE, "echo", 1, key="é") == [1, {"key": "é"}]
    assert await kar.actor_root_call(ONE, "note", "void") == ""
    assert await kar.actor_async_call(ONE, "echo", 2) == [2]
    assert "as asked" in await kar.actor_call(ONE, "fail")
    assert await kar.actor_call(ONE, "bounce") == ["reentered"]
    assert await kar.actor_call(ONE, "promise") == ["promised"]
    assert await kar.actor_call(ONE, "count", int(sys.argv[1])) == "done"
    assert await kar.actor_call(ONE, "give_way") == ["yielded"]
    await kar.actor_remove(TWO)
    await noted("deactivate 2")


async def state():
    assert isinstance(await kar.actor_state_get(ONE, "a"), httpx.Response)
    await kar.actor_state_set(ONE, "é a", [1])
    assert await kar.actor_state_get(ONE, "é a") == [1]
    assert await kar.actor_state_contains(ONE, "é a")
    assert await kar.actor_state_set_multiple(ONE, {"m": 1, "b": 2, "c": 3}) == 3
    assert await kar.actor_state_remove(ONE, "b") == "1"
    assert await kar.actor_state_remove_some(ONE, ["c", "d"]) == 1
    assert await kar.actor_state_update(ONE, {"removals": ["é a"]}) == {"removed": 1, "added": 0}
    assert await kar.actor_state_get_all(ONE) == {"m": 1}

    await kar.actor_state_submap_set(ONE, "m", "key1", 1)
    assert await kar.actor_state_submap_set_multiple(ONE, "m", {"key2": 2, "key3": 3}) == 2
    assert await kar.actor_state_submap_keys(ONE, "m") == ["key1", "key2", "key3"]
    assert await kar.actor_state_submap_get(ONE, "m", "key2") == 2
    assert not await kar.actor_state_submap_contains(ONE, "m", "key4")
    assert await kar.actor_state_submap_remove(ONE, "m", "key3") == "1"
    assert await kar.actor_state_submap_remove_some(ONE, "m", ["key2"]) == 1
    assert await kar.actor_state_submap_get_all(ONE, "m") == {"key1": 1}
    assert await kar.actor_state_submap_size(ONE, "m") == 1
    assert await kar.actor_state_submap_remove_all(ONE, "m") == 1
    assert await kar.actor_state_remove_all(ONE) == "1"


async def reminders():
    now = datetime.now(UTC)
    later = {"id": "later", "target_time": (now + timedelta(hours=1)).isoformat(), "period": "1s"}
    await kar.actor_schedule_reminder(ONE, "note", later, "never")
    soon = {"id": "soon", "target_time": now.isoformat(), "period": None}
    await kar.actor_schedule_reminder(ONE, "note", soon, text="reminded")
    await noted("reminded")
    assert await kar.actor_get_reminder(ONE, "soon") is None
    assert [each["id"] for each in await kar.actor_get_reminder(ONE)] == ["later"]
    assert await kar.actor_cancel_reminder(ONE, "soon") == "0"
    assert await kar.actor_cancel_reminder(ONE) == "1"


async def topics():
    assert (await kar.events_create_topic("t")).status_code == 201
    assert await kar.events_create_subscription(ONE, "note", "t") == ""
    assert await kar.events_publish("t", json.dumps("an event")) == "OK"
    await noted("an event")
    assert (await kar.events_get_subscription(ONE, "t"))["path"] == "/note"
    assert await kar.events_cancel_subscription(ONE) == "1"
    assert await kar.events_delete_topic("t") == "OK"


async def main():
    config = Config()
    config.bind = [f"127.0.0.1:{PORT}"]
    over = asyncio.Event()
    application = kar.actor_runtime([Tour], server)
    serving = asyncio.create_task(serve(application, config, shutdown_trigger=over.wait))
    for part in services, calls, state, reminders, topics:
        await part()
    assert await kar.shutdown() == "OK"
    print("toured")
    over.set()
    await serving


asyncio.run(main())
