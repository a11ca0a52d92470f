"""Rights that only call and that only inspect, at every port of a secured node."""

import json
import signal
from pathlib import Path

import pytest

from harness import Cluster, ingress, wait_for
from harness.console import fetch, with_consoles
from harness.node_sdk import node_environment
from ingress_api import call, error, request, result

PROGRAMS = Path(__file__).parent / "node_sdk"
CLIENTS = {
    "owner": ["--apps", "test"],
    "web": ["--calls", "test/Echo/echo, test/Store/*, unhosted/*"],
    "twin": ["--calls", "test/Store/*"],
    "watcher": ["--inspects", "test"],
    "auditor": ["--inspects", "*"],
}

# Prints what each deed gave, or its error's code.
GUEST = """
const { connect } = require('keel-actors')
connect().then(async keel => {
  const deeds = {
    allowed: () => keel.call('Echo', 'e').echo(1),
    otherMethod: () => keel.call('Echo', 'e').pid(),
    otherType: () => keel.tell('Slow', 'e').block(0),
    ownKey: () => keel.call('Echo', 'e', { idempotencyKey: '[web]k' }).echo(2),
    otherKey: () => keel.call('Echo', 'e', { idempotencyKey: 'k' }).echo(3),
    read: () => keel.actor('Store', 's').state.get('k'),
    write: () => keel.actor('Store', 's').state.set('k', 2),
    unsubscribe: () => keel.actor('Store', 's').unsubscribeAll(),
    remove: () => keel.actor('Store', 's').delete()
  }
  for (const name in deeds) deeds[name] = await deeds[name]().catch(error => error.code)
  console.log(JSON.stringify(deeds))
  await keel.close()
})
"""


class Secured:
    def __init__(self, sandbox):
        self.sandbox = sandbox
        self.cluster = with_consoles(ingress.with_ingress(Cluster(sandbox, size=1))).secure()
        self.certs, (self.node,) = self.cluster.certs, self.cluster.nodes
        for name, rights in CLIENTS.items():
            self.cluster.keel("certs", self.certs, "--client", name, *rights)
        self.cluster.start()
        self.node_env = node_environment(sandbox)
        host = sandbox.start("node", PROGRAMS / "host.js", env=self.env("owner") | self.node_env)
        host.expect("^serving")

    def env(self, client):
        return {**self.cluster.env, "KEEL_TLS": str(self.certs / client), "KEEL_APP": "test"}

    def token(self, client):
        return {"Authorization": f"Bearer {(self.certs / client / 'token').read_text().strip()}"}

    def run(self, client, *command, env=None):
        return self.sandbox.run(*command, env=self.env(client) | (env or {}), check=False)

    def may(self, client, command):
        done = self.run(client, self.sandbox.keel, *command.split())
        said = done.stdout + done.stderr
        assert not done.returncode or "access file" in said or "the client '" in said, said
        return done.returncode == 0


@pytest.fixture
def secured(sandbox):
    return Secured(sandbox)


def test_at_the_ingress(secured):
    node, web = secured.node, secured.token("web")
    for headers in ({}, {"Authorization": "Bearer keel_guessed"}, {"Authorization": "Basic dTpw"}):
        assert error(call(node, "test/Echo/e/echo", [1], headers)) == (401, "unauthenticated")
    unsent = request(node, "POST", "/v1/test/Echo/e/echo", headers={"Content-Length": "900000"})
    assert error(unsent) == (401, "unauthenticated")

    assert result(call(node, "test/Echo/e/echo", [1], web | {"Origin": "https://a.example"})) == 1
    assert result(call(node, "test/Echo/e/all", [1], secured.token("owner"))) == [1]
    for name in ("test/Echo/e/echoes", "test/Echo/e/all", "test/Stores/s/put", "other/Echo/e/echo"):
        assert error(call(node, name, [], web)) == (403, "forbidden")
    assert error(call(node, "test/Echo/e/echo", [], secured.token("auditor"))) == (403, "forbidden")

    # A key and a result belong to one client, even if another may call the same method.
    keyed = {"Idempotency-Key": "k", "Prefer": "respond-async"}
    location = call(node, "test/Store/s/append", [1], web | keyed).headers["Location"]
    assert result(request(node, "GET", location, headers=web)) is None
    assert error(request(node, "GET", location)) == (401, "unauthenticated")
    twin = secured.token("twin")
    assert error(request(node, "GET", location, headers=twin)) == (404, "no-result")
    assert call(node, "test/Store/s/append", [2], twin | keyed).status == 202
    assert result(call(node, "test/Store/s/read", ["list"], web)) == [1, 2]

    # A member is what gets throttled, so no client's tells may count against another's calls.
    listing = secured.run("owner", secured.sandbox.keel, "members", "list", "--app", "test").stdout
    assert "ingress of node 1 for web" in listing
    assert "ingress of node 1 for twin" in listing

    def curl(*flags):
        own = secured.certs / "web"
        tls = ["--cacert", own / "ca.crt", "--cert", own / "tls.crt", "--key", own / "tls.key"]
        url = f"https://{node.ingress}/v1/test/Echo/e/echo"
        shown = ["-s", "-w", "%{http_code} %{http_version}"]
        return secured.sandbox.run("curl", *tls, *shown, *flags, "-d", "[7]", url).stdout

    assert (curl("--http2"), curl("--http1.1")) == ("7\n200 2", "7\n200 1.1")
    assert "cross-site" in curl("-H", "Origin: https://a.example")

    access = secured.certs / "node-1/access.conf"
    access.write_text(access.read_text().replace("test/Store/*, ", ""))
    node.process.signal(signal.SIGHUP)
    wait_for(lambda: "reloaded" in node.process.errors, "the reload")
    assert error(request(node, "GET", location, headers=web)) == (403, "forbidden")
    assert result(call(node, "test/Echo/e/echo", [1], web)) == 1


def test_at_the_nodes_own_port_and_the_console(secured):
    assert secured.may("owner", "invoke -app test Store s put k 1")
    done = secured.run("web", "node", "-e", GUEST, env=secured.node_env)
    deeds = ["otherMethod", "otherType", "otherKey", "read", "write", "unsubscribe", "remove"]
    refused = dict.fromkeys(deeds, "EACCES")
    assert json.loads(done.stdout) == {"allowed": 1, "ownKey": 2, **refused}, done.stderr

    for client in ("web", "watcher"):
        hosting = secured.run(client, secured.sandbox.build / "docs/examples/counter")
        assert "cannot host" in hosting.stderr
    early = (secured.sandbox.build / "docs/examples/call", "Counter", "c", "increment")
    assert "no host has joined" in secured.run("web", *early, env={"KEEL_APP": "unhosted"}).stderr

    unheard = secured.token("owner") | {"Prefer": "respond-async, wait=60"}
    assert error(call(secured.node, "test/Echo/e/refuse", [], unheard)) == (422, "terminal")
    allowed = {
        "invoke -app test Echo e echo 1": {"web"},
        "get -app test -t Store -i s": {"watcher", "auditor"},
        "requests list --app test": {"watcher", "auditor"},
        "failed list --app test": {"watcher", "auditor"},
        "actors --app other": {"auditor"},
        "members list": {"auditor"},
        "topics list": {"auditor"},
        "topics create t": set(),
        "requests kill 1": set(),
        "failed show 1 --app test": {"watcher", "auditor"},
        "failed retry --all --app test": set(),
        "failed drop --all --app test": set(),
        "keys keep 1m --app test": set(),
        "drain -app test": set(),
        "purge -app test": set(),
    }
    for command, clients in allowed.items():
        found = {each for each in ("web", "watcher", "auditor") if secured.may(each, command)}
        assert (command, found) == (command, clients)
    assert result(call(secured.node, "test/Store/s/read", ["k"], secured.token("owner"))) == 1

    statuses = {
        each: fetch(secured.node, "/api/actors", **secured.token(each))[0] for each in CLIENTS
    }
    assert [each for each, status in statuses.items() if status == 200] == ["auditor"]


def test_a_follower_calls_as_itself_whatever_its_shell_names(sandbox):
    cluster = ingress.with_ingress(Cluster(sandbox, size=2)).secure()
    cluster.keel("certs", cluster.certs, "--client", "other", "--apps", "other")
    sandbox.environment["KEEL_TLS"] = str(cluster.certs / "other")
    cluster.start().client(sandbox.build / "docs/examples/counter")
    (follower,) = cluster.followers()
    token = {"Authorization": f"Bearer {(cluster.certs / 'admin/token').read_text().strip()}"}
    name = "default/Counter/c/increment"
    wait_for(lambda: call(follower, name, [], token).status == 200, "a call")


@pytest.mark.parametrize("calls", ["shop", "shop/Cart", "shop/*/add", "a/b/c/d", "shop/Cart/"])
def test_a_right_that_could_match_nothing_is_refused(sandbox, calls):
    done = sandbox.run(sandbox.keel, "certs", "c", "--client", "w", "--calls", calls, check=False)
    assert (done.returncode, "APPLICATION/TYPE/METHOD" in done.stderr) == (2, True)
