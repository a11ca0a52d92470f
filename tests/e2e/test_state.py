"""One suite for both stores, and then what only Redis can get wrong."""

import base64

import pytest

from harness import Cluster, free_port, wait_for
from redis_server import Proxy, Redis
from stage import EXIT_FENCED, Stage

FLAGS = ["--durability", "replicated", "--payload-max", "1MiB"]


@pytest.fixture
def node(sandbox):
    return Cluster(sandbox, size=1, flags=FLAGS).start()


@pytest.fixture
def redis(sandbox):
    return Redis(sandbox).start()


@pytest.fixture
def stage(node, redis):
    return Stage(node, **redis.env)


@pytest.fixture(params=["log", "redis"])
def either(request, node):
    return request.getfixturevalue("stage") if request.param == "redis" else Stage(node)


@pytest.fixture
def disposable(node, redis):
    """With state that Redis may lose. test_redis_loss.py has the other kind."""
    redis.flags += ["--appendonly", "no"]
    redis.process.kill()
    return Stage(node, **{**redis.start().env, "KEEL_STORE": "redis-disposable"})


def refusal(stage, **env):
    player = stage.launch(f"refused{next(stage.tags)}", env=env)
    assert player.process.wait() == 1
    return player.process.errors


def test_entries_maps_and_updates(either):
    host = either.player("host", "A")
    assert host.failure("get A/a k").code == "ENOENT"
    assert host.run("call A/a work {set self k {}; get self k; size}") == "0"
    host.run("update A/a {k=plain k:b=2 k:a=1 k:ab=3 kk:a=other j=first}")
    assert host.run("scan A/a {}") == "j=first k=plain"
    assert host.run("scan A/a k:") == "a=1 ab=3 b=2"
    assert host.run("scan A/a k:a") == "a=1 ab=3"
    assert host.run("entries A/a k:") == "3"
    assert host.run("update A/a {-k:* k:new=1 k:gone=2 -k:gone -j -absent}; scan A/a k:") == "new=1"
    assert host.run("scan A/a {}") == "k=plain"
    assert host.run("get A/a kk:a") == "other"
    assert host.run("update A/a {-* z=1}; entries A/a kk:") == "0"
    assert host.run("update A/a {}; scan A/a {}") == "z=1"


def test_names_that_could_be_confused_stay_apart(either):
    names = ["A:1/b", "A/1:b", "A/1:b:values", "A/", "A/é*?[", "A_b/c", "A/b_c"]
    client, other = either.player("client"), either.player("other", env={"KEEL_APP": "another"})
    client.run(";".join(f"set {name} k {n}" for n, name in enumerate(names)))
    assert [client.run(f"get {name} k") for name in names] == [str(n) for n in range(len(names))]
    assert other.failure("get A/ k").code == "ENOENT"


def test_a_scan_goes_through_many_pages_in_order(either):
    client = either.player("client")
    keys = sorted(str(n) for n in range(5000))
    client.run(f"update A/a {{{' '.join(f'm:{key}=v' for key in reversed(keys))} n:x=v}}")
    assert client.run("scan A/a m:") == " ".join(f"{key}=v" for key in keys)
    assert client.run("entries A/a m:") == "5000"
    assert client.run("update A/a {-m:*}; entries A/a m:") == "0"
    assert client.run("entries A/a n:") == "1"
    client.run("filler 200000; set A/b w $; set A/b x $; set A/b y $; set A/b z $")
    assert client.run("scan A/b {}; size") == str(4 * 200003)


def test_limits_on_keys_and_values(either):
    client = either.player("client")
    limit = 1 << 20
    assert client.run(f"filler {limit}; set A/a k $; get A/a k; size") == str(limit)
    assert client.failure(f"filler {limit + 1}; set A/a k $").code == "EMSGSIZE"
    assert client.failure(f"update A/a {{first=1 {'k' * 40000}=2}}").code == "ENAMETOOLONG"
    assert client.failure(f"get A/a {'k' * 40000}").code == "ENAMETOOLONG"
    assert client.failure("get A/a first").code == "ENOENT"


def test_a_write_that_is_not_waited_for_precedes_what_follows_it(either):
    client = either.player("client")
    either.player("one", "A")
    either.player("two", "B")
    assert client.run("call A/a work {repeat 50 {post self k $}; get self k}") == "49"
    assert client.run("call A/a work {post self k call; call B/b look {get A/a k}}") == "call"
    assert client.run("call A/a work {post self k tail; tail B/b look {get A/a k}}") == "tail"
    assert client.run("call A/a work {post self k result}; get A/a k") == "result"


def test_more_writers_than_the_window_holds(either):
    host = either.player("host", "A")
    assert host.run("fan 2500 A {set self k v; get self k}") == "2500"


def test_deleting_an_actor_deactivates_it_and_erases_its_state(either):
    host = either.player("host", "A")
    either.hook("A.deactivate", "set self last words; fail {no say in it}")
    host.run("set A/b k v; set A/never k v; call A/a work {visits; set self m:k v; delete self}")
    assert host.run("call A/a work {visits}") == "1"
    assert host.run("delete A/never; call A/never quiet {}; try {get A/never k}") == "ENOENT"
    assert host.run("scan A/a {}") + host.run("scan A/a m:") + host.run("scan A/b {}") == "k=v"
    assert either.story("start .*deactivate.*") == ["start A/a.deactivate #1"]


def test_purging_erases_one_application_whatever_its_name_means_in_a_pattern(either):
    purged = either.player("purged", env={"KEEL_APP": "a*"})
    spared = either.player("spared", env={"KEEL_APP": "ab"})
    purged.run(";".join(f"set A/{n} k v" for n in range(600)))
    spared.run("set A/0 k v")
    sandbox = either.cluster.sandbox
    sandbox.run(sandbox.keel, "purge", "-app", "a*", env={**either.cluster.env, **either.env})
    after = either.player("after", env={"KEEL_APP": "a*"})
    assert after.run(";".join(f"try {{get A/{n} k}}; say $" for n in range(600))) == "ENOENT"
    assert not either.matching("say v")
    assert spared.run("get A/0 k") == "v"


def test_a1_a_frozen_host_cannot_write_over_its_successor(either):
    client = either.player("client")
    zombie = either.player("zombie", "A", survives=1)
    call = client.begin(
        "call A/a work {attempt 1 {block wake; try {set self k zombie}; say $}; set self k new}"
    )
    either.expect("block wake")
    zombie.process.freeze()
    either.player("successor", "A")
    call.result()
    either.open("wake")
    zombie.process.thaw()
    either.expect("say ESTALE")
    assert client.run("get A/a k") == "new"


def test_a2_a_write_that_arrives_after_its_writer_was_replaced_is_refused(stage, redis):
    client = stage.player("client")
    with Proxy(redis.port) as proxy:
        zombie = stage.player("zombie", "A", env=proxy.env)
        pipe = proxy.pipes[0]
        pipe.hold(pipe.server)
        pipe.hold(pipe.client)
        call = client.begin("call A/a work {attempt 1 {set self k zombie}; set self k new}")
        pipe.await_held(pipe.server, b"zombie")
        zombie.kill()
        stage.player("successor", "A")
        call.result()
        pipe.release(pipe.server)
        pipe.await_held(pipe.client, b"FENCED")
    assert client.run("get A/a k") == "new"


def test_a2_the_fence_is_up_before_a_replacement_runs(stage, redis):
    doomed = stage.player("doomed", "A")
    doomed.run("tell A/a work {gate finish}")
    stage.expect("gate finish")
    with Proxy(redis.port) as proxy:
        successor = stage.player("successor", "A", env=proxy.env)
        pipe = proxy.pipes[0]
        pipe.hold(pipe.server)
        doomed.kill()
        pipe.await_held(pipe.server, b"raise")
        successor.run("tell B/b barrier {}; sleep 100")  # The retry was delivered before this.
        assert not stage.matching("start A/a.work #2")
        pipe.release(pipe.server)
        stage.expect("successor start A/a.work #2")


def test_a2_a3_an_empty_redis_gets_no_fence_from_a_host_that_may_be_fenced(disposable, redis):
    stage = disposable
    host = stage.player("host", "A")
    call = host.begin("call A/a work {block wake; set self k v}")
    stage.expect("block wake")
    stage.cluster.nodes[0].process.freeze()  # Nobody can vouch for the host.
    redis.process.kill()
    redis.start()
    stage.open("wake")
    wait_for(lambda: "cmd=script" in redis("CLIENT", "LIST"), "the host to reconnect")
    host.run("sleep 100")
    assert redis("KEYS", "*") == []
    stage.cluster.nodes[0].process.thaw()
    call.result()
    assert host.run("get A/a k") == "v"


def test_a3_after_a_restart_callers_wait_and_instances_are_activated_again(disposable, redis):
    stage = disposable
    stage.hook("A.activate", "")
    host = stage.player("host", "A")
    assert host.run("call A/a work {set self k saved; visits}") == "1"
    redis("CLIENT", "KILL", "TYPE", "normal")
    assert host.run("call A/a work {get self k}; call A/a work {visits}") == "2"
    redis("SAVE")
    host.run("call A/a work {set self k lost}")
    redis.process.kill()
    waiting = host.begin("set A/b k later")
    host.process.expect("state waits for Redis.*refused")
    assert not waiting.done
    redis.start()
    waiting.result()
    assert host.run("call A/a work {visits; say $; get self k}") == "saved"
    assert stage.story("say .*") == ["say 1"]


def test_a3_a_read_only_or_emptied_redis_is_never_trusted(disposable, redis):
    stage = disposable
    client = stage.player("client")
    client.run("set A/a k 1")
    redis("REPLICAOF", "127.0.0.1", free_port())
    read, write = client.begin("get A/a k"), client.begin("set A/b k 2")
    client.process.expect("state waits for Redis.*READONLY")
    assert not read.done
    assert not write.done
    redis("REPLICAOF", "NO", "ONE")
    assert (read.result(), write.result()) == ("1", "")
    redis("FLUSHALL")
    redis("SCRIPT", "FLUSH")
    assert client.run("set A/a k 3; get A/a k") == "3"
    assert redis("HGET", "keel:7:default:fence", "epoch")


def test_a3_a_write_whose_reply_is_lost_is_not_applied_twice(stage, redis):
    other = stage.player("other")
    with Proxy(redis.port) as proxy:
        client = stage.player("client", env=proxy.env)
        pipe = proxy.pipes[0]
        pipe.hold(pipe.client)
        write = client.begin("set A/a k first")
        pipe.await_held(pipe.client, b"\n1 0 1\r")
        other.run("set A/a k second")
        pipe.cut()
        write.result()
        assert client.run("get A/a k") == "second"


def test_n6_a_silent_redis_is_dialled_again_and_its_late_reply_ignored(stage, redis):
    with Proxy(redis.port) as proxy:
        client = stage.player("client", env=proxy.env)
        client.run("set A/a one 1; set A/a two 2")
        pipe = proxy.pipes[0]
        pipe.hold(pipe.client)
        assert client.run("get A/a one") == "1"
        client.process.expect("did not answer")
        pipe.release(pipe.client)
        assert client.run("get A/a two") == "2"


def test_a_full_redis_or_a_foreign_key_fails_that_update_whole(stage, redis):
    client = stage.player("client")
    client.run("set A/a old 1")
    redis("SET", "keel:7:default:actor:1:A:b:index", "not a sorted set")
    assert "WRONGTYPE" in client.failure("update A/b {x=1 y=2}").message
    assert not redis("EXISTS", "keel:7:default:actor:1:A:b:values")
    redis("CONFIG", "SET", "maxmemory", 1)
    assert client.failure("update A/a {x=1 y=2}").code == "ENOSPC"
    assert client.run("scan A/a {}") == "old=1"
    assert client.run("update A/a {-old}; entries A/a {}") == "0"


def test_a16_bookkeeping_goes_with_its_members(stage, redis):
    for n in range(3):
        player = stage.player(f"client{n}")
        player.run("set A/a k v; update A/a {-k}")
        player.kill()
    stage.await_members(0)
    stage.player("last")
    assert sorted(redis("KEYS", "*")) == ["keel:7:default:fence", "keel:7:default:ledger"]
    assert not [field for field in redis("HKEYS", "keel:7:default:ledger") if "actor" in field]
    assert redis("HLEN", "keel:7:default:fence") == 3


def test_a_second_cluster_gets_the_state_only_when_told(stage, redis, sandbox):
    first = stage.player("first")
    first.run("set A/a k v")
    stage.cluster = Cluster(sandbox, size=1, flags=FLAGS).start()
    for store in "redis", "redis-disposable":
        assert "keel:7:default:fence" in refusal(stage, KEEL_STORE=store)
    first.run("set A/a k w")
    first.kill()
    redis("DEL", "keel:7:default:fence")
    assert stage.player("second").run("get A/a k") == "w"


def test_a_restored_cluster_takes_the_state_over_and_fences_the_first(stage, redis, sandbox):
    first = stage.player("first")
    first.run("set A/a k old")
    stage.cluster.keel("backup", "all.keel")
    first.run("set A/a k new")
    stage.cluster = Cluster(sandbox, size=1, flags=FLAGS)
    stage.cluster.keel("restore", "all.keel", "--data", stage.cluster.nodes[0].data, *FLAGS[:2])
    stage.cluster.start()
    assert stage.player("second").run("set A/b k v; get A/a k") == "new"
    assert first.process.wait() == EXIT_FENCED
    assert "another cluster" in first.process.errors


def test_the_choice_of_store_is_recorded_only_once_it_works(node, sandbox):
    redis = Redis(sandbox, password="secret").start()
    stage = Stage(node, **redis.env)
    errors = refusal(stage, REDIS_PASSWORD="hunter2")
    assert "WRONGPASS" in errors
    assert "KEEL_STORE=log" in errors
    assert "hunter2" not in errors
    assert "NOAUTH" in refusal(stage)
    assert "KEEL_STORE" in refusal(stage, KEEL_STORE="disk")
    assert "REDIS_PORT" in refusal(stage, REDIS_PORT="70000")

    stage.player("logged", env={"KEEL_STORE": "log"}).run("set A/a k v")
    assert redis("KEYS", "*") == []
    assert refusal(stage, REDIS_PASSWORD="secret").startswith("EACCES: ")


def test_a_user_and_tls(node, sandbox):
    certificate, key = sandbox.directory / "redis.crt", sandbox.directory / "redis.key"
    sandbox.run(
        *("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"),
        *("-nodes", "-subj", "/CN=redis", "-addext", "subjectAltName=IP:127.0.0.1"),
        *("-keyout", key, "-out", certificate),
    )
    port = free_port()
    redis = Redis(
        sandbox,
        *("--tls-port", port, "--tls-cert-file", certificate, "--tls-key-file", key),
        *("--tls-auth-clients", "no"),
        password="root",
    ).start()
    redis("ACL", "SETUSER", "app", "on", ">secret", "~keel:*", "+@all", "-@dangerous", "+info")
    stage = Stage(
        node,
        **{**redis.env, "REDIS_PORT": str(port), "REDIS_ENABLE_TLS": "true"},
        REDIS_USER="app",
        REDIS_PASSWORD="secret",
    )
    assert "certificate" in refusal(stage)
    assert "REDIS_CA" in refusal(stage, REDIS_CA="nonsense")
    authority = base64.encodebytes(certificate.read_bytes()).decode()
    stage.player("verifying", env={"REDIS_CA": authority}).run("set A/a k v")
    trusting = stage.player("trusting", env={"REDIS_TLS_SKIP_VERIFY": "1"})
    assert trusting.run("get A/a k") == "v"
