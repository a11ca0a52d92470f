"""Steps of consumer groups: their members and their offsets."""

from contextlib import ExitStack, closing

from harness import wait_for
from harness.kafka_wire import Connection, Fields
from soaking.kafka.session import Member, Session, key_of
from soaking.kafka.topics import Steps

LONG_MS = 1_800_000  # No timeout passes during a sequence.


def subscription(topic: bytes) -> bytes:
    """Version 0 of the consumers' protocol, with one topic and no user data."""
    return b"\0\0\0\0\0\1" + len(topic).to_bytes(2, "big") + topic + b"\xff" * 4


def credentials(s: Session, group: bytes) -> Fields:
    """Usually those of a member, if there is any."""
    member = s.chance.choice(s.members[group] or [Member(None, [])])
    generation = s.mostly(member.generation, member.generation + 1, -1, 0)
    return {
        "GroupId": group,
        "MemberId": s.mostly(member.id, b"stranger", b""),
        "GroupInstanceId": s.mostly(member.instance, None, b"one", b"unknown"),
        "GenerationId": generation,
        "GenerationIdOrMemberEpoch": generation,
    }


def joining(group: bytes, member: Member) -> Fields:
    return {
        **{"GroupId": group, "MemberId": member.id, "GroupInstanceId": member.instance},
        **{"SessionTimeoutMs": LONG_MS, "RebalanceTimeoutMs": LONG_MS},
        **{"ProtocolType": b"consumer", "Protocols": member.protocols},
    }


def described(s: Session, group: bytes) -> Fields:
    return dict(s.ask("DescribeGroups", Groups=[group])["Groups"][0])


def new_member(s: Session, group: bytes) -> Member:
    taken = [member.instance for member in s.members[group]]
    instance = s.chance.choice(
        [each for each in (b"one", b"two") if each not in taken] + [None] * 2
    )
    names = [b"range", *s.chance.sample([b"sticky"], s.either())]
    metadata = subscription(s.topic())
    return Member(instance, [{"Name": name, "Metadata": metadata} for name in names])


def rebalance(s: Session) -> None:
    """A new member starts it, unless one has left. Each member waits on its own connection."""
    group = s.group()
    members = s.members[group]
    before = described(s, group)
    if before["GroupState"] != b"PreparingRebalance" or s.either():
        members.append(new_member(s, group))
    waiting = []
    with ExitStack() as stack:
        for member in reversed(members):
            connection = stack.enter_context(closing(Connection(s.address)))
            # From version 4, Kafka gives a new member its id in a round trip of its own.
            first = not member.id and not member.instance
            version = s.chance.randint(1, 3) if first else s.version("JoinGroup", 5)
            connection.send(key_of("JoinGroup"), version, **joining(group, member))
            waiting.append((member, connection, version))
            wait_for(lambda: len(described(s, group)["Members"]) == len(members), "it to join")
        answers = [connection.receive(key_of("JoinGroup"), v) for _, connection, v in waiting]
    for number, ((member, _, _), answer) in enumerate(zip(waiting, answers, strict=True)):
        member.id, member.generation = answer["MemberId"], answer["GenerationId"]
        member.leads = answer["Leader"] == member.id
        s.aliases.setdefault(member.id, f"member {member.generation}.{number}")
    # Any member may be the one that leads, and is told of the others.
    told = [each for answer in answers for each in answer["Members"]]
    told = [{"MemberId": each["MemberId"], "Metadata": each["Metadata"]} for each in told]
    for (member, _, version), answer in zip(waiting, answers, strict=True):
        leaders = sum(each.leads for each in members)
        s.note(
            "JoinGroup",
            version,
            joining(group, member),
            {**answer, "Leader": leaders, "Members": told},
        )
    if s.mostly(True, False):
        assign(s, group)


def assign(s: Session, group: bytes) -> None:
    members, version = s.members[group], s.version("SyncGroup", 3)
    shares = [{"MemberId": m.id, "Assignment": b"share %d" % n} for n, m in enumerate(members)]
    terms = {"GroupId": group, "ProtocolType": b"consumer", "ProtocolName": b"range"}
    requests = [
        {**terms, "MemberId": m.id, "GroupInstanceId": m.instance, "GenerationId": m.generation}
        for m in members
    ]
    leader = next(request for m, request in zip(members, requests, strict=True) if m.leads)
    s.connection.call(key_of("SyncGroup"), version, **leader, Assignments=shares)
    for request in requests:
        s.call_version("SyncGroup", version, request)


def restart(s: Session) -> None:
    """A static member comes back, which costs a stable group no rebalance."""
    group = s.group()
    static = [member for member in s.members[group] if member.instance]
    if not static or described(s, group)["GroupState"] != b"Stable":
        return
    member, version = s.chance.choice(static), s.version("JoinGroup", 5)
    request = joining(group, member) | {"MemberId": b""}
    answer = s.connection.call(key_of("JoinGroup"), version, **request)
    old_id, member.id = member.id, answer["MemberId"]
    s.aliases[member.id] = f"{s.aliases[old_id]!s} again"
    s.note("JoinGroup", version, request, {k: answer[k] for k in ("ErrorCode", "GenerationId")})
    request |= {"GenerationId": member.generation, "ProtocolName": b"range"}
    for each in old_id, member.id:
        s.call("SyncGroup", 3, **request | {"MemberId": each})


def find_coordinator(s: Session) -> None:
    key = s.mostly(s.group(), b"")
    s.call("FindCoordinator", Key=key, CoordinatorKeys=[key], KeyType=s.either())


def join_wrongly(s: Session) -> None:
    group = s.group()
    faults: list[Fields] = [{"GroupId": b""}, {"MemberId": b"stranger"}, {"Protocols": []}]
    faults += [{"SessionTimeoutMs": 1}, {"SessionTimeoutMs": LONG_MS + 1}, {"ProtocolType": b""}]
    if s.members[group]:
        faults += [{"ProtocolType": b"connect"}, {"Protocols": [{"Name": b"another"}]}]
    s.call("JoinGroup", **joining(group, new_member(s, group)) | s.chance.choice(faults))


def sync(s: Session) -> None:
    group = s.group()
    if described(s, group)["GroupState"] != b"CompletingRebalance":  # A follower would wait.
        terms = {"ProtocolType": b"consumer", "ProtocolName": s.mostly(b"range", b"sticky")}
        s.call("SyncGroup", **credentials(s, group), **terms)


def heartbeat(s: Session) -> None:
    s.call("Heartbeat", **credentials(s, s.group()))


def leave(s: Session) -> None:
    group = s.group()
    leaving = credentials(s, group)
    s.call("LeaveGroup", **leaving, Members=[leaving])
    left = [member["MemberId"] for member in described(s, group)["Members"]]
    s.members[group] = [member for member in s.members[group] if member.id in left]


def some_offsets(s: Session) -> list[Fields]:
    def one(index: int) -> Fields:
        return {
            "PartitionIndex": index,
            "CommittedOffset": s.mostly(s.chance.randrange(100), -1, -2, 1 << 62),
            "CommittedLeaderEpoch": s.mostly(-1, 0, 7),
            "CommittedMetadata": s.mostly(b"", None, b"note", b"m" * 4096, b"m" * 4097),
        }

    indexes = sorted({s.partition(), s.partition()})
    return [{"Name": s.topic(), "Partitions": [one(index) for index in indexes]}]


def unstaged(s: Session, group: bytes) -> bytes:
    """The group, unless a transaction has offsets for it, which each treats in its own way."""
    topics = [{"Name": name, "PartitionIndexes": range(4)} for name in s.topics]
    asked = {"GroupId": group, "MemberEpoch": -1, "Topics": topics}
    found = s.ask("OffsetFetch", Groups=[asked], RequireStable=True)["Groups"][0]["Topics"]
    staged = any(p["ErrorCode"] for topic in found for p in topic["Partitions"])
    return s.prefix + b"unknown" if staged else group


def commit(s: Session) -> None:
    if (group := unstaged(s, s.group())) in s.members:
        s.call("OffsetCommit", **credentials(s, group), RetentionTimeMs=-1, Topics=some_offsets(s))


def committed(s: Session) -> None:
    named = [{"Name": s.topic(), "PartitionIndexes": [0, 1, 9]}]
    group = {"GroupId": s.group(), "MemberEpoch": -1, "Topics": named if s.either() else None}
    s.call("OffsetFetch", 2, **group, Groups=[group], RequireStable=s.either())


def known_or_not(s: Session) -> bytes:
    """A group that has members or offsets, or one that never had. Kafka keeps the others longer."""
    group = s.group()
    offsets = s.ask("OffsetFetch", Groups=[{"GroupId": group, "MemberEpoch": -1}])["Groups"][0]
    return group if s.members[group] or offsets["Topics"] else s.prefix + b"unknown"


def uncommit(s: Session) -> None:
    topics = [{"Name": s.topic(), "Partitions": [{"PartitionIndex": s.partition()}]}]
    group = unstaged(s, known_or_not(s))
    # Until they have all joined again, Kafka counts the topics of members that have left.
    if described(s, group)["GroupState"] != b"PreparingRebalance":
        s.call("OffsetDelete", GroupId=group, Topics=topics)


def describe(s: Session) -> None:
    s.call("DescribeGroups", Groups=[known_or_not(s)], IncludeAuthorizedOperations=s.either())


def list_all(s: Session) -> None:
    version, states = s.version("ListGroups"), s.mostly([], [b"Stable"], [b"empty"], [b"none"])
    answer = s.connection.call(key_of("ListGroups"), version, StatesFilter=states)
    group = known_or_not(s)
    answer["Groups"] = [each for each in answer["Groups"] if each["GroupId"] == group]
    s.note("ListGroups", version, {"StatesFilter": states}, answer)


def delete(s: Session) -> None:
    s.call("DeleteGroups", GroupsNames=[unstaged(s, known_or_not(s))])


STEPS: Steps = {
    rebalance: 2,
    restart: 2,
    find_coordinator: 0.5,
    join_wrongly: 1,
    sync: 1,
    heartbeat: 2,
    leave: 3,
    commit: 5,
    committed: 5,
    uncommit: 1,
    describe: 2,
    list_all: 1,
    delete: 1,
}
