"""The Python SDK on its test kit. test_python.py runs this under the sanitizers."""

import asyncio
import collections
import contextvars
import enum
import functools
import gc
import math
import os
import pickle
import traceback
import unittest
import weakref
from datetime import timedelta

import bank
import keel
from bank import Audit, Counter, Echo, FastCounter, Greeter
from keel.testing import Event, Kit


class Case(unittest.IsolatedAsyncioTestCase):
    async def kit(self, *actors, **options):
        asyncio.get_running_loop().set_debug(False)
        kit = await Kit(actors=[*bank.ALL, *actors], **options)
        self.addAsyncCleanup(kit.close)
        return kit


class Values(Case):
    async def test_values_come_back_as_they_went(self):
        echo = (await self.kit()).call(Echo, "e")
        deep = functools.reduce(lambda inner, _: [inner], range(400), 0)
        for value in [
            *(None, True, False, 0, -1, -(2**63), 2**64, 10**40, 0.1, 1.0, -2.5e-300),
            *("", '"\\\n\0\x7f', "李Ŏ😀", "x" * 150_000, [], {}, {"a": [1, {"": None}]}, deep),
            {"tailCall": True, "value": {"actorType": "Counter", "actorId": "c", "path": "/add"}},
            {"error": True, "message": "data"},
            {"args": [1], "kwargs": {}},
        ]:
            result = await echo.echo(value)
            assert result == value and type(result) is type(value)
        assert await echo.echo((1, enum.IntEnum("E", "A B").B)) == [1, 2]
        assert await echo.arguments(1, b=[2]) == [[1], {"b": [2]}]

    async def test_values_that_json_cannot_hold(self):
        echo = (await self.kit()).call(Echo, "e")
        loop = []
        loop.append(loop)
        for value, kind, words in [
            ({1}, TypeError, "type set"),
            ([b""], TypeError, "type bytes"),
            ({1: 2}, TypeError, "key of type int"),
            (math.nan, ValueError, "NaN"),
            ({"a": -math.inf}, ValueError, "infinity"),
            ("\ud800", ValueError, "surrogate"),
            (loop, ValueError, "contains itself"),
            (["x" * 2**25] * 2**10, ValueError, "64 MiB"),
        ]:
            with self.assertRaisesRegex(kind, words):
                await echo.echo(value)
        assert await echo.echo(1) == 1

    async def test_a_bad_result_commits_nothing(self):
        class Bad(keel.Actor):
            async def run(self):
                self.state.set("ran", True)
                return object()

        kit = await self.kit(Bad)
        with self.assertRaisesRegex(keel.Terminal, "result was refused.*type object"):
            await kit.call(Bad, "b").run()
        assert not await kit.actor(Bad, "b").state.has("ran")

    async def test_a_dict_keeps_its_own_order(self):
        class Meddler(collections.OrderedDict):
            def keys(self):
                outer.clear()
                return super().keys()

        echo = (await self.kit()).call(Echo, "e")
        recent = collections.OrderedDict(a=1, b=2, c=3)
        recent.move_to_end("a")
        assert list((await echo.echo([recent]))[0].items()) == [("b", 2), ("c", 3), ("a", 1)]
        outer = [[Meddler(a=1), "b"], "c"]
        with self.assertRaises(IndexError):
            await echo.echo(outer)

    async def test_a_bad_tail_call_commits_nothing_and_frees_the_actor(self):
        class Bad(keel.Actor):
            async def hand_on(self, which):
                self.state.set("ran", True)
                return self.tail_call(Echo, [7, "\ud800"][which]).who()

            async def forget(self):
                self.state.set("ran", True)
                self.tail_call(Echo, "e").who()

            async def ran(self):
                return await self.state.has("ran")

        bad = (await self.kit(Bad)).call(Bad, "b")
        with self.assertRaisesRegex(keel.Terminal, "tail call was refused.*str, not 7"):
            await bad.hand_on(0)
        with self.assertRaisesRegex(keel.Terminal, "tail call was refused.*surrogate"):
            await bad.hand_on(1)
        with self.assertRaisesRegex(keel.Terminal, "did not return it"):
            await bad.forget()
        assert not await bad.ran()

    async def test_ids_are_any_text(self):
        kit = await self.kit()
        for id in ["李", "Ŏ", "", "a/b?c=%20", "a\0b", "a", "1", " 1"]:
            assert await kit.call(Counter, id).add() == 1
            assert await kit.call(Echo, id).who() == id
        with self.assertRaisesRegex(TypeError, "must be a str, not 1"):
            await kit.call(Counter, 1).add()
        with self.assertRaisesRegex(TypeError, "needs an id"):
            kit.call(Counter)
        with self.assertRaises(keel.Invalid):
            await kit.call(Counter, "x" * 10_000).add()


class Errors(Case):
    async def test_an_exception_has_its_name_message_and_stack(self):
        kit = await self.kit()
        with self.assertRaises(keel.RemoteError) as caught:
            await kit.call(Echo, "a").relay("Echo", "b", "divide", 1, 0)
        error = pickle.loads(pickle.dumps(caught.exception))
        assert (error.name, error.message) == ("ZeroDivisionError", "division by zero")
        assert "in relay" in error.stack and "in divide" in error.stack
        assert "in divide" in "".join(traceback.format_exception(caught.exception))
        assert not isinstance(error, keel.Terminal)
        with self.assertRaisesRegex(keel.Terminal, "no 钱"):
            await kit.call(Echo, "a").relay("Echo", "b", "refuse", "no 钱")
        with self.assertRaises(keel.Terminal) as caught:
            await kit.call(Echo, "a").refuse("钱" * 100_000)
        assert caught.exception.message == "钱" * 100_000

    async def test_only_declared_methods_can_be_called(self):
        kit = await self.kit()
        for name in ["_hidden", "helper", "__init__", "step", "activate", "create_topic", "nope"]:
            with self.assertRaisesRegex(keel.Error, "has no method"):
                await kit.call("Echo", "e")[name]()
            with self.assertRaisesRegex(AttributeError, "async def"):
                kit.call(Echo, "e")[name]
            with self.assertRaisesRegex(AttributeError, "async def"):
                kit.actor(Echo, "e").remind("r", name)

    async def test_a_failed_activation_runs_no_method(self):
        log = []

        class Shy(keel.Actor):
            def __init__(self):
                log.append(f"made {self.id}")

            async def activate(self):
                if len(log) == 1:
                    raise OSError("not yet \ud800")

            async def deactivate(self):
                log.append("deactivated")

            async def run(self):
                log.append("ran")
                return self.invocation.atomic

        kit = await self.kit(Shy, idle=60)
        with self.assertRaisesRegex(keel.RemoteError, "OSError: not yet"):
            await kit.call(Shy, "s").run()
        assert await kit.call(Shy, "s").run() is True
        await kit.advance(59)
        assert log == ["made s", "made s", "ran"]
        await kit.advance(2)
        assert log[3:] == ["deactivated"]

    async def test_retries_and_the_failed_list(self):
        class Flaky(keel.Actor, retries=3, retry_delay=timedelta(minutes=1), retry_delay_max=600):
            async def until(self, attempt):
                if self.invocation.attempt < attempt:
                    raise keel.Retry
                return self.invocation.attempt

            async def cancelled(self):
                raise asyncio.CancelledError

        kit = await self.kit(Flaky)
        assert await kit.call(Flaky, "f").until(3) == 3
        with self.assertRaisesRegex(keel.RemoteError, "CancelledError"):
            await kit.call(Flaky, "f").cancelled()
        await kit.tell(Flaky, "f").until(99)
        await kit.tell(Echo, "e").refuse("never")
        await kit.settle()
        assert [(f.type, f.method, f.attempts, f.error) for f in kit.failed()] == [
            ("Echo", "refuse", 1, "never")
        ]
        await kit.advance(timedelta(hours=1))
        assert [(f.id, f.attempts) for f in kit.failed()] == [("e", 1), ("f", 4)]

    async def test_use_at_the_wrong_time(self):
        kept = []

        class Careless(keel.Actor):
            async def keep(self):
                kept.append(self.state)

            async def from_thread(self):
                await asyncio.to_thread(self.state.set, "a", 1)

        kit = await self.kit(Careless)
        await kit.call(Careless, "c").keep()
        with self.assertRaisesRegex(RuntimeError, "await all its work before it returns"):
            kept[0].set("late", 1)
        with self.assertRaisesRegex(keel.RemoteError, "thread of its event loop"):
            await kit.call(Careless, "c").from_thread()
        with self.assertRaisesRegex(RuntimeError, "running no method"):
            await Counter().add()
        waiting = asyncio.create_task(kit.call("Nobody", "n").run())
        await kit.settle()
        await kit.close()
        for late in (waiting, kit.call(Echo, "e").who()):
            with self.assertRaises(keel.Closed):
                await late

    async def test_bad_options(self):
        for options, kind, words in [
            ({"actors": [Echo, Echo]}, keel.Invalid, "two types are named Echo"),
            ({"actors": [dict]}, TypeError, "derived from keel.Actor"),
            ({"actors": [], "idle": -1}, ValueError, "idle must be 0 or more"),
            ({"actors": [], "idle": "1s"}, TypeError, "idle must be a number"),
            ({"actors": [], "orphans": "adopt"}, keel.Invalid, "orphans"),
        ]:
            with self.assertRaisesRegex(kind, words):
                await Kit(**options)


class Requests(Case):
    async def test_tells_keys_and_services(self):
        kit = await self.kit()
        for _ in range(3):
            assert await kit.call(Counter, "c", idempotency_key="once").add(5) == 5
            await kit.tell(Counter, "c", idempotency_key="told").add(0)
            await kit.tell(Audit, "a", idempotency_key="audit").record("x")
        assert await kit.call(Audit, "a").entries() == [["x"]]
        assert await kit.call(Greeter).greet("ada") == "hello, ada"
        assert await kit.call("greeter").greet("bo") == "hello, bo"

    async def test_only_a_timeout_ends_a_long_wait(self):
        kit = await self.kit()
        patient = asyncio.create_task(kit.call("Nobody", "n").run())
        await kit.advance(3600)
        assert not patient.done()
        patient.cancel()
        with self.assertRaises(keel.Timeout):
            await kit.call("Nobody", "n", timeout=0.02).run()

    async def test_many_methods_wait_at_once(self):
        arrived, everyone = [], asyncio.Event()

        class Guest(keel.Actor):
            async def meet(self):
                arrived.append(self.id)
                if len(arrived) == 500:
                    everyone.set()
                await asyncio.wait_for(everyone.wait(), 600)
                self.state.set("id", self.id)
                return await self.state.get("id")

        kit = await self.kit(Guest)
        ids = [str(n) for n in range(500)]
        assert await asyncio.gather(*(kit.call(Guest, id).meet() for id in ids)) == ids

    async def test_a_method_sees_no_context_variable_of_another(self):
        variable = contextvars.ContextVar("variable", default=None)

        class Tenant(keel.Actor):
            async def visit(self, other):
                seen = [variable.get()]
                variable.set(self.id)
                await asyncio.sleep(0.001)
                return seen + (await self.call(Tenant, other).visit(None) if other else [])

        kit = await self.kit(Tenant)
        await asyncio.sleep(0.001)
        variable.set("caller")
        assert await kit.call(Tenant, "a").visit("b") == [None, None]

    async def test_pipelined_methods_keep_their_order(self):
        counter = (await self.kit()).call(FastCounter, "c")
        assert await asyncio.gather(*(counter.add() for _ in range(200))) == [*range(1, 201)]

    async def test_tail_calls_and_reentry(self):
        class Walker(keel.Actor):
            async def walk(self, left):
                self.state.set("steps", await self.state.get("steps", 0) + 1)
                if left:
                    return self.tail_call(Walker, self.id, release_lock=left == 1).walk(left - 1)
                seen = await self.call(Walker, self.id).peek()
                self.state.set("seen", seen)
                return self.tail_call(Echo, "e").echo(seen)

            async def peek(self):
                return await self.state.get("steps")

        kit = await self.kit(Walker)
        assert await kit.call(Walker, "w").walk(3) == 4
        assert await kit.actor(Walker, "w").state.get("seen") == 4

    async def test_a_failure_undoes_an_atomic_method_and_not_a_classic_one(self):
        class Both(keel.Actor):
            async def atomic(self):
                self.state.set(self.id, 1)
                self.tell(Audit, "a").record(self.id)
                await self.flush()
                raise ValueError

            @keel.classic
            async def classic(self):
                await self.atomic()

        kit = await self.kit(Both)
        for method in ("atomic", "classic"):
            with self.assertRaises(keel.RemoteError):
                await kit.call(Both, method)[method]()
            assert await kit.actor(Both, method).state.has(method) == (method == "classic")
        assert await kit.call(Audit, "a").entries() == [["classic"]]

    async def test_an_idle_instance_is_freed(self):
        made = weakref.WeakSet()

        class Brief(keel.Actor):
            async def run(self):
                made.add(self)

        kit = await self.kit(Brief)
        await kit.call(Brief, "b").run()
        assert len(made) == 1
        await kit.advance(11)
        gc.collect()
        assert not made


class Storage(Case):
    async def test_an_absent_key_is_none(self):
        state = (await self.kit()).actor(Counter, "c").state
        assert await state.get("k") is None and await state.get("k", 7) == 7
        assert await state.has("k") is False
        await state.set("k", None)
        assert await state.get("k", 7) is None and await state.has("k") is True
        await state.remove("k")
        assert await state.has("k") is False
        with self.assertRaisesRegex(TypeError, "a key must be a str"):
            await state.get(None)

    async def test_maps_and_scans(self):
        class Shelf(keel.Actor):
            def __init__(self):
                self.books = self.state.map("books")

            async def restock(self):
                books = self.books
                books.update({"a/new": -1}, remove=["a/0000"])
                return [await books.count(), [key async for key, _ in books.items("a/499")]]

        kit = await self.kit(Shelf)
        state = kit.actor(Shelf, "s").state
        books = {f"a/{n:04}": n for n in range(5000)}
        await state.map("books").update(books)
        await state.set("plain", 1)
        assert [item async for item in state.map("books").items()] == [*books.items()]
        for _ in range(2):
            assert await kit.call(Shelf, "s").restock() == [5000, [*books][-10:]]
        await state.clear()
        assert (await state.count(), await state.map("books").count()) == (0, 5000)
        await state.clear(everything=True)
        assert await state.map("books").count() == 0
        await kit.call(Counter, "c").add()
        await kit.actor(Counter, "c").delete()
        assert await kit.call(Counter, "c").add() == 1

    async def test_reminders_follow_the_clock(self):
        kit = await self.kit()
        start, counter = kit.now, kit.actor(Counter, "c")
        await counter.remind("hourly", "add", [1], after=3600, every=timedelta(hours=1))
        await counter.remind("far", "add", [1000], at=start + timedelta(days=400))
        far, hourly = await counter.reminders()
        assert (far.name, far.due, far.every) == ("far", start + timedelta(days=400), None)
        assert (hourly.method, hourly.args, hourly.every) == ("add", [1], timedelta(hours=1))
        await kit.advance(3599.999)
        assert await counter.state.get("count") is None
        await kit.advance(23 * 3600 + 0.001)
        assert await counter.state.get("count") == 24
        await counter.cancel_reminder("hourly")
        await kit.advance(timedelta(days=399))
        assert await counter.state.get("count") == 1024
        assert kit.now == start + timedelta(days=400) and await counter.reminders() == []

    async def test_topics_and_subscriptions(self):
        kit = await self.kit()
        with self.assertRaises(keel.Error) as caught:
            await kit.publish("t", 0)
        assert caught.exception.code == "ENOENT"
        assert [await kit.create_topic("t", retention=math.inf) for _ in "ab"] == [True, False]
        for _ in range(2):
            await kit.publish("t", {"n": 1}, key="k", idempotency_key="first")
        audit = kit.actor(Audit, "a")
        await audit.subscribe("t", "record", from_start=True)
        await kit.publish("t", [2])
        await kit.settle()
        assert await audit.state.get("entries") == [[{"n": 1}], [[2]]]
        assert kit.events("t") == [Event("k", {"n": 1}), Event(None, [2])]
        assert [(s.topic, s.method) for s in await audit.subscriptions()] == [("t", "record")]
        await audit.unsubscribe("t")
        assert await audit.subscriptions() == []
        assert [await kit.delete_topic("t") for _ in "ab"] == [True, False]

    async def test_a_long_log_stays_readable_and_opens_no_file(self):
        descriptors = os.listdir("/proc/self/fd")
        kit = await self.kit()
        await kit.create_topic("t")
        blocks = [os.urandom(2**19).hex() for _ in range(24)]
        for block in blocks:
            await kit.publish("t", block)
        assert [event.value for event in kit.events("t")] == blocks
        assert len(os.listdir("/proc/self/fd")) == len(descriptors)


class Crashes(Case):
    def checkout(self, charges, **options):
        class Order(keel.Actor, **options):
            async def place(self, amount):
                self.state.set("total", await self.state.get("total", 0) + amount)
                await self.call(Counter, "stock").add(-1)
                if self.invocation.atomic:
                    await self.step("pay", lambda key: charges.append(key) or (1, 2))
                self.tell(Audit, "a").record(amount)
                self.publish("orders", amount)
                return self.tail_call(Order, self.id).close()

            async def close(self):
                self.remind("expiry", "total", after=60)
                return await self.total()

            async def total(self):
                return await self.state.get("total")

        return Order

    async def test_an_atomic_method_is_exact_through_a_crash_after_each_effect(self):
        charges = []
        order = self.checkout(charges)
        kit = await self.kit(order, crash=True)
        await kit.create_topic("orders")
        assert await kit.call(order, "o").place(5) == 5
        await kit.settle()
        assert kit.crashes == 6 + 1 + 1 + 1  # In place, close, add and record.
        assert len(charges) == 2 and len(set(charges)) == 1
        assert await kit.actor(Counter, "stock").state.get("count") == -1
        assert await kit.call(Audit, "a").entries() == [[5]]
        assert kit.events("orders") == [Event(None, 5)]
        kit.crash = False
        assert await kit.call(order, "o").place(1) == 6 and kit.crashes == 9

    async def test_crashes_show_what_a_classic_method_repeats(self):
        order = self.checkout([], atomic=False)
        kit = await self.kit(order, crash=True)
        await kit.create_topic("orders")
        assert await kit.call(order, "o").place(5) == 25
        assert await kit.actor(Counter, "stock").state.get("count") == -4
        assert len(kit.events("orders")) == 2

    async def test_a_crash_loses_the_instance_and_takes_no_time(self):
        class Forgetful(keel.Actor, atomic=False):
            runs = 0

            async def run(self):
                self.runs += 1
                for n in range(30):
                    try:
                        self.state.set("n", n)
                    except Exception:
                        return "survived"
                return [self.runs, self.invocation.attempt]

        kit = await self.kit(Forgetful, crash=True)
        start = kit.now
        assert await kit.call(Forgetful, "f").run() == [1, 31]
        assert kit.now == start


if __name__ == "__main__":
    unittest.main()
