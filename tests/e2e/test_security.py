"""TLS, certificates, tokens and rights, on real nodes."""

import contextlib
import json
import shutil
import signal
import socket
import ssl
import stat
from pathlib import Path

import pytest

from harness import Cluster, free_port, wait_for
from stage import Stage


@pytest.fixture
def secured(sandbox, request):
    """One node. The client `bench` has the application that the benchmarks' programs join."""
    cluster = Cluster(sandbox, size=1, flags=getattr(request, "param", [])).secure()
    cluster.keel("certs", cluster.certs, "--client", "bench", "--apps", "x, ben*")
    cluster.keel("certs", cluster.certs, "--client", "other", "--apps", "other")
    return cluster.start()


def credentials(cluster, client, *files):
    """A directory with only these of a client's files, beside the authority's certificate."""
    directory = cluster.directory / "-".join([client, *files])
    directory.mkdir()
    for name in ("ca.crt", *files):
        shutil.copy(cluster.certs / client / name, directory)
    return directory


def status(cluster, tls, **env):
    env = {**cluster.env, "KEEL_TLS": str(tls), **env}
    return cluster.sandbox.run(cluster.sandbox.keel, "status", env=env, check=False)


def refusal(cluster, tls, **env):
    done = status(cluster, tls, **env)
    assert (done.returncode, done.stdout) == (1, "")
    return done.stderr


def start_host(cluster, tls):
    return cluster.client(cluster.sandbox.build / "bench/host", KEEL_TLS=str(tls))


def reload(node, outcome="reloaded"):
    before = node.process.errors.count(outcome)
    node.process.signal(signal.SIGHUP)
    wait_for(lambda: node.process.errors.count(outcome) > before, "the reload")


def connect(cluster, context=None):
    context = context or ssl.create_default_context(cafile=cluster.certs / "ca.crt")
    host, port = cluster.address.split(":")
    return context.wrap_socket(
        socket.create_connection((host, int(port)), 60), server_hostname=host
    )


def test_calls_go_through_three_secured_nodes_and_a_change_of_leader(sandbox):
    cluster = Cluster(sandbox).secure()
    cluster.keel("certs", cluster.certs, "--client", "bench", "--apps", "bench")
    start_host(cluster.start(), cluster.certs / "bench").expect("^ready")
    env = {**cluster.env, "KEEL_TLS": str(cluster.certs / "bench")}
    caller = sandbox.start(sandbox.build / "bench/caller", env=env, piped=True)
    assert caller.receive() == "ready"
    cluster.leader().process.kill()
    caller.send("load 2000 200")
    assert int(caller.receive().split()[0]) >= 2000


@pytest.mark.parametrize("files", [("tls.crt", "tls.key"), ("token",)])
def test_a_certificate_or_a_token_is_enough(secured, files):
    start_host(secured, credentials(secured, "bench", *files)).expect("^ready")


@pytest.mark.parametrize("files", [("token",), ("tls.crt", "tls.key")])
def test_a_backup_needs_none_of_the_optional_files(secured, files):
    tls = credentials(secured, "admin", *files)
    secured.keel("backup", "--tls", tls, "saved")
    assert (secured.sandbox.directory / "saved").read_bytes().startswith(b"KEEL-BAK")


def test_a_token_may_come_from_the_environment_or_a_windows_file(secured):
    token = (secured.certs / "bench/token").read_text()
    bare = credentials(secured, "bench")
    assert status(secured, bare, KEEL_TOKEN=token).returncode == 0
    (bare / "token").write_text(token.replace("\n", "\r\n"), encoding="utf-8-sig")
    assert status(secured, bare).returncode == 0


def test_a_missing_or_unknown_token(secured):
    bare = credentials(secured, "bench")
    assert "wants a token or a client certificate" in refusal(secured, bare)
    assert "not in this node's access file" in refusal(secured, bare, KEEL_TOKEN="keel_guessed")
    assert "keel_guessed" not in secured.nodes[0].process.errors


def test_a_token_is_never_sent_in_the_clear(secured):
    assert "only sent over TLS" in refusal(secured, "", KEEL_TOKEN="keel_secret")


def test_a_client_without_tls_is_told_what_it_lacks(secured):
    assert "KEEL_TLS" in refusal(secured, "")


def test_another_applications_token(secured):
    host = start_host(secured, credentials(secured, "other", "token"))
    assert host.wait() == 1
    assert "the client 'other' may not use the application 'bench'" in host.errors
    assert secured.status()["members"] == 0


def test_one_forbidden_event_refuses_a_whole_commit(sandbox):
    cluster = Cluster(sandbox, size=1).secure()
    cluster.keel("certs", cluster.certs, "--client", "host", "--apps", "*", "--topics", "open")
    stage = Stage(cluster.start())
    client = stage.player("client", "B")
    client.run("topic open; topic closed; subscribe B/b open")
    stage.player("host", atomic="A", env={"KEEL_TLS": str(cluster.certs / "host")})

    effects = "set self k 1; tell B/b m {say told}; publish open k {say refused}"
    error = client.failure(f"call A/a m {{{effects}; publish closed k x}}")
    assert error.code == "EACCES"
    client.run("call A/a m {try {get self k}; is ENOENT; publish open k {say allowed}}")
    stage.expect("say allowed")
    assert stage.story("say .*") == ["say allowed"]


def test_only_an_administrator_administers(secured):
    for words in (["cluster", "transfer", 1], ["members", "evict", 1], ["requests", "list"]):
        done = secured.keel(*words, "--tls", secured.certs / "bench", check=False)
        assert done.returncode == 1
        assert "not an administrator" in done.stderr


def test_a_wrong_authority_on_either_side(secured):
    elsewhere = secured.directory / "elsewhere"
    secured.keel("certs", elsewhere)
    assert "its certificate is not acceptable" in refusal(secured, elsewhere / "admin")

    shutil.copy(secured.certs / "ca.crt", elsewhere / "admin")
    assert "it refused our certificate" in refusal(secured, elsewhere / "admin")


def test_expired_certificates(secured):
    secured.keel("certs", secured.certs, "--client", "bench", "--lifetime", "1s")
    wait_for(lambda: "expired" in status(secured, secured.certs / "bench").stderr, "the expiry")

    secured.keel("certs", secured.certs, "--peers", secured.peers, "--lifetime", "1s")
    reload(secured.nodes[0])
    wait_for(lambda: "has expired" in status(secured, secured.certs / "admin").stderr, "the expiry")

    secured.keel("certs", secured.certs, "--peers", secured.peers)
    reload(secured.nodes[0])
    assert status(secured, secured.certs / "admin").returncode == 0


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_a_wrong_name(secured, host):
    secured.keel("certs", secured.certs, "--peers", "1=elsewhere.example:1", "--hosts", "")
    reload(secured.nodes[0])
    address = secured.address.replace("127.0.0.1", host)
    assert "mismatch" in refusal(secured, secured.certs / "admin", KEEL_CLUSTER=address)


def test_a_node_refuses_to_start_with_a_certificate_that_is_not_its_own(secured):
    for tls, flags in (("admin", []), ("node-1", ["--id", 2])):
        listen = f"127.0.0.1:{free_port()}"
        done = secured.keel(
            "serve", "--listen", listen, "--tls", secured.certs / tls, *flags, check=False
        )
        assert done.returncode == 1
        assert "is not this node's" in done.stderr


def test_a_client_cannot_act_as_a_node(secured):
    """A node's first frame, overheard from a real one, is sent with an administrator's keys."""
    with socket.create_server(("127.0.0.1", free_port())) as listener:
        peers = f"1=127.0.0.1:{listener.getsockname()[1]},2=127.0.0.1:{free_port()}"
        secured.sandbox.start(secured.sandbox.keel, "serve", "--id", 2, "--peers", peers)
        with listener.accept()[0] as overheard, overheard.makefile("rb") as stream:
            header = stream.read(12)
            hello = header + stream.read(int.from_bytes(header[:4], "little"))

    for client in ("admin", "node-1"):
        context = ssl.create_default_context(cafile=secured.certs / "ca.crt")
        context.load_cert_chain(
            secured.certs / client / "tls.crt", secured.certs / client / "tls.key"
        )
        with connect(secured, context) as connection:
            connection.sendall(hello)
            assert b"lacks that node's certificate" in connection.recv(4096)


def test_only_tls_1_3(secured):
    with connect(secured) as connection:
        assert connection.version() == "TLSv1.3"
    old = ssl.create_default_context(cafile=secured.certs / "ca.crt")
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        connect(secured, old)


def test_N7_a_stranger_that_says_nothing_is_hung_up_on(secured):
    with connect(secured) as silent:
        assert silent.recv(1) == b""
    assert secured.status()["term"] == 1


@pytest.mark.parametrize("flag", ["--http", "--kafka"])
def test_N7_idle_strangers_shut_nobody_out(sandbox, flag):
    cluster = Cluster(sandbox, size=1).secure()
    address = ("127.0.0.1", free_port())
    cluster.nodes[0].flags += [flag, f"127.0.0.1:{address[1]}"]
    cluster.start()
    context = ssl.create_default_context(cafile=cluster.certs / "ca.crt")
    with contextlib.ExitStack() as stack:
        *_, last = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(300)]
        with context.wrap_socket(last, server_hostname=address[0]) as secure:
            assert secure.version() == "TLSv1.3"
    assert cluster.nodes[0].process.stop() == 0


def test_N7_refused_strangers_hold_few_descriptors(secured):
    host, port = secured.address.split(":")
    descriptors = Path(f"/proc/{secured.nodes[0].process.pid}/fd")
    with contextlib.ExitStack() as stack:
        address = (host, int(port))
        strangers = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(600)]
        for stranger in strangers:
            stranger.sendall(b"This is not TLS.\n")
        for stranger in strangers:
            while stranger.recv(4096):
                pass
        # A peer sees the end a turn before the node closes its descriptor, and this takes several.
        secured.status()
        assert len([*descriptors.iterdir()]) < 450


# No handshake fits into this grace, as none does into the default one on a busy machine.
@pytest.mark.parametrize(
    "secured", [["--member-grace", "1ms", "--member-timeout", "10m"]], indirect=True, ids=["brief"]
)
def test_sighup_revokes_and_a_bad_file_changes_nothing(secured):
    node = secured.nodes[0]
    host = start_host(secured, secured.certs / "bench")
    host.expect("^ready")
    access = secured.certs / "node-1/access.conf"
    granted = access.read_text()

    access.write_text(granted.replace("applications = other", "aplications = other"))
    reload(node, "kept the old credentials")
    assert "the nearest is 'applications'" in node.process.errors
    assert secured.status()["members"] == 1

    access.write_text(granted.replace("x, ben*", "bench"))
    reload(node)
    assert secured.status()["epoch"] == 1
    caller = secured.sandbox.start(
        secured.sandbox.build / "bench/caller", env=secured.env, piped=True
    )
    assert caller.receive() == "ready"
    caller.close_input()
    assert caller.wait() == 0
    assert host.running

    access.write_text(granted.replace("x, ben*", "x"))
    reload(node)
    wait_for(lambda: secured.status()["members"] == 0, "the host's eviction")


def test_renewing_revokes_the_old_certificate_even_if_its_directory_is_gone(secured):
    leaked = credentials(secured, "bench", "tls.crt", "tls.key")
    token = credentials(secured, "bench", "token")
    host = start_host(secured, leaked)
    host.expect("^ready")
    shutil.rmtree(secured.certs / "bench")
    assert "earlier certificate" in secured.keel("certs", secured.certs, "--client", "bench").stderr
    for tls in (leaked, secured.certs / "bench"):
        assert status(secured, tls).returncode == 0
    reload(secured.nodes[0])
    assert "revoked" in refusal(secured, leaked)
    wait_for(lambda: not secured.status()["members"], "the host with the old certificate to go")
    for tls in (token, secured.certs / "bench", secured.certs / "other"):
        assert status(secured, tls).returncode == 0

    secured.keel("certs", secured.certs, "--client", "bench", "--leaked")
    reload(secured.nodes[0])
    assert "token is not in" in refusal(secured, token)
    assert status(secured, secured.certs / "bench").returncode == 0


def test_a_nodes_certificate_is_revoked_only_if_it_leaked(secured):
    old = credentials(secured, "node-1", "tls.crt", "tls.key")
    renew = ["certs", secured.certs, "--peers", f"1={secured.address}"]
    secured.keel(*renew)
    reload(secured.nodes[0])
    assert status(secured, old).returncode == 0
    secured.keel(*renew, "--leaked")
    assert "revoked" in refusal(secured, secured.certs / "bench")
    reload(secured.nodes[0])
    assert "revoked" in refusal(secured, old)
    assert status(secured, secured.certs / "bench").returncode == 0

    (secured.certs / "node-1/revoked").write_text("# a comment\r\n\r\nAB:CD\r\n")
    reload(secured.nodes[0], "revoked:3: expected a certificate's SHA-256")
    assert "revoked" in refusal(secured, old)


def test_a_reload_hangs_up_on_a_node_whose_certificate_is_revoked(sandbox):
    cluster = Cluster(sandbox).secure().start()
    cluster.await_whole()
    leaked = cluster.followers()[0]
    others = [node for node in cluster.nodes if node is not leaked]
    cluster.keel("certs", cluster.certs, "--peers", f"{leaked.id}={leaked.address}", "--leaked")
    for node in others:
        reload(node)
    for node in others:
        wait_for(lambda node=node: "revoked" in node.process.errors, "its calls to be refused")
    reload(leaked)
    cluster.await_whole()


def test_a_revoked_host_gets_no_calls_from_a_follower_before_its_eviction(sandbox):
    cluster = Cluster(sandbox, flags=["--member-grace", "10m", "--member-timeout", "10m"]).secure()
    cluster.keel("certs", cluster.certs, "--client", "host", "--apps", "*")
    granted = (cluster.certs / "access.conf").read_text()

    def grant(applications):
        for node in cluster.nodes:
            access = granted.replace("applications = *", f"applications = {applications}")
            (cluster.certs / f"node-{node.id}/access.conf").write_text(access)
            reload(node)

    stage = Stage(cluster.start())
    client = stage.player("client")
    stage.player("host", "A", env={"KEEL_TLS": str(cluster.certs / "host")})
    grant("nothing")
    call = client.begin("call A/a work {value done}")
    client.run("try {get A/none none}")  # The call is in the log.

    def refusals():
        return sum(node.process.errors.count("may not use") for node in followers)

    followers = cluster.followers()
    before = refusals()
    wait_for(lambda: refusals() > before + 2 or stage.story(), "the host to try the followers")
    assert not stage.story()

    grant("*")
    assert call.result() == "done"


@pytest.mark.parametrize("flag", ["--listen", "--http"])
def test_listening_beyond_loopback_needs_tls_or_insecure(sandbox, flag):
    flags = {"--listen": f"127.0.0.1:{free_port()}", flag: f"0.0.0.0:{free_port()}"}
    done = sandbox.run(
        sandbox.keel, "serve", *(word for pair in flags.items() for word in pair), check=False
    )
    assert done.returncode == 2
    assert "beyond loopback" in done.stderr and "--insecure" in done.stderr


def test_a_sidecar_listens_beyond_loopback_only_if_insecure(secured):
    done = secured.keel("run", "--app", "x", "--kubernetes_mode", "true", check=False)
    assert done.returncode == 2
    assert "beyond loopback" in done.stderr and "--insecure" in done.stderr


def test_files_are_private_and_secrets_stay_out_of_logs(secured):
    start_host(secured, secured.certs / "bench").expect("^ready")
    shown = json.dumps(secured.status())
    secured.nodes[0].process.stop()  # Its log is then complete, and no file is being renamed.
    for path in secured.directory.rglob("*"):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path
    token = (secured.certs / "bench/token").read_bytes().strip()
    assert token.decode() not in secured.nodes[0].process.errors + shown
    assert not any(
        token in path.read_bytes() for path in secured.nodes[0].data.iterdir() if path.is_file()
    )


@pytest.mark.parametrize("access", [None, "# Nobody.\n"])
def test_a_client_named_admin_gets_only_the_rights_that_were_asked_for(sandbox, access):
    certs = sandbox.directory / "certs"
    if access:
        certs.mkdir()
        (certs / "access.conf").write_text(access)
    sandbox.run(sandbox.keel, "certs", certs, "--client", "admin", "--apps", "shop")
    granted = (certs / "access.conf").read_text()
    assert "applications = shop" in granted and "administrator" not in granted
    assert (certs / "admin/token").exists()


def test_the_first_admin_administers_also_when_it_is_named(sandbox):
    sandbox.run(sandbox.keel, "certs", "certs", "--client", "admin")
    assert (sandbox.directory / "certs/access.conf").read_text().count("administrator = yes") == 1
