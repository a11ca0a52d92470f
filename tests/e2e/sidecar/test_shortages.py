"""A sidecar that lacks a quorum, or a reader for its output."""

from sidecar.rig import Application

GAUGE = b"\nkar_actors_active_reminders_gauge 0\n"


def test_metrics_answer_without_a_quorum(cluster):
    sidecar = Application(cluster).run()
    assert sidecar.reminders_gauge() == 0
    for node in cluster.nodes[1:]:
        node.process.kill()
    for _ in range(2):
        reply = sidecar.request("GET", "/metrics")
        assert reply.status == 200
        assert b"\nprocess_cpu_seconds_total " in reply.body
        assert GAUGE not in reply.body


def test_a_sidecar_whose_output_is_not_read_still_ends(app):
    sandbox = app.cluster.sandbox
    command = sandbox.keel, "run", "-app", "test", "yes"
    process = sandbox.start(*command, env=app.cluster.env, piped=True)
    assert process.receive().endswith("[STDOUT] y")
    process.stop()
    assert not process.running
