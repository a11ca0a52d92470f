"""Spans on the test kit. Unlike check_kit.py, this needs OpenTelemetry."""

import unittest
from unittest import mock

from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

import keel
from bank import Echo
from check_kit import Case


class Spans(Case):
    async def test_the_span_of_a_tell_or_an_event_covers_its_sending(self):
        kit, spans, provider = await self.kit(), InMemorySpanExporter(), TracerProvider()
        provider.add_span_processor(SimpleSpanProcessor(spans))
        with mock.patch("keel._tracing.tracer", provider.get_tracer("test")):
            for refused in (kit.tell(Echo, "x" * 10_000).who(), kit.publish("x" * 10_000, 1)):
                with self.assertRaises(keel.Error):
                    await refused
        assert [span.status.is_ok for span in spans.get_finished_spans()] == [False, False]


if __name__ == "__main__":
    unittest.main()
