// Hosts the TypeScript side, and prints each span as it ends.
const { trace } = require('@opentelemetry/api')
const { NodeTracerProvider, SimpleSpanProcessor } = require('@opentelemetry/sdk-trace-node')
const { Actor, serve } = require('keel-actors')

function print (span) {
  const { traceId, spanId, traceState } = span.spanContext()
  console.log(JSON.stringify({
    name: span.name,
    kind: ['INTERNAL', 'SERVER', 'CLIENT', 'PRODUCER', 'CONSUMER'][span.kind],
    trace: traceId,
    id: spanId,
    parent: span.parentSpanContext?.spanId ?? null,
    state: traceState?.serialize() ?? '',
    failed: span.status.code === 2,
    attempt: span.attributes['keel.attempt'] ?? null
  }))
}

const exporter = { export: (spans, done) => { spans.forEach(print); done({ code: 0 }) }, shutdown: async () => {} }
if (process.env.TRACED) new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()

class Front extends Actor {
  static options = { retryDelayMs: 1 }

  async order () {
    await trace.getTracer('test').startActiveSpan('own', async span => {
      await this.call('Stock', 's').reserve()
      span.end()
    })
    this.tell(Front, 'other').flaky()
    this.publish('orders', 'placed')
    return this.tailCall('Kar', 'k').ship()
  }

  flaky () {
    if (this.invocation.attempt === 1) throw new Error('not yet')
  }

  heard () {}
}

serve({ actors: [Front] }).then(async host => {
  await host.createTopic('orders')
  await host.createTopic('stock')
  await host.actor(Front, 'other').subscribe('stock', 'heard')
  console.log('"serving"')
})
