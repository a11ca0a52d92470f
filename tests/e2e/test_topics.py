"""Topics from the shell and from the C SDK."""

import json
import random
import subprocess

import pytest

from harness import Cluster, wait_for
from subscriber import Subscriber

WINDOW = 256
SMALL_FILES = ["--segment-size", "256KiB", "--checkpoint-every", "512KiB"]


def numbered(count, first=0):
    return [f"e{number}" for number in range(first, first + count)]


def produce(cluster, topic, events, *flags):
    cluster.keel("produce", topic, *flags, stdin="".join(event + "\n" for event in events))


def produce_bytes(cluster, data, *flags):
    sandbox = cluster.sandbox
    environment = {**sandbox.environment, **cluster.env}
    command = [sandbox.keel, "produce", *flags]
    return subprocess.run(command, input=data, env=environment, capture_output=True, timeout=60)


def consume(cluster, topic, *flags):
    return cluster.keel("consume", topic, *flags).stdout.splitlines()


def listed(cluster, topic):
    return json.loads(cluster.keel("topics", "list", topic, "--json").stdout)[0]


def noise(count, size=4000):
    return [random.randbytes(size // 2).hex() for _ in range(count)]


def disk_bytes(node):
    """Without the reserve, which holds no data and is there from the start."""
    try:
        files = (path for path in node.data.rglob("*") if path.name != "keel.reserve")
        return sum(path.stat().st_blocks * 512 for path in files)
    except FileNotFoundError:  # Trimming is under way.
        return disk_bytes(node)


def test_the_commands(single):
    assert "Created" in single.keel("topics", "create", "t", "--partitions", 3).stdout
    assert "exists already" in single.keel("topics", "create", "t", check=False).stderr
    produce(single, "t", ["a:1", "b:2", "a:3:x"], "--key-separator", ":")
    produce(single, "t", ["placed"], "--partition", 2)
    rows = [json.loads(line) for line in consume(single, "t", "--json")]
    assert {row["value"]: row["key"] for row in rows} == {
        **{"1": "a", "2": "b", "3:x": "a", "placed": None}
    }
    assert len({row["partition"] for row in rows if row["key"] == "a"}) == 1
    assert consume(single, "t", "--partition", 2)[-1] == "placed"
    assert len(consume(single, "t", "--count", 2)) == 2
    assert consume(single, "t", "--from", "end") == []
    assert (listed(single, "t")["events"], listed(single, "t")["partitions"]) == (4, 3)
    assert "TOPIC" in single.keel("topics", "list").stdout

    single.keel("topics", "delete", "t")
    for words in (["consume", "t"], ["topics", "delete", "t"], ["topics", "list", "t"]):
        assert single.keel(*words, check=False).returncode == 1
    produce(single, "t", numbered(3))
    assert consume(single, "t", "--from", 1) == ["e1", "e2"]


def test_produce_changes_nothing_but_line_endings(single):
    text = "één\n\n two \nthree"
    variants = [text.replace("\n", ending).encode() for ending in ["\n", "\r\n", "\r"]]
    for data in variants:
        assert produce_bytes(single, data, "t").returncode == 0
    assert consume(single, "t") == ["één", " two ", "three"] * len(variants)

    assert produce_bytes(single, "a\n".encode("utf-8-sig"), "marked").returncode == 0
    assert json.loads(consume(single, "marked", "--json")[0])["value"] == "\ufeffa"
    refused = produce_bytes(single, text.encode("utf-16"), "t")
    assert refused.returncode == 1
    assert b"line 1 has a zero byte; give text as UTF-8" in refused.stderr

    assert produce_bytes(single, b"a\r\n\0b", "whole", "--whole").returncode == 0
    assert json.loads(consume(single, "whole", "--json")[0])["value"] == "a\r\n\0b"


def test_bad_input_names_its_line_and_keeps_what_came_before(sandbox):
    single = Cluster(sandbox, 1, ["--payload-max", "1KiB"]).start()
    for data, flags, complaint in [
        (b"ok\r\n" + b"x" * 2000, [], "line 2 is over the limit"),
        (b"ok\n\nn\0o\n", [], "line 3 has a zero byte"),
        (b"k=ok\nnone\n", ["--key-separator", "="], "line 2 lacks the key separator"),
    ]:
        done = produce_bytes(single, data, "t", *flags)
        assert done.returncode == 1
        assert complaint in done.stderr.decode()
        assert "before that: 1" in done.stderr.decode()
    assert consume(single, "t") == ["ok"] * 3
    assert b"no such topic or partition" in produce_bytes(single, b"x", "t", "--partition=1").stderr
    assert single.keel("produce", "no/slash", check=False).returncode == 2


def test_the_c_functions(single):
    host = Subscriber(single)
    assert host.status("publish t early") == "ENOENT"
    host.do("subscribe waiting t end", "create t 1", "publish t one")
    assert host.status("create t 1") == "EEXIST"
    host.do("subscribe late t end", "subscribe all t start", "publish t two key", "list all")
    assert host.events("waiting", 2) == host.events("all", 2) == ["one", "two"]
    assert host.events("late", 1) == ["two"]
    host.process.expect("^subscription t t event default/Sink/all/t/[0-9a-f]{16} 1$")

    host.do("unsubscribe late t", "publish t three")
    assert host.status("unsubscribe late t") == "ENOENT"
    host.do("subscribe late t end")  # Its group's offsets outlived it.
    assert host.events("late", 2) == ["two", "three"]

    host.events("all", 3)
    host.do("delete t", "create t 1", "publish t again")
    assert host.events("all", 4) == ["one", "two", "three", "again"]
    assert host.status("create bad/name 1") == "EINVAL"


def test_a_group_shares_the_partitions_out(single):
    host = Subscriber(single).do("create t 4", "subscribe a t end g", "subscribe b t end g")
    produce(single, "t", numbered(200))
    wait_for(lambda: len(host.tells("a") + host.tells("b")) >= 200, "every event")
    a, b = host.events("a", 1), host.events("b", 1)
    assert sorted(a + b) == sorted(numbered(200))


def test_N7_a_slow_actor_has_a_bounded_window(single):
    host = Subscriber(single).do("create t 1", "subscribe s t end", "hold")
    produce(single, "t", numbered(1000))
    assert len(json.loads(single.keel("requests", "list", "--json").stdout)["requests"]) == WINDOW
    host.do("release")
    assert host.events("s", 1000) == numbered(1000)


def test_R1_each_event_is_one_tell_though_the_leader_and_the_host_are_killed(cluster):
    first = Subscriber(cluster).do("create t 1", "subscribe s t end")
    follower = cluster.client(cluster.sandbox.keel, "consume", "t", "--follow", "--count", 1500)
    producer = cluster.client(cluster.sandbox.keel, "produce", "t")
    leader = cluster.leader()
    producer.send("\n".join(numbered(1000)))
    first.events("s", 50)
    leader.process.kill()
    first.do("hold")  # Before the rest is sent, so that some is left for its successor.
    producer.send("\n".join(numbered(500, 1000)))
    first.process.kill()
    second = Subscriber(cluster)
    producer.close_input()
    assert producer.wait() == follower.wait() == 0
    assert follower.output.splitlines() == numbered(1500)

    wait_for(lambda: "e1499" in second.events("s", 1), "the last event")
    # A method that was cut off runs again, as the same request.
    assert list(dict(first.tells("s") + second.tells("s")).values()) == numbered(1500)


def test_A15_old_events_outlive_trimming_a_restart_and_a_wiped_node(sandbox):
    cluster = Cluster(sandbox, 3, SMALL_FILES).start()
    cluster.keel("topics", "create", "loud", "--retention-size", "256KiB")
    wiped = cluster.followers()[0]
    wiped.process.kill()
    for number in range(3):
        produce(cluster, "quiet", numbered(100, 100 * number))
        produce(cluster, "loud", noise(400))
    cluster.kill()
    subprocess.run(["rm", "-r", wiped.data], check=True)
    cluster.start()
    wait_for(
        lambda: cluster.keel("cluster", "transfer", wiped.id, check=False).returncode == 0,
        "the wiped node to lead",
    )
    assert consume(cluster, "quiet") == numbered(300)
    assert Subscriber(cluster).do("subscribe s quiet start").events("s", 300) == numbered(300)


@pytest.mark.parametrize("limit", ["--retention=2s", "--retention-size=1MiB", "deletion"])
def test_A16_disk_space_returns_though_another_topic_keeps_everything(sandbox, limit):
    single = Cluster(sandbox, 1, SMALL_FILES).start()
    single.keel("topics", "create", "kept", "--retention", "forever")
    single.keel("topics", "create", "brief", *([] if limit == "deletion" else [limit]))
    keeper = single.client(sandbox.keel, "produce", "kept")
    loud = single.client(sandbox.keel, "produce", "brief")
    for event in numbered(100):
        keeper.send(event)
        loud.send("\n".join(noise(100)))  # 40 MB in all.
    for process in (keeper, loud):
        process.close_input()
        assert process.wait() == 0
    if limit == "deletion":
        single.keel("topics", "delete", "brief")
    wait_for(lambda: disk_bytes(single.nodes[0]) < 8 << 20, "the space to return")
    assert (single.nodes[0].data / "keel.reserve").stat().st_size < 16 << 20
    assert consume(single, "kept") == numbered(100)
    if "size" in limit:
        assert 1 << 20 <= listed(single, "brief")["bytes"] < 2 << 20
        assert len(consume(single, "brief")) == listed(single, "brief")["events"]


def test_a_client_reaches_only_its_own_topics(sandbox):
    secured = Cluster(sandbox, 1).secure()
    secured.keel("certs", secured.certs, "--client", "c", "--apps", "default", "--topics", "own*")
    secured.start()
    tls = ["--tls", secured.certs / "c"]
    produce(secured, "other", ["secret"])
    produce(secured, "own", ["mine"], *tls)
    assert consume(secured, "own", *tls) == ["mine"]
    for words in (["produce"], ["consume"], ["topics", "delete"], ["topics", "list"]):
        done = secured.keel(*words, "other", *tls, stdin="x\n", check=False)
        assert (done.returncode, done.stdout) == (1, "")
    host = Subscriber(secured, KEEL_TLS=str(secured.certs / "c"))
    assert host.status("subscribe s other start") == host.status("publish other x") == "EACCES"
    assert host.do("subscribe s own start").events("s", 1) == ["mine"]
    assert consume(secured, "other") == ["secret"]


def test_alter_changes_what_is_given_and_nothing_else(single):
    def settings():
        (row,) = json.loads(single.keel("topics", "list", "t", "--json").stdout)
        return row["partitions"], row["retention_ms"], row["retention_bytes"], row["events"]

    single.keel("topics", "create", "t", "--retention", "1h", "--retention-size", "1MiB")
    produce(single, "t", numbered(3))
    assert not single.keel("topics", "alter", "t", "--retention", "forever").stderr
    assert settings() == (1, -1, 1 << 20, 3)
    single.keel("topics", "alter", "t", "--retention-size", "unlimited", "--partitions", "3")
    assert settings() == (3, -1, -1, 3)

    for code, words, arguments in [
        (1, "none can be removed", ("t", "--partitions", "2", "--retention", "1s")),
        (1, "does not exist", ("u", "--retention", "1s")),
        (2, "give --retention", ("t",)),
        (2, "is a size", ("t", "--retention-size", "much")),
    ]:
        done = single.keel("topics", "alter", *arguments, check=False)
        assert (done.returncode, words in done.stderr) == (code, True)
    assert settings() == (3, -1, -1, 3)

    assert "3 events" in single.keel("topics", "alter", "t", "--retention", "1ms").stderr
    wait_for(lambda: settings() == (3, 1, -1, 0), "the events to expire")
