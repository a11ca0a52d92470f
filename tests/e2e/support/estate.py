"""A little of everything that a cluster holds, and how to tell that it is all still there."""

import json
import uuid

from stage import Stage

EVENTS = [f"event {number} {'of the same words ' * 8}" for number in range(1500)]
DEED = "clause" * 100  # So long that it stays on disk, from format 2 on.
CENTURY_MS = 100 * 365 * 24 * 3600 * 1000
NEIGHBOURS = ["north", "south"]  # Applications of the crashed fixtures.


def own_stage(cluster, **env):
    """Stages in one sandbox share their files, so its results get names of their own."""
    stage = Stage(cluster, **env)
    stage.tags = iter(uuid.uuid4, None)
    return stage


def settle_estate(cluster):
    """State, a reminder, a topic, and a request that no host has taken."""
    stage = own_stage(cluster)
    owner = stage.player(f"owner-{uuid.uuid4().hex}")
    owner.run("set Vault/main colour green; set Vault/main size 12")
    owner.run(f"remind Vault/main audit {CENTURY_MS} 0 {{say audited}}")
    owner.run("tell Vault/main work {get self colour; say $}")
    owner.run("repeat 50 {set Scratch/a key value}")  # Log for trimming to remove.
    cluster.keel("topics", "create", "history", "--retention", "forever")
    cluster.keel("produce", "history", stdin="\n".join(EVENTS))
    return owner


def assert_estate(cluster):
    """Also lets the unfinished request run, so it holds only once for a cluster."""
    (request,) = json.loads(cluster.keel("requests", "list", "--json", "--type", "Vault").stdout)[
        "requests"
    ]
    assert request["state"] == "parked"
    assert cluster.keel("consume", "history").stdout.splitlines() == EVENTS

    stage = own_stage(cluster)
    name = f"heir-{uuid.uuid4().hex}"
    heir = stage.player(name, "Vault")
    stage.expect(f"{name} say green")
    assert heir.run("get Vault/main size") == "12"
    assert heir.run("reminders Vault/main {}") == "audit/0/say audited"
    return heir
