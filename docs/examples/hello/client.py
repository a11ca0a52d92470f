import keel

with keel.BlockingClient() as client:
    print(client.call("Greeter", "door").greet("Ada"))
