"""The Python SDK's clients on a cluster in which bank.py runs. test_python.py starts both."""

import asyncio
import os
import signal
import threading
import unittest
from concurrent.futures import ThreadPoolExecutor

import keel
from bank import Audit, Counter, Echo, Greeter


class Blocking(unittest.TestCase):
    def setUp(self):
        self.client = keel.BlockingClient()
        self.addCleanup(self.client.close)

    def test_every_kind_of_request(self):
        client = self.client
        assert client.call(Echo, "李").who() == "李"
        assert client.call(Greeter).greet("ada") == "hello, ada"
        assert [client.call(Counter, "once", idempotency_key="k").add() for _ in "ab"] == [1, 1]
        with self.assertRaisesRegex(keel.RemoteError, "ZeroDivisionError"):
            client.call(Echo, "e").divide(1, 0)
        with self.assertRaises(keel.Timeout):
            client.call("Nobody", "n", timeout=0.01).run()
        client.tell(Audit, "told").record(1)
        assert client.call(Audit, "told").entries() == [[1]]

        actor = client.actor(Audit, "handle")
        actor.state.map("m").update({"a": 1, "b": None})
        actor.state.set("plain", 2)
        assert [*actor.state.map("m").items()] == [("a", 1), ("b", None)]
        assert (actor.state.get("plain"), actor.state.has("a"), actor.state.count()) == (
            2,
            False,
            1,
        )
        actor.remind("r", "record", after=3600)
        assert client.create_topic("blocking", partitions=2)
        actor.subscribe("blocking", "record")
        assert [each.name for each in (*actor.reminders(), *actor.subscriptions())] == [
            "r",
            "blocking",
        ]
        client.publish("blocking", "event", key="k")
        while not (entries := client.call(Audit, "handle").entries()):
            pass
        assert entries == [["event"]] and client.delete_topic("blocking")
        client.close()
        with self.assertRaises(keel.Closed):
            client.call(Echo, "e").who()

    def test_threads_share_it_and_a_slow_call_holds_up_no_other(self):
        def count(id):
            return [self.client.call(Counter, id).add() for _ in range(50)]

        with ThreadPoolExecutor(9) as pool:
            slow = pool.submit(self.client.call(Echo, "slow").wait_for_file, "threads-done")
            assert [*pool.map(count, "abcdefgh")] == [[*range(1, 51)]] * 8
            assert not slow.done()
            open("threads-done", "w").close()
            assert slow.result()[1] == 1

    def test_forked_children_join_by_themselves(self):
        counter = self.client.call(Counter, "forked")
        assert counter.add() == 1
        for _ in range(3):
            if not (child := os.fork()):
                try:
                    counter.add()
                    self.client.close()
                    os._exit(0)
                finally:
                    os._exit(1)
            assert os.waitpid(child, 0)[1] == 0
        assert counter.add() == 5

    def test_an_interrupted_call_leaves_it_usable(self):
        def interrupt(number, frame):
            with self.assertRaisesRegex(RuntimeError, "signal handler"):
                self.client.close()
            raise KeyboardInterrupt

        self.addCleanup(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, interrupt))
        with self.assertRaises(KeyboardInterrupt):
            self.client.call(Echo, "signaller").signal_and_hang(os.getpid(), signal.SIGALRM)
        assert self.client.call(Echo, "e").who() == "e"

    def test_closing_ends_another_threads_call(self):
        errors = []

        def wait():
            try:
                self.client.call("Nobody", "n").run()
            except keel.Closed as error:
                errors.append(error)

        thread = threading.Thread(target=wait)
        thread.start()
        self.client.call(Echo, "e").who()
        self.client.close()
        thread.join()
        assert len(errors) == 1


class Asynchronous(unittest.IsolatedAsyncioTestCase):
    async def asyncSetUp(self):
        asyncio.get_running_loop().set_debug(False)
        self.client = await keel.connect()
        self.addAsyncCleanup(self.client.close)

    async def test_sizes(self):
        echo = self.client.call(Echo, "big")
        assert await echo.echo("é" * 2**20) == "é" * 2**20
        with self.assertRaisesRegex(keel.Invalid, "limit") as caught:
            await echo.echo("x" * 2**22)
        assert caught.exception.code == "EMSGSIZE"

    async def test_more_than_the_connection_takes_at_once(self):
        calls = (self.client.call(Echo, "e").size("x" * (2**19 + n)) for n in range(24))
        assert await asyncio.gather(*calls) == [2**19 + n for n in range(24)]

    async def test_a_cancelled_call_runs_on(self):
        call = asyncio.create_task(self.client.call(Counter, "cancelled").add())
        await asyncio.sleep(0)
        call.cancel()
        assert await self.client.call(Counter, "cancelled").add() == 2

    async def test_wrong_addresses(self):
        with self.assertRaisesRegex(keel.Invalid, "no-port"):
            await keel.connect(cluster="no-port")
        with self.assertRaisesRegex(keel.Error, "missing-directory"):
            await keel.connect(tls="missing-directory")
        nobody = os.environ["UNUSED_ADDRESS"]
        with self.assertRaisesRegex(keel.Unreachable, nobody):
            await keel.connect(cluster=nobody, join_timeout=0.05)
        blocking = keel.BlockingClient(cluster=nobody, join_timeout=0.05)
        for _ in range(2):
            with self.assertRaisesRegex(keel.Unreachable, nobody):
                blocking.call(Echo, "e").who()

    async def test_a_forked_child_cannot_use_the_parents_connection(self):
        if not (child := os.fork()):
            try:
                self.client.call(Echo, "e").who().send(None)
            except keel.Closed as error:
                os._exit("parent process" not in str(error))
            finally:
                os._exit(1)
        assert os.waitpid(child, 0)[1] == 0
        assert await self.client.call(Echo, "e").who() == "e"


if __name__ == "__main__":
    unittest.main()
