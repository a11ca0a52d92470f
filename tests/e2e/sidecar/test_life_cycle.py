"""`keel run` as a process, and KAR's other commands."""

import json
import os
import re
import signal
import socket
import sys

import pytest

from harness import free_port, wait_for
from sidecar.rig import KAR_JSON, TEXT, Application, alive, await_program

LINE = r"^\d{4}/\d\d/\d\d \d\d:\d\d:\d\d\.\d{6} "


def test_the_child_gets_its_environment_and_its_output_is_relayed(app):
    script = """env | grep ^KAR_ | sort; printf 'no end' >&2
        head -c 200000 /dev/zero | tr '\\0' x; echo; exit 7"""
    done = app.keel("run", "sh", "-c", script, check=False, KAR_APP_PORT="1234")
    assert done.returncode == 7
    lines = re.findall(LINE + r"\[(STD...)\] (.*)$", done.stdout, re.MULTILINE)
    assert ("STDERR", "no end") in lines
    output = [text for stream, text in lines if stream == "STDOUT"]
    assert output[:2] == ["KAR_APP_PORT=1234", "KAR_REQUEST_TIMEOUT=-1000"]
    assert re.fullmatch(r"KAR_RUNTIME_PORT=[1-9]\d+", output[2])
    assert output[3:] == ["x" * 200_000]


def test_the_exit_waits_for_the_end_of_the_output(app):
    assert "late" in app.keel("run", "sh", "-c", "(sleep 0.2; echo late) &").stdout


def test_commands_work_inside_a_child(app):
    keel = app.cluster.sandbox.keel
    script = f"{keel} get -app test -s sidecars && {keel} run -app test echo inner"
    assert "[STDOUT] inner" in app.keel("run", "--", "sh", "-c", script).stdout


def test_kar_flags_are_accepted_under_kar_name(app, tmp_path):
    (tmp_path / "kar").symlink_to(app.cluster.sandbox.keel)
    flags = """--app=x -kafka_brokers k:1 -kafka_topic_config a=b -kafka_enable_tls -debug -v LOUD
        -placement_cache=false -sidecar_mode -hostname h -actor_reminder_interval 1.5h -h2c
        -actor_collector_interval 0 -request_retry_limit +1m2500µs -redis_host ignored.invalid"""
    env = {**app.cluster.env, "KEEL_STORE": "log"}
    command = "sh", "-c", "echo $KAR_REQUEST_TIMEOUT $0", "-x"
    done = app.cluster.sandbox.run(tmp_path / "kar", "run", *flags.split(), *command, env=env)
    assert done.stdout.endswith("[STDOUT] 60002 -x\n")


def test_mistakes(app):
    sandbox = app.cluster.sandbox
    for flags in (
        ["-timeout", "1s"],
        ["-actor_busy_timeout", "5"],
        ["-app_port", "x"],
        ["-cancel", "-orphans", "await"],
    ):
        assert app.keel("run", *flags, check=False).returncode == 2

    with socket.create_server(("127.0.0.1", 0)) as taken:
        for command, cause in [
            (["run", "-app", ""], "-app is required"),
            (["run", "no-such-program"], "cannot start 'no-such-program'"),
            (["run", "-runtime_port", taken.getsockname()[1]], "in use|taken"),
            (
                ["run", "-cluster", f"127.0.0.1:{free_port()}", "-join_timeout", "100ms"],
                "127.0.0.1",
            ),
            (["run", "-store", "redis"], "-redis_host"),
            (["invoke", "T", "1"], "expected TYPE ID METHOD"),
            (["rest", "GET", "s"], "expected METHOD"),
            (["get", "-s", "other"], "actors or sidecars"),
            (["purge", "extra"], "unexpected argument"),
        ]:
            done = app.keel(*command, check=False)
            assert done.returncode == 1, command
            assert re.search(LINE + rf"\[FATAL\] .*({cause})", done.stderr, re.MULTILINE)
    assert re.fullmatch(r"keel [\d.]+\n", sandbox.run(sandbox.keel, "version").stdout)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_config_dir_comes_after_flags_and_environment(app, tmp_path, encoding):
    sandbox = app.cluster.sandbox
    (tmp_path / "keel_cluster").write_bytes(f" {app.cluster.address}\r\n".encode(encoding))
    (tmp_path / "keel_store").write_bytes("Redis\n".encode(encoding))
    command = sandbox.keel, "get", "-app", "x", "-config_dir", tmp_path
    assert "-redis_host" in sandbox.run(*command, check=False).stderr
    sandbox.run(*command, env={"KEEL_STORE": "log"})
    sandbox.run(*command, "-store", "log", env={"KEEL_STORE": "redis"})


def test_slow_redis_requests_are_logged_as_errors(app, redis):
    done = app.keel("get", "-t", "T", "-i", "1", "-redis_slow_op_threshold", "1ns", **redis.env)
    assert re.search(LINE + r"\[ERROR\] Redis at \S+ took", done.stderr, re.MULTILINE)


def test_the_application_dies_with_its_sidecar(app):
    sidecar = app.run(command=("sh", "-c", "sleep 600 & echo $$ $!; wait"))
    pids = sidecar.process.expect(r"\[STDOUT\] (\d+) (\d+)").groups()
    await_program(pids[1], "sleep")
    sidecar.process.signal(signal.SIGKILL)
    wait_for(lambda: not any(alive(pid) for pid in pids), "the application to die")


def test_the_sidecar_ends_with_its_application(app):
    sidecar = app.run(command=("sh", "-c", "sleep 600 & echo $$ $!; wait"))
    child, helper = sidecar.process.expect(r"\[STDOUT\] (\d+) (\d+)").groups()
    await_program(helper, "sleep")
    os.kill(int(child), signal.SIGKILL)
    assert sidecar.process.wait() == 128 + signal.SIGKILL
    wait_for(lambda: not alive(helper), "its helper to die")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGSEGV])
def test_a_signal_that_nobody_asked_the_sidecar_for_is_a_failure(app, number):
    done = app.keel("run", "sh", "-c", f"ulimit -c 0; kill -{number:d} $$", check=False)
    assert done.returncode == 128 + number
    assert "ended by a signal" in done.stderr


def test_a_port_flag_wins_over_its_variable(app):
    flags = "-app_port", "8080", "sh", "-c", "echo $KAR_APP_PORT"
    assert app.keel("run", *flags, KAR_APP_PORT="1234").stdout.endswith("] 8080\n")


def test_an_answer_sent_just_before_exiting_arrives(app):
    script = """if True:
        import os, socket
        server = socket.create_server(("127.0.0.1", int(os.getenv("KAR_APP_PORT"))))
        while not (connection := server.accept()[0]).recv(9999):
            pass  # A sidecar that was held up drops the connection that it was making.
        connection.send(b"HTTP/1.1 200 OK\\r\\nContent-Length: 3\\r\\n\\r\\nbye")
        os._exit(3)"""
    server = app.run("-service", "s", command=(sys.executable, "-c", script))
    assert app.keel("rest", "get", "s", "quit").stdout == "bye\n"
    assert server.process.wait() == 3


def test_a11_sigterm_drains_and_is_passed_on(app, mock):
    script = "trap 'echo got TERM; exit 5' TERM; echo ready; while :; do sleep 0.05; done"
    host = app.run("-actors", "T", command=("sh", "-c", script), port=mock.port)
    host.process.expect("ready")
    client = app.run()
    running = client.promise("T/1", "block")
    mock.await_seen("block")
    host.process.signal(signal.SIGTERM)
    assert host.request("PUT", "actor/T/1/state/k", 1).status == 201
    assert "got TERM" not in host.process.output
    mock.gate.set()
    assert running().status == 200
    assert host.process.wait() == 5
    assert "got TERM" in host.process.output
    assert len(mock.seen("block")) == 1


def test_a_drain_does_not_wait_for_an_application_that_is_not_listening(app):
    host = app.run("-actors", "T", "-drain_timeout", "1h", command=("sleep", "600"))
    host.tell("T/1", "m")
    assert host.process.stop() == 0


def test_an_application_that_ignores_sigterm_is_killed(app):
    script = "trap '' TERM; echo ready; exec sleep 600"
    sidecar = app.run("-drain_timeout", "100ms", command=("sh", "-c", script))
    sidecar.process.expect("ready")
    assert sidecar.process.stop() == 0


def test_after_shutdown_the_child_runs_on(app):
    sidecar = app.run(command=("sh", "-c", "read code; exit $code"))
    with socket.create_connection(("127.0.0.1", sidecar.port)) as kept:
        kept.sendall(b"GET /kar/v1/system/health HTTP/1.1\r\n\r\n")
        kept.recv(999)
        assert sidecar.post("system/shutdown").parts == (200, TEXT, b"OK")
        kept.sendall(b"POST /kar/v1/actor/T/1/call/m HTTP/1.1\r\n\r\n")
        assert kept.recv(999).startswith(b"HTTP/1.1 503")
    wait_for(lambda: app.keel("get", "-s", "sidecars").stdout.count("node-") == 1, "it to leave")
    sidecar.process.send("9")
    assert sidecar.process.wait() == 9


def test_a_reply_that_follows_a_shutdown_arrives(app, host, mock):
    mock.functions["quit"] = lambda _: (200, TEXT, host.post("system/shutdown").body)
    assert app.keel("rest", "POST", "s", "quit").stdout == "OK\n"
    assert host.process.wait() == 0


def test_g3_a_shutdown_waits_for_the_methods_that_run(app, host, mock):
    running = app.run().promise("T/1", "block")
    mock.await_seen("block")
    host.post("system/shutdown")
    other = app.run("-actors", "T", port=mock.port)
    other.request("PUT", "actor/T/2/reminders/r", {"path": "/clock", "period": "100ms"})
    mock.await_seen("clock", 15)
    assert len(mock.seen("block")) == 1
    assert host.request("PUT", "actor/T/1/state/k", 1).status == 201
    mock.gate.set()
    assert running().status == 200
    assert host.process.wait() == 0


def test_a_stalled_reader_of_the_log_does_not_stall_the_sidecar(app, mock):
    mock.functions["m"] = lambda _: (500, TEXT, b"x" * 1000)
    client, sandbox = app.run(), app.cluster.sandbox
    command = sandbox.keel, "run", "-app", "test", "-actors", "T", "-app_port", mock.port
    sandbox.start("sh", "-c", 'exec "$@" 2>&1', "sh", *command, env=app.cluster.env, piped=True)
    for _ in range(300):
        client.tell("T/1", "m")
    assert client.call("T/1", "after") == []


def test_a1_a_fenced_sidecar_kills_its_application(single):
    app = Application(single)
    sidecar = app.run(command=("sh", "-c", "echo $$; exec sleep 600"))
    child = sidecar.process.expect(r"\[STDOUT\] (\d+)")[1]
    sidecar.process.signal(signal.SIGSTOP)
    wait_for(lambda: app.keel("get", "-s", "sidecars").stdout.count("node-") == 1, "the eviction")
    sidecar.process.signal(signal.SIGCONT)
    assert sidecar.process.wait() == 75
    assert not alive(child)


def test_n7_a_stalled_reader_of_the_output_stalls_only_the_child(app):
    port, sandbox = free_port(), app.cluster.sandbox
    command = sandbox.keel, "run", "-app", "test", "-runtime_port", port, "yes"
    process = sandbox.start(*command, env=app.cluster.env, piped=True)
    assert process.receive().endswith("[STDOUT] y")
    with socket.create_connection(("127.0.0.1", port)) as connection:
        for _ in range(20):
            connection.sendall(b"GET /kar/v1/actor/T/1/state HTTP/1.1\r\n\r\n")
            assert connection.recv(999).endswith(b"{}")


def test_invoke_and_rest(app, host, mock):
    done = app.keel("invoke", "T", "a/b", "m", "1", "text", "-x", '{"b":null,"a":[true,"s"]}')
    assert done.stdout == "Method result: [1 text -x map[a:[true s] b:<nil>]]\n"
    assert mock.seen("m")[0].path == "T/a%2Fb/m"
    for reply, output, errors in [
        ((204, None, b""), "Method result: void\n", ""),
        ((200, TEXT, b"plain"), "plain\n", ""),
        ((404, TEXT, b"no"), "", "[STDERR] HTTP status: 404\n[STDERR] no\n"),
        (
            (200, KAR_JSON, b'{"error":true,"message":"m","stack":"s"}'),
            "",
            "[STDERR] Exception raised: m\n[STDERR] Stacktrace: s\n",
        ),
    ]:
        mock.functions["m"] = lambda _, reply=reply: reply
        done = app.keel("invoke", "T", "1", "m", check=False)
        assert (done.stdout, done.stderr, done.returncode) == (output, errors, int(bool(errors)))
    for status, code in (201, 0), (404, 1), (500, 1):
        mock.functions["r"] = lambda _, status=status: (status, TEXT, b"")
        assert app.keel("rest", "GET", "s", "r", check=False).returncode == code
    flags = "-missing_component_timeout", "50ms"
    assert app.keel("invoke", *flags, "None", "1", "m", check=False).returncode == 1

    done = app.keel("rest", "-content_type", "a/b", "post", "s", "p%20q?x=%26", "5")
    assert done.stdout == '{"value":5}\n'
    (got,) = mock.seen("p%20q")
    assert (got.method, got.target, got.headers["Content-Type"]) == ("POST", "/p%20q?x=%26", "a/b")


def test_get_drain_and_purge(single, store, mock):
    app = Application(single, env=store)
    neighbour = Application(single, "test_b", env=store).run()
    host = app.run("-actors", "T", port=mock.port)
    state = {"k": [1, {}], "m": {"a": "b"}}
    for sidecar in host, neighbour:
        sidecar.post("actor/T/1/state", {"updates": state})
    host.call("T/2", "m")
    host.request(
        "PUT", "actor/T/1/reminders/r", {"path": "/m", "targetTime": "2099-01-01T00:00:00Z"}
    )
    host.request("PUT", "actor/T/1/events/e", {"path": "/m", "topic": "t"})

    def get(*flags):
        return app.keel("get", *flags).stdout.partition("\n")[2]

    assert json.loads(get("-mr", "-o", "json")) == {"T": ["2"]}
    assert get("-t", "T") == "T: [\n    1\n    2\n]\n"
    assert get("-t", "T", "-i", "1") == json.dumps(state, indent=2) + "\n"
    assert len(json.loads(app.keel("get", "-s", "sidecars", "-o", "json").stdout)) == 2

    host.tell("Later/1", "dropped")
    app.keel("drain")
    app.run("-actors", "Later", port=mock.port).call("Later/1", "m")
    assert not mock.seen("dropped")
    parts = "state", "reminders", "events"
    assert all(host.request("GET", f"actor/T/1/{part}").json for part in parts)
    app.keel("purge")
    assert not any(host.request("GET", f"actor/T/1/{part}").json for part in parts)
    assert neighbour.request("GET", "actor/T/1/state").json == state
