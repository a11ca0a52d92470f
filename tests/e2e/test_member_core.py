"""The member's core as a library of its own, through programs/bare_member.c."""


def test_a_program_with_no_node_code_hosts_and_calls(single):
    program = single.sandbox.build / "tests/e2e/bare-member"
    assert single.sandbox.run(program, single.address, "hello").stdout == "hello\n"

    symbols = set(single.sandbox.run("nm", program).stdout.split())
    assert {"member_open", "session_open", "redis_store_open"} <= symbols
    assert not {"node_open", "service_open", "replica_open", "store_open", "flow_open"} & symbols
