"""Backlogs and unread replies cost a sidecar a bounded amount."""

import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor

from harness import wait_for
from sidecar.rig import KAR_JSON


def test_a_backlog_larger_than_the_limit_of_descriptors_is_all_run(app, mock):
    client = app.run()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda number: client.tell(f"T/{number}", "block"), range(300)))
    host = app.cluster.client(
        *("prlimit", "--nofile=128", app.cluster.sandbox.keel, "run", "-app", app.name),
        *("-actors", "T", "-app_port", mock.port),
    )
    mock.await_seen("block", 32)
    wait_for(lambda: app.states().count("ready") == 268, "the rest to wait in the cluster")
    mock.gate.set()
    wait_for(lambda: not app.states(), "the backlog to be done")
    assert len(mock.seen("block")) == 300
    assert host.running


def test_a_full_window_does_not_keep_out_a_call_that_names_no_session(app, mock):
    host = app.run("-actors", "T", "-window", 1, port=mock.port)
    mock.functions["outer"] = lambda _: (200, KAR_JSON, host.post("actor/T/b/call/m", [7]).body)
    assert app.run().call("T/a", "outer") == [7]


def test_clients_that_never_read_are_cut_off_and_others_are_served(app):
    sidecar = app.run()
    value = b'"' + b"x" * (24 << 20) + b'"'
    assert sidecar.request("PUT", "actor/T/1/state/k", value).status == 201
    with contextlib.ExitStack() as stack:
        for number in range(20):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", sidecar.port)))
            closing = b"Connection: close\r\n" if number % 2 else b""
            client.sendall(b"GET /kar/v1/actor/T/1/state/k HTTP/1.1\r\n" + closing + b"\r\n")
        wait_for(lambda: "unread responses are over" in sidecar.process.errors, "a cut")
        assert sidecar.request("PUT", "actor/T/1/state/small", b"1").status == 201
    assert sidecar.request("GET", "actor/T/1/state/k").body == value
