"""What a type checker knows of the SDK. Strict mypy objects to an `ignore` that hides no error."""

import keel


class Mailer(keel.Service):
    async def send(self, letter: str) -> bool:
        return bool(letter)


class Account(keel.Actor, pipelined=True):
    @keel.classic
    async def deposit(self, amount: int) -> int:
        self.state.set("amount", amount)
        self.tell(Mailer).send("thanks")
        await self.state.set("amount", amount)  # type: ignore[misc]
        return await self.step("count", len) + await self.step("later", self._later)

    async def _later(self, key: str) -> int:
        return len(key)


async def use(client: keel.Client, blocking: keel.BlockingClient) -> tuple[int, bool, int]:
    await client.call(Account, "ada").deposit("five")  # type: ignore[arg-type]
    await client.call(Account, "ada").withdraw(5)  # type: ignore[attr-defined]
    client.call(Account)  # type: ignore[type-var]
    client.publish("unawaited", 1)  # type: ignore[unused-coroutine]
    await client.actor(Account, "ada").state.set("amount", 1)
    blocking.actor(Account, "ada").remind("r", "deposit", after="1s")  # type: ignore[arg-type]
    return (
        await client.call(Account, "ada").deposit(5),
        await client.call(Mailer).send("hello"),
        blocking.actor("Account", "ada").state.count(),
    )
