"""Large values, under default settings."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sidecar.rig import KAR_JSON, PROMISE, Application
from stage import Stage

STATE = "actor/T/1/state"


def fleet(size):
    """A JSON array of small objects, which costs the most to parse, of about that size."""
    ship = b'{"id":1234,"port":"Hamburg","reefers":[1,2,3]}'
    return b"[" + b",".join([ship] * (size // (len(ship) + 1))) + b"]"


def cpu_ticks(path):
    """In user mode."""
    return int(Path(path).read_text().rpartition(") ")[2].split()[11])


def test_one_value_of_48_mib(single, store, mock):
    """The application in KAR's paper stores one as large."""
    host = Application(single, env=store).run("-actors", "T", port=mock.port)
    value = b'"' + b"x" * (48 << 20) + b'"'
    assert host.request("PUT", f"{STATE}/k", value).status == 201
    assert host.post(STATE, b'{"updates":{"k":' + value + b"}}").json["added"] == 0
    assert host.request("GET", f"{STATE}/k").body == value
    assert host.post("actor/T/1/call/m", value).body == b'{"value":' + value + b"}"


def test_large_texts_do_not_hold_up_the_sidecar(single, mock):
    host = Application(single).run("-actors", "T", port=mock.port)
    value = fleet(2_700_000)
    mock.functions["m"] = lambda _: (200, KAR_JSON, b'{"value":' + value + b"}")

    def work(number):
        update = b'{"submapupdates":{"m":{"k":' + value + b"}}}"
        added = json.loads(host.post(f"actor/T/{number}/state", update).body)["added"]
        return added, len(host.post(f"actor/T/{number}/call/m").body)

    with ThreadPoolExecutor(30) as pool:
        assert set(pool.map(work, range(30))) == {(1, len(value) + 10)}
    pid = host.process.pid
    loop, whole = cpu_ticks(f"/proc/{pid}/task/{pid}/stat"), cpu_ticks(f"/proc/{pid}/stat")
    assert loop < whole / 2


def test_large_reminders_do_not_hold_up_the_sidecar(single):
    client = Application(single).run()
    data = fleet(2_700_000)
    body = b'{"path":"/m","targetTime":"2999-01-01T00:00:00Z","data":' + data + b"}"
    for number in range(10):
        path = f"actor/T/1/reminders/{number}"
        assert client.request("PUT", path, body).status == 204
        assert client.request("GET", path).json["encodedData"] == data.decode()
    assert client.request("PUT", path, body[:-1]).status == 400
    pid = client.process.pid
    assert cpu_ticks(f"/proc/{pid}/task/{pid}/stat") < cpu_ticks(f"/proc/{pid}/stat") / 2


def test_a_large_result_of_a_c_program(single):
    Stage(single).player("host", "A")
    client = Application(single, "default").run()
    text = "x" * 100_000
    assert client.post("actor/A/a/call/m", f"value {text}".encode()).json == {"value": text}
    assert client.post("actor/A/a/call/m", f"fail {text}".encode()).json["error"]
    promise = client.post("actor/A/a/call/m", f"value {text}".encode(), PROMISE)
    assert client.post("await", promise.body).json == {"value": text}
