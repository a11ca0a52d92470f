"""Hosts the Python side or runs a statement, and prints each span as it ends."""

import json
import sys

from opentelemetry import trace
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider

import keel


class Printer(SpanProcessor):
    def on_end(self, span):
        row = {
            "name": span.name,
            "kind": span.kind.name,
            "trace": f"{span.context.trace_id:032x}",
            "id": f"{span.context.span_id:016x}",
            "parent": span.parent and f"{span.parent.span_id:016x}",
            "state": span.context.trace_state.to_header(),
            "failed": not span.status.is_ok,
            "attempt": span.attributes.get("keel.attempt"),
        }
        print(json.dumps(row), flush=True)


class Stock(keel.Actor, retry_delay=0.001):
    async def reserve(self):
        self.publish("stock", "reserved")
        self.tell(Stock, "other").wobbly()
        return self.tail_call(Stock, self.id).confirm()

    async def confirm(self):
        return await self.call("Kar", "k").check()

    async def wobbly(self):
        if self.invocation.attempt == 1:
            raise ValueError("not yet")

    async def told(self, event):
        pass


client = keel.BlockingClient()  # Before the provider, as in a server that forks.
provider = TracerProvider()
provider.add_span_processor(Printer())
trace.set_tracer_provider(provider)
if sys.argv[1:]:
    exec(sys.argv[1])
else:
    keel.serve(actors=[Stock])
