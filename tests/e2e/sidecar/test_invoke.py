"""What `keel invoke` makes of its command line, and says while it waits."""

from sidecar.rig import Application, Mock


def test_flags_may_follow_the_arguments_and_a_misspelt_type_is_named(single):
    app, mock = Application(single), Mock()
    try:
        app.run("-actors", "Account", port=mock.port)
        done = single.keel("invoke", "Account", "a", "echo", "-x", "--app", "test", "--", "-v")
        assert done.stdout == "Method result: [-x -v]\n"

        waiting = single.client(single.sandbox.keel, "invoke", "Acount", "a", "m", "-app", "test")
        waiting.expect("no host offers the actor type 'Acount'.*the application has 'Account'")
    finally:
        mock.close()
