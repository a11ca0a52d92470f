"""What an atomic method reads: its own changes, the host's cache, and the cluster."""

import random

import pytest

from harness import Cluster
from stage import Stage


@pytest.fixture
def stage(sandbox):
    flags = ["--durability", "replicated", "--member-timeout", "60s"]
    return Stage(Cluster(sandbox, size=1, flags=flags).start())


def random_statement(dice, state):
    """Changes `state` as the statement will, or checks a read against it."""
    prefix = dice.choice(["m:", "m:", "n:", ""])
    short = "".join(dice.choices("ab", k=dice.randint(1, 3)))
    key = prefix + short
    in_map = {k.removeprefix(prefix): v for k, v in sorted(state.items()) if map_of(k) == prefix}
    kind = dice.choices(["set", "unset", "clear", "all", "get", "scan", "count"], WEIGHTS)[0]
    if kind == "set":
        state[key] = dice.randrange(1000)
        return f"set self {key} {state[key]}"
    if kind == "get":
        return f"try {{get self {key}}}; is {state.get(key, 'ENOENT')}"
    if kind == "scan":
        rows = "".join(f"{k}={v} " for k, v in in_map.items() if k.startswith(short[1:]))
        return f"scan self {{{prefix}{short[1:]}}}; is {{{rows}}}"
    if kind == "count":
        return f"entries self {{{prefix}}}; is {len(in_map)}"
    if kind == "all":
        state.clear()
        return "update self -*"
    whole = kind == "clear" and prefix
    for gone in [prefix + k for k in in_map] if whole else [key]:
        state.pop(gone, None)
    return f"update self -{prefix + '*' if whole else key}"


WEIGHTS = [30, 12, 2, 0.5, 15, 8, 15]


def map_of(key):
    return key[: key.find(":") + 1]


@pytest.mark.parametrize("cache", [0, 2000, 1])
def test_reads_agree_with_a_model(stage, cache):
    dice = random.Random(cache)
    host = stage.player("host", cache=cache, atomic="A")
    state = {}
    for _ in range(8):
        calls = []
        for _ in range(40):
            kind = dice.choices(["quiet", "classic", "failing"], [8, 1, 1])[0]
            staged = dict(state) if kind == "failing" else state
            script = "; ".join(random_statement(dice, staged) for _ in range(dice.randint(1, 15)))
            if kind == "failing":
                calls.append(f"try {{call A/a quiet {{{script}; say checked; fail no}}}}")
            else:
                calls.append(f"call A/a {kind} {{{script}}}")
        before = len(stage.matching("say checked"))
        host.run("; ".join(calls))
        assert len(stage.matching("say checked")) - before == "".join(calls).count("say checked")


def test_a_scan_of_many_pages_sees_the_staged_changes(stage):
    host = stage.player("host", atomic="A")
    state = {f"{n:05}": "x" for n in range(0, 20000, 2)}
    host.run(f"update A/a {{{' '.join(f'm:{key}=x' for key in state)}}}")
    added, removed = [f"{n:05}" for n in range(1, 20000, 34)], list(state)[4000:4200]
    changes = " ".join([f"m:{key}=y" for key in added] + [f"-m:{key}" for key in removed])
    state = {k: v for k, v in state.items() if k not in removed} | dict.fromkeys(added, "y")
    rows = host.run(
        f"call A/a m {{update self {{{changes}}}; entries self m:; is {len(state)}; scan self m:}}"
    )
    assert rows.split() == [f"{key}={value}" for key, value in sorted(state.items())]
    assert host.run("scan A/a m:") == rows


def test_a_count_sees_many_keys_that_were_written_without_being_read(stage):
    host = stage.player("host", atomic="A")
    host.run(f"update A/a {{{' '.join(f'm:{n}=x' for n in range(0, 60000, 3))}}}")
    changes = " ".join(f"m:{n}=y" for n in range(0, 60000, 2))
    assert host.run(f"call A/a m {{update self {{{changes}}}; entries self m:}}") == "40000"


def test_a_method_runs_again_if_somebody_else_writes_its_state(stage):
    host = stage.player("host", "B", atomic="A")
    host.run("call A/a m {set self n 1}")
    call = host.begin("call A/a add {get self n; gate g; add 1; set self n $; tell B/b m {say x}}")
    stage.expect("gate g")
    host.run("set A/a n 10")
    stage.open("g")
    assert call.result() == "11"
    host.run("call B/b m {}")
    assert (host.run("get A/a n"), stage.story("say .*")) == ("11", ["say x"])
    host.run("delete A/a")
    assert host.run("call A/a m {try {get self n}}") == "ENOENT"


def reads_without_the_cluster(stage, host, actors, script):
    """Which of the actors get through the script while the node is frozen."""
    calls = [host.begin(f"call A/{a} m {{gate frozen; {script}; say {a}}}") for a in actors]
    stage.expect("gate frozen", len(actors))
    node = stage.cluster.nodes[0].process
    node.freeze()
    stage.open("frozen")
    stage.expect(f"say {actors[-1]}")
    host.run("sleep 200")
    done = {line.split()[1] for line in stage.story("say .*")}
    node.thaw()
    for call in calls:
        call.result()
    return done


def test_a_warm_read_asks_nobody(stage):
    host = stage.player("host", atomic="A")
    script = "get self k; is 1; try {get self none}; is ENOENT; scan self m:; entries self m:; is 1"
    host.run("update A/cold {k=1 m:a=1}; update A/read {k=1 m:a=1}; call A/cold m {}")
    host.run(f"call A/read m {{{script}}}; call A/written m {{update self {{k=1 m:a=1}}}}")
    done = reads_without_the_cluster(stage, host, ["cold", "read", "written"], script)
    assert done == {"read", "written"}


def test_the_cache_keeps_the_latest_actors_that_fit(stage):
    host = stage.player("host", cache=50000, atomic="A")
    sizes = {"a": 11000, "b": 11000, "c": 11000, "d": 11000, "large": 20000, "e": 11000}
    for actor, size in sizes.items():
        host.run(f"call A/{actor} m {{filler {size}; set self k $; value {{}}}}")
    assert reads_without_the_cluster(stage, host, list(sizes), "get self k") == set("bcde")
