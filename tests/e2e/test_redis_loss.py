"""Redis is used only by name and only if it keeps its data, and a loss stops the application."""

import json
import signal

import pytest

from harness import Cluster, wait_for
from redis_server import RECENT, Proxy, Redis
from stage import EXIT_FENCED, Stage

LOST = "has lost acknowledged writes"
UNNAMED = {"KEEL_STORE": ""}


@pytest.fixture(params=["system", "recent"])
def program(request):
    if request.param == "recent" and not RECENT.exists():
        pytest.skip("no Redis 7.2 or later: tools/install fetches one where micromamba exists")
    return RECENT if request.param == "recent" else "redis-server"


@pytest.fixture
def redis(sandbox, program):
    return Redis(sandbox, program=program).start()


@pytest.fixture
def stage(single, redis):
    return Stage(single, **redis.env)


def stores(cluster):
    rows = json.loads(cluster.keel("stores", "list", "--json").stdout)["stores"]
    return {row["application"]: (row["store"], row["loss"]) for row in rows}


def refusal(stage, **env):
    player = stage.launch(f"refused{next(stage.tags)}", "A", env=env)
    assert player.process.wait() == 1
    return player.process.errors


def assert_stops(player):
    assert player.process.wait() == EXIT_FENCED
    assert LOST in player.process.errors


def accept(stage):
    assert LOST in stores(stage.cluster)["default"][1]
    assert LOST in stage.cluster.keel("stores", "accept-loss", "--app", "default").stderr


def follow(replica, primary):
    replica("REPLICAOF", "127.0.0.1", primary.port)
    wait_for(lambda: "master_link_status:up" in replica("INFO"), "the replica to catch up")


def test_a_host_alone_does_not_choose_redis(stage, redis):
    redis.process.kill()
    stage.player("stray", env=UNNAMED).run("set A/a k v")
    assert stores(stage.cluster) == {"default": ("log", None)}


def test_a_recorded_choice_needs_only_the_host_and_is_named_by_a_backup(stage):
    stage.player("named").run("set A/a k v")
    stage.player("logged", env={**UNNAMED, "KEEL_APP": "other"})
    assert stage.player("unnamed", env=UNNAMED).run("get A/a k") == "v"
    _, omission = stage.cluster.keel("backup", "all.keel").stdout.splitlines()
    assert "application default, which is in Redis" in omission
    done = stage.cluster.keel("stores", "accept-loss", "--app", "default", check=False)
    assert (done.returncode, "no loss" in done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        (["--appendonly", "no"], "appendonly yes"),
        (["--appendfsync", "no"], "appendfsync always"),
        (["--maxmemory-policy", "allkeys-lru"], "maxmemory-policy noeviction"),
        (["--appendonly", "no", "--rename-command", "CONFIG", ""], "appendonly yes"),
        (["--rename-command", "INFO", ""], "allow this user INFO"),
    ],
)
def test_a_forgetful_redis_is_refused_unless_the_state_is_disposable(single, flags, remedy):
    redis = Redis(single.sandbox, *flags).start()
    stage = Stage(single, **redis.env)
    assert remedy in refusal(stage)
    assert stores(single) == {}
    stage.player("careless", env={"KEEL_STORE": "redis-disposable"}).run("set A/a k v")
    follower = stage.player("follower", env=UNNAMED)
    redis("FLUSHALL")
    assert follower.failure("get A/a k").code == "ENOENT"
    assert stores(single) == {"default": ("redis-disposable", None)}


def test_a_hosted_redis_is_accepted(single, program):
    flags = "--rename-command", "CONFIG", "", "--maxmemory-policy", "volatile-lru"
    redis = Redis(single.sandbox, *flags, program=program).start()
    assert Stage(single, **redis.env).player("client").run("set A/a k v; get A/a k") == "v"


def test_state_waits_while_a_setting_is_wrong(stage, redis):
    client = stage.player("client")
    redis("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
    client.process.expect("state waits for Redis.*maxmemory-policy noeviction")
    write = client.begin("set A/a k v; get A/a k")
    assert "noeviction" in refusal(stage, **UNNAMED)
    assert not write.done
    redis("CONFIG", "SET", "maxmemory-policy", "noeviction")
    assert write.result() == "v"


@pytest.mark.parametrize("program", ["recent"], indirect=True)
def test_a_write_waits_for_the_disk(stage, redis):
    redis("CONFIG", "SET", "appendfsync", "everysec")
    client = stage.player("client")
    redis("CONFIG", "SET", "appendfsync", "no")
    write = client.begin("set A/a k v")
    client.process.expect("its disk is not synced")
    assert not write.done
    redis("CONFIG", "SET", "appendfsync", "always")
    write.result()


def test_restarts_that_lose_nothing_stop_nothing_and_repeat_no_write(stage, redis):
    hosts = [stage.player(f"host{n}", "A") for n in range(3)]
    work = [
        host.begin(f"repeat 150 {{set A/{n} $ v}}; entries A/{n} {{}}")
        for n, host in enumerate(hosts)
    ]
    for _ in range(3):
        redis.process.kill()
        redis.start()
        hosts[0].run("set A/other k v")
    assert [each.result() for each in work] == ["150"] * 3
    assert redis("HGET", "keel:7:default:ledger", "count") == str(3 * 150 + 3)
    assert stores(stage.cluster) == {"default": ("redis", None)}


def test_an_idle_host_stops_after_a_flush_until_the_loss_is_accepted(stage, redis):
    host = stage.player("host", "A")
    host.run("call A/a work {set self k v; visits}")
    redis("FLUSHALL")
    assert_stops(host)
    assert "keel stores accept-loss --app default" in refusal(stage)
    stage.await_members(0)  # A call that went to the dead host may have run, so it would wait.
    words = "invoke", "-app", "default", "-missing_component_timeout", "10ms", "A", "a", "m"
    assert "the application is stopped" in stage.cluster.keel(*words, check=False).stderr
    accept(stage)
    host = stage.player("again", "A")
    assert host.run("call A/a work {try {get self k}; say $; set self k w; visits}") == "1"
    assert stage.story("say .*") == ["say ENOENT"]
    redis("FLUSHALL")
    assert_stops(host)


def test_a_loss_is_found_though_every_process_has_restarted(stage, redis):
    host = stage.player("host")
    host.run("set A/a k 1")
    older = {path: path.read_bytes() for path in redis.directory.glob("*/*")}
    host.run("set A/a k 2")
    host.kill()
    redis.process.kill()
    newer = {path: path.read_bytes() for path in older}
    stage.cluster.kill()
    stage.cluster.start()

    def restart_with(files):
        redis.process.kill()
        for path, contents in files.items():
            path.write_bytes(contents)
        redis.start()

    restart_with(older)
    assert "gone back" in refusal(stage)
    restart_with(newer)  # With the writes back, there is nothing to accept.
    assert stage.player("mended").run("set A/b k v; get A/a k") == "2"
    assert stores(stage.cluster) == {"default": ("redis", None)}


def test_a_wrong_address_stops_only_the_process_that_has_it(stage, sandbox):
    client = stage.player("client")
    client.run("set A/a k 1")
    assert LOST in refusal(stage, **Redis(sandbox).start().env)
    assert client.run("set A/a k 2; get A/a k") == "2"
    assert stores(stage.cluster) == {"default": ("redis", None)}


@pytest.mark.parametrize("stale", [False, True])
def test_a_failover(stage, redis, program, stale):
    replica = Redis(redis.sandbox, program=program).start()
    follow(replica, redis)
    with Proxy(redis.port) as proxy:
        client = stage.player("client", env=proxy.env)
        client.run("set A/a k 1")
        key = "keel:7:default:actor:1:A:a:values"
        wait_for(lambda: replica("EXISTS", key), "the write to be replicated")
        replica("REPLICAOF", "NO", "ONE")
        if stale:
            client.run("set A/a k 2")
        proxy.target = replica.port
        redis.process.kill()
        if stale:
            assert_stops(client)
        else:
            assert client.run("set A/b k v; get A/a k") == "1"


def test_a_failover_and_back_to_the_same_process(sandbox, redis, program):
    single = Cluster(sandbox, size=1, flags=["--member-timeout", "60s"]).start()
    stage = Stage(single, **redis.env)
    replica = Redis(sandbox, program=program).start()
    follow(replica, redis)
    writer, bystander = stage.player("writer"), stage.player("bystander")
    writer.run("set A/a k 1")
    wait_for(lambda: replica("HGET", "keel:7:default:ledger", "count"), "replication")
    replica("REPLICAOF", "NO", "ONE")
    writer.run("set A/a k 2")
    for player in writer, bystander:
        player.process.freeze()
    follow(redis, replica)
    redis("REPLICAOF", "NO", "ONE")

    bystander.process.thaw()  # Its connection has lasted, and it wrote nothing.
    assert_stops(bystander)
    accept(stage)
    assert stage.player("fresh").run("get A/a k") == "1"
    writer.process.thaw()
    assert writer.process.wait() == EXIT_FENCED


def test_an_evicted_actor_is_a_loss_and_an_evicted_index_is_not(stage, redis):
    client = stage.player("client")
    client.run("set A/a k v; set A/b k v; set A/gone k v; update A/gone {-k}")
    redis("DEL", "keel:7:default:actor:1:A:a:values", "keel:7:default:actor:1:A:b:index")
    assert client.run("entries A/gone {}; scan A/b {}") == "k=v"
    client.begin("get A/a k")
    assert_stops(client)
    assert "A:a" in refusal(stage)
    accept(stage)
    assert stage.player("again").run("entries A/a {}") == "0"


def test_a_stopped_application_can_be_purged(stage, redis):
    client = stage.player("client")
    client.run("set A/a k v")
    redis("DEL", "keel:7:default:actor:1:A:a:values")
    client.begin("get A/a k")
    assert_stops(client)
    stage.await_members(0)
    sandbox = stage.cluster.sandbox
    env = {**stage.cluster.env, **redis.env, **UNNAMED}
    assert "in Redis" in sandbox.run(sandbox.keel, "purge", "-app", "default", env=env).stdout
    assert stores(stage.cluster) == {}
    assert stage.player("again").failure("get A/a k").code == "ENOENT"


def test_a_revoked_host_writes_no_more(sandbox, redis):
    flags = ["--member-grace", "10m", "--member-timeout", "10m"]
    cluster = Cluster(sandbox, size=1, flags=flags).secure()
    cluster.keel("certs", cluster.certs, "--client", "host", "--apps", "default")
    stage = Stage(cluster.start(), **redis.env)
    host = stage.player("host", env={"KEEL_TLS": str(cluster.certs / "host")})
    host.run("set A/a k granted")
    access = cluster.certs / "node-1/access.conf"
    access.write_text(access.read_text().replace("= default", "= another"))
    node = cluster.nodes[0].process
    node.signal(signal.SIGHUP)
    node.expect("reloaded")
    cluster.status()

    host.begin("set A/a k revoked")
    host.process.expect("out of touch with the cluster")
    assert redis("HVALS", "keel:7:default:actor:1:A:a:values") == ["granted"]
