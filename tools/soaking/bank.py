"""A bank of atomic methods, which must stay exact while hosts and nodes are killed and frozen.

The actors are in tests/e2e/programs/bank.c. Each transfer calls two accounts, has a payment
provider clear it, and publishes an event, from which a ledger works the accounts out a second time.
"""

import argparse
import json
import os
import random
import shutil
import socketserver
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from harness import Cluster, Node, Process, Sandbox, wait_for
from harness.waiting import PATIENCE_S
from soaking.shared import ROOT, Progress, build, positive

PROGRAM = "tests/e2e/bank"
ACCOUNTS = [f"account-{number}" for number in range(6)]
TELLERS = [f"teller-{number}" for number in range(8)]
OPENING_BALANCE, AMOUNT_MAX = 100, 40
IN_FLIGHT = 16
FAULTS_PER_CHECK = 100
REFUSAL = "not enough money"


class Provider(socketserver.ThreadingTCPServer):
    """Charges once for each idempotency key."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Charge)
        self.lock = threading.Lock()
        self.receipts: dict[str, str] = {}  # By key.
        self.charged: dict[str, str] = {}  # By receipt: the transfer.
        self.repeats = 0

    def charge(self, key: str, transfer: str) -> str:
        with self.lock:
            self.repeats += key in self.receipts
            receipt = self.receipts.setdefault(key, f"receipt-{len(self.receipts)}")
            self.charged.setdefault(receipt, transfer)
            return receipt

    def handle_error(self, request: object, client_address: object) -> None:
        """A host was killed while it waited."""


class Charge(socketserver.StreamRequestHandler):
    server: Provider

    def handle(self) -> None:
        receipt = self.server.charge(*self.rfile.readline().decode().split())
        time.sleep(0.001)  # So that kills fall between a charge and its answer.
        self.wfile.write(receipt.encode())


@contextmanager
def running_provider() -> Iterator[Provider]:
    with Provider() as provider:
        threading.Thread(target=provider.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield provider
        finally:
            provider.shutdown()


@dataclass(frozen=True)
class Transfer:
    source: str
    target: str
    amount: int


class Bank:
    """Two hosts and a client. Whichever ends is replaced, and the client's calls are made again."""

    def __init__(self, cluster: Cluster, provider: Provider, seed: int) -> None:
        self.cluster = cluster
        self.provider = provider
        self.random = random.Random(seed)
        self.transfers: dict[str, Transfer] = {}  # These three are by tag.
        self.unanswered: dict[str, str] = {}
        self.answers: dict[str, tuple[str, str]] = {}
        self.calls = 0
        self.open = False  # For new transfers.
        self.hosts = [self.start_host() for _ in range(2)]  # The oldest first.
        self.start_client()
        self.ask("Ledger", "main", "open", "-")

    def start_host(self) -> Process:
        port = self.provider.server_address[1]
        return self.cluster.client(self.cluster.sandbox.build / PROGRAM, "host", port, name="host")

    def start_client(self) -> None:
        self.client = self.cluster.client(self.cluster.sandbox.build / PROGRAM, name="client")
        self.heard = 0
        for tag in self.unanswered:
            self.send(tag)

    def send(self, tag: str) -> None:
        with suppress(BrokenPipeError):  # Its successor gets the call.
            self.client.send(f"{tag} {self.unanswered[tag]}")

    def call(self, *words: str) -> str:
        self.calls += 1
        tag = str(self.calls)
        self.unanswered[tag] = " ".join(words)
        self.send(tag)
        return tag

    def begin_transfer(self) -> None:
        source, target = self.random.sample(ACCOUNTS, 2)
        amount, teller = self.random.randint(1, AMOUNT_MAX), self.random.choice(TELLERS)
        argument = f"{self.calls + 1} {source} {target} {amount}"
        self.transfers[self.call("Teller", teller, "transfer", argument)] = Transfer(
            source, target, amount
        )

    def tend(self) -> None:
        running = self.client.running
        text = self.client.output_from(self.heard).rpartition(b"\n")
        self.heard += len(text[0]) + len(text[1])
        for line in text[0].decode().splitlines():
            tag, status, result = line.split(" ", 2)
            self.answers[tag] = status, result
            del self.unanswered[tag]
        if not running:
            self.client.kill()
            self.start_client()
        for host in [host for host in self.hosts if not host.running]:
            host.kill()
            self.hosts.remove(host)
            self.hosts.append(self.start_host())
        while self.open and len(self.unanswered) < IN_FLIGHT:
            self.begin_transfer()

    def work_until(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + PATIENCE_S
        while not condition():
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {PATIENCE_S:g} s for {what}")
            time.sleep(0.003)
            self.tend()

    def await_progress(self) -> None:
        """Until the transfers under way have ended, and as many later ones."""
        last = self.calls + IN_FLIGHT
        self.work_until(
            lambda: self.calls >= last and all(int(tag) > last for tag in self.unanswered),
            "transfers to complete",
        )

    def ask(self, *words: str) -> str:
        tag = self.call(*words)
        self.work_until(lambda: tag in self.answers, f"an answer to {words}")
        status, result = self.answers[tag]
        if status != "ok":
            raise RuntimeError(f"{words} failed: {result}")
        return result

    def receipts(self) -> dict[str, str]:
        """Of the transfers that were made."""
        answers = {tag: self.answers[tag] for tag in self.transfers}
        return {tag: result for tag, (status, result) in answers.items() if status == "ok"}

    def errors(self) -> list[str]:
        """Lets the transfers end, and compares what the client has heard with all else."""
        self.open = False
        self.work_until(lambda: not self.unanswered, "the last transfers")
        receipts = self.receipts()
        gains: Counter[str] = Counter()
        for transfer in map(self.transfers.__getitem__, receipts):
            gains[transfer.source] -= transfer.amount
            gains[transfer.target] += transfer.amount

        def stored(kind: str, name: str, key: str) -> int:
            return int(self.ask(kind, name, "get", key))

        wait_for(lambda: stored("Ledger", "main", "transfers") >= len(receipts), "the ledger")
        events = self.cluster.keel("consume", "transfers").stdout.splitlines()
        failures = json.loads(self.cluster.keel("failed", "list", "--json").stdout)["failures"]
        refusals = {self.answers[tag][1] for tag in self.transfers.keys() - receipts.keys()}
        expected = [gains[name] for name in ACCOUNTS]
        checks = {
            "the accounts": [stored("Account", name, "gain") for name in ACCOUNTS] == expected,
            "the ledger": [stored("Ledger", "main", name) for name in ACCOUNTS] == expected,
            "the ledger's count": stored("Ledger", "main", "transfers") == len(receipts),
            "the tellers' counts": sum(stored("Teller", name, "transfers") for name in TELLERS)
            == len(receipts),
            "the events": sorted(event.split()[0] for event in events) == sorted(receipts),
            "the charges": sorted(self.provider.charged.items())
            == sorted((receipt, tag) for tag, receipt in receipts.items()),
            "the overdrafts": min(expected) >= -OPENING_BALANCE,
            "the refusals": refusals <= {REFUSAL},
            # A refusal is kept there if its client was killed meanwhile.
            "the failed list": all(REFUSAL in json.dumps(failure) for failure in failures),
            "the processes": not self.cluster.sandbox.crashed(),
        }
        return [name for name, sound in checks.items() if not sound]


# ---- Faults ----


def kill_host(bank: Bank) -> None:
    """The older one, since a host that has restarted takes no actors back."""
    bank.hosts[0].kill()


def kill_hosts(bank: Bank) -> None:
    for host in bank.hosts:
        host.kill()


def kill_client(bank: Bank) -> None:
    bank.client.kill()


def freeze(bank: Bank, victim: Process) -> None:
    """It thaws once others have taken over, and then tries what it was about to do."""
    victim.freeze()
    bank.await_progress()
    victim.thaw()


def freeze_host(bank: Bank) -> None:
    freeze(bank, bank.hosts[0])


def choose_node(bank: Bank) -> Node:
    node = bank.random.choice([bank.cluster.leader(), *bank.cluster.nodes])
    bank.await_progress()  # The transfers have run dry meanwhile.
    return node


def await_nodes(bank: Bank) -> None:
    def whole() -> bool:
        nodes = bank.cluster.status()["nodes"]
        return all(n["connected"] and not n["in_doubt"] and n["lag"] < 500 for n in nodes)

    wait_for(whole, "the nodes to catch up")


def freeze_node(bank: Bank) -> None:
    freeze(bank, choose_node(bank).process)
    await_nodes(bank)


def kill_node(bank: Bank) -> None:
    node = choose_node(bank)
    node.process.kill()
    if bank.random.random() < 0.5:
        kill_host(bank)
    bank.await_progress()
    node.start()
    await_nodes(bank)


def kill_nodes(bank: Bank) -> None:
    bank.cluster.kill()
    for node in bank.cluster.nodes:
        node.start()
    await_nodes(bank)


FAULTS = [
    *(kill_host, freeze_host, kill_host, kill_node, kill_hosts, kill_client, kill_host),
    *(freeze_node, kill_host, kill_nodes, kill_hosts, kill_host),
]


def inject(bank: Bank, fault: Callable[[Bank], None]) -> None:
    bank.open = True
    bank.await_progress()
    time.sleep(bank.random.uniform(0, 0.004))
    fault(bank)
    for node in bank.cluster.nodes:
        if not node.process.running:
            raise RuntimeError(f"node {node.id} ended by itself:\n{node.process.errors[-2000:]}")


def campaign(sandbox: Sandbox, options: argparse.Namespace, progress: Progress) -> str:
    cluster = Cluster(sandbox, flags=["--member-timeout", "500ms"]).start()
    with running_provider() as provider:
        bank = Bank(cluster, provider, options.seed)
        for number in range(1, options.faults + 1):
            inject(bank, FAULTS[number % len(FAULTS)])
            progress.show(f"{number} of {options.faults} faults, {len(bank.transfers)} transfers")
            due = number % FAULTS_PER_CHECK == 0 or number == options.faults
            if due and (errors := bank.errors()):
                raise RuntimeError(f"wrong after {number} faults: {', '.join(errors)}")
    return (
        f"{options.faults} faults, {len(bank.receipts())} transfers made of {len(bank.transfers)},"
        f" {provider.repeats} repeated keys at the provider, {progress.elapsed():.0f} s"
    )


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--faults", type=positive, default=500, help="how many (500)")
    parser.add_argument("--seed", type=positive, default=1, help="of the transfers and victims (1)")


def run(options: argparse.Namespace) -> bool:
    programs = ROOT / os.environ.get("KEEL_BUILD", "build-soak")
    if "KEEL_BUILD" not in os.environ:
        build(ROOT, programs, ["keel", PROGRAM])
    progress = Progress()
    directory = Path(tempfile.mkdtemp(prefix="bank-", dir=programs))
    try:
        with Sandbox(directory, programs) as sandbox:
            summary = campaign(sandbox, options, progress)
    except (RuntimeError, TimeoutError) as error:
        progress.say(f"FAILED: {error}\nIts files are in {directory}")
        return False
    shutil.rmtree(directory)
    progress.say(f"ok: {summary}")
    return True
