"""`keel import-kar`, and the choice of store."""

import pytest

from harness import free_port
from redis_server import Redis
from sidecar.rig import Application


def dump(redis):
    return {key: redis("HGETALL", key) for key in redis("KEYS", "kar_*")}


@pytest.mark.parametrize("destination", ["log", "redis"])
def test_import(single, mock, destination):
    redis = Redis(single.sandbox, password="secret").start()
    env = {**redis.env, "REDIS_PASSWORD": "secret", "KEEL_STORE": destination}
    app = Application(single, "sh*p", env)
    state, reminders = "kar_sh*p_main_state_", "kar_sh*p_binding_0_reminders_"
    redis("HSET", f"{state}T_1", "k__", "1", "m_a", '"x"', "snake_case__", "2", "m_b_c", "3")
    redis("HSET", f"{state}My_Type_a_b", "k__", "4")
    redis("HSET", f"{state}U_x_y", "k__", "5")
    redis("HSET", f"{state}T_big", *(w for n in range(3000) for w in (f"m_{n}", f'"{n:0200}"')))
    redis("HSET", "kar_ship_main_state_T_1", "other__", "6")
    actor = "actorType", "T", "actorId", "a_b", "path", "/ring"
    overdue = "targetTime", "2020-01-01T00:00:00Z", "encodedData", "[7]"
    later = "targetTime", "2099-01-01T00:00:00+01:00", "period", "1m0s"
    redis("HSET", f"{reminders}T_a_b_r_1", *actor, "id", "r_1", *overdue)
    redis("HSET", f"{reminders}T_a_b_r_2", *actor, "id", "r_2", *later)
    redis("HSET", "kar_sh*p_binding_0_subscriptions_T_1_t", "topic", "t")
    before = dump(redis)

    done = app.keel("import-kar", "-actors", "T,My_Type", check=False)
    *remarks, summary = done.stdout.splitlines()
    assert done.returncode == 1
    assert summary.endswith("Skipped: 1.")
    assert summary.startswith("Imported 3006 entries of 4 actors")
    assert [remark.split(";")[0] for remark in sorted(remarks)] == [
        f"ambiguous: {state}T_1: field m_b_c is taken as key 'b_c' of submap 'm'",
        f"ambiguous: {state}T_1: field snake_case__ is taken as plain key 'snake_case'",
        f"ambiguous: {state}U_x_y: taken as type 'U', id 'x_y'",
        "skipped: kar_sh*p_binding_0_subscriptions_T_1_t: "
        "a subscription's place in Kafka means nothing here",
    ]
    assert dump(redis) == before

    host = app.run("-actors", "T", port=mock.port)
    expected = {"k": 1, "snake_case": 2, "m": {"a": "x", "b_c": 3}}
    assert host.request("GET", "actor/T/1/state").json == expected
    assert host.request("GET", "actor/My_Type/a_b/state").json == {"k": 4}
    assert host.post("actor/T/big/state/m", {"op": "size"}).json == 3000
    assert mock.await_seen("ring")[0].body == b"[7]"
    (kept,) = host.request("GET", "actor/T/a_b/reminders").json
    assert (kept["id"], kept["targetTime"], kept["period"]) == ("r_2", later[1], 60 * 10**9)


@pytest.mark.parametrize("destination", ["log", "redis"])
def test_live_state_is_overwritten_only_on_request(single, redis, mock, destination):
    app = Application(single, env={**redis.env, "KEEL_STORE": destination})
    for name in "changed", "shrunk", "same":
        redis("HSET", f"kar_test_main_state_T_{name}", "k__", "1", "order_map_a_b", "2")
    reminder = "actorType", "T", "actorId", "1", "id", "r", "targetTime", "2099-01-01T00:00:00Z"
    redis("HSET", "kar_test_binding_0_reminders_T_1_r", *reminder, "path", "/old")
    command = "import-kar", "-submaps", "order_map"
    for _ in range(2):
        assert app.keel(*command).stdout.endswith("1 reminders. Ambiguous: 0. Skipped: 0.\n")

    host = app.run("-actors", "T", port=mock.port)
    assert host.request("GET", "actor/T/same/state").json == {"k": 1, "order_map": {"a_b": 2}}
    host.request("PUT", "actor/T/changed/state/k", 5)
    host.request("PUT", "actor/T/shrunk/state/moved", 1)
    host.request("DELETE", "actor/T/shrunk/state/k")
    assert "is running" in app.keel(*command, check=False).stderr
    host.process.stop()

    redis("HSET", "kar_test_binding_0_reminders_T_1_r", "path", "/new")
    done = app.keel(*command, check=False)
    assert (done.returncode, done.stdout.count("-overwrite")) == (1, 3)
    client = app.run()
    assert client.request("GET", "actor/T/changed/state/k").json == 5
    assert "k" not in client.request("GET", "actor/T/shrunk/state").json
    assert "This will replace" in app.keel(*command, "-overwrite").stderr
    assert client.request("GET", "actor/T/changed/state/k").json == 1


def test_what_cannot_be_imported_is_named(app, redis):
    redis("SET", "kar_test_main_state_T_string", "1")
    redis("HSET", "kar_test_main_state_T_1", "bare", "1", "k__", "2")
    fields = "actorType", "T", "actorId", "1", "id", "r", "path", "/m", "targetTime", "soon\n"
    redis("HSET", "kar_test_binding_0_reminders_T_1_r", *fields)
    done = app.keel("import-kar", check=False, **redis.env)
    assert done.returncode == 1
    for cause in "not a hash", "field bare", "'soon\\x0a'", "Imported 1 entries", "Skipped: 3":
        assert cause in done.stdout

    done = app.keel(
        "import-kar", "-redis_host", "127.0.0.1", "-redis_port", free_port(), check=False
    )
    assert done.returncode == 1
    assert "cannot read KAR's Redis" in done.stderr


def test_a_sidecar_with_another_store_is_refused(app, redis):
    app.run(**redis.env).process.stop()
    done = app.keel("run", "echo", "started", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "redis" in done.stderr.lower()
    app.keel("purge", **redis.env)
    app.keel("run", "true")


def test_an_unreachable_redis_suggests_the_log(app):
    """The timeout also limits the search for the cluster, which must succeed."""
    flags = "-redis_host", "127.0.0.1", "-redis_port", free_port(), "-join_timeout", "5s"
    done = app.keel("run", "-store", "redis", *flags, "echo", "started", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "KEEL_STORE=log" in done.stderr
