"""The application's processes. A host is one replica of each server, and fails as a whole."""

import json
import re
import signal
from dataclasses import asdict, dataclass

from harness import Cluster, Process
from shipping.driver.records import Json
from shipping.driver.simulators import Simulators

ROLES = ("actors", "singletons", "webapi")
EXIT_FENCED = 75

_TROUBLE = re.compile(r"^.*(shipping: a step of|Sanitizer|runtime error: |keel: bug at).*", re.M)


@dataclass(frozen=True)
class Settings:
    fleet: int = 10
    divisor: int = 1  # Of the ships' capacities, and so of the number of containers.
    timeout_ms: int = 120_000  # Of an order.


class Host:
    def __init__(self, deployment: "Deployment", name: str) -> None:
        self.deployment = deployment
        self.name = name
        self.servers: dict[str, Process] = {}
        self.members: dict[str, int] = {}

    def launch(self) -> None:
        """Starts the servers that are missing."""
        for role in ROLES:
            if role not in self.servers:
                self.servers[role] = self.deployment.launch(f"{self.name}-{role}", "server", role)

    def start(self) -> None:
        """The same, and waits until they have joined."""
        self.launch()
        for role, server in self.servers.items():
            if role not in self.members:
                self.members[role] = int(server.receive().split()[1])

    def strike(self, freeze: bool = False) -> dict[int, Process]:
        """Returns the victims by their numbers in the cluster, for Deployment.bury()."""
        victims = {self.members[role]: server for role, server in self.servers.items()}
        for server in victims.values():
            server.signal(signal.SIGSTOP if freeze else signal.SIGKILL)
        self.servers, self.members = {}, {}
        return victims

    def kill(self) -> None:
        for server in self.strike().values():
            self.deployment.bury(server)


class Deployment:
    """Starts everything, and founds the application. No day passes until a knob says so."""

    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        seed: int = 1,
        hosts: int = 2,
    ) -> None:
        self.cluster = cluster
        self.settings = settings
        self.env = {**cluster.env, "KEEL_APP": "shipping"}
        self.troubles: list[str] = []  # Crashes, and steps that failed.
        self.unplanned = 0  # Servers that were evicted without a fault, for being slow.

        self.hosts = [Host(self, "abc"[number]) for number in range(hosts)]
        for host in self.hosts:
            host.start()
        self.simulators = Simulators(
            self.launch("simulators", "simulators", str(seed), json.dumps(asdict(settings)))
        )
        self.routes: list[Json] = self.simulators.web_api("routes")

    def launch(self, name: str, program: str, *arguments: str) -> Process:
        sandbox = self.cluster.sandbox
        path = sandbox.build / f"bench/shipping/shipping-{program}"
        return sandbox.start(path, *arguments, name=name, env=self.env, piped=True)

    def bury(self, server: Process) -> None:
        server.kill()
        self.troubles += self._complaints(server)
        if server.wait() not in (-signal.SIGKILL, EXIT_FENCED):
            self.troubles.append(f"{server.name} ended with {server.wait()}: {server.errors}")

    def revive(self) -> None:
        """Replaces servers that ended by themselves."""
        for host in self.hosts:
            for role, server in list(host.servers.items()):
                if role in host.members and not server.running:
                    self.unplanned += 1
                    self.bury(server)
                    del host.servers[role], host.members[role]
                    host.start()

    def all_troubles(self) -> list[str]:
        live = [server for host in self.hosts for server in host.servers.values()]
        return self.troubles + [line for server in live for line in self._complaints(server)]

    def insist_on_nodes(self) -> None:
        """Two nodes would carry on without the third, and so hide its crash."""
        for process in (node.process for node in self.cluster.nodes):
            if not process.running:
                raise RuntimeError(f"{process.name} ended by itself, with {process.wait()}")

    def listing(self, *command: str) -> list[Json]:
        """The rows of one of `keel`'s listings, for this application."""
        done = self.cluster.keel(*command, "--json", "--app", self.env["KEEL_APP"])
        rows = json.loads(done.stdout)
        return list(rows[command[0]] if isinstance(rows, dict) else rows)

    @staticmethod
    def _complaints(server: Process) -> list[str]:
        return [f"{server.name}: {found[0]}" for found in _TROUBLE.finditer(server.errors)]
