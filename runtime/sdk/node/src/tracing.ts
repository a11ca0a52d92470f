// Spans, through OpenTelemetry's API. Without it the binding still passes trace contexts on.
import type { Command } from './connection'
import { Operation, type Text } from './native'

// The little that is used of the API, so that it is needed neither to build nor to run.
interface SpanContext { traceId: string, spanId: string, traceFlags: number, traceState?: { serialize: () => string } | undefined, isRemote?: boolean }
interface Span {
  spanContext: () => SpanContext
  recordException: (exception: Failure) => void
  setStatus: (status: { code: number, message: Text }) => void
  end: () => void
}
interface Tracer { startSpan: (name: string, options: { kind: SpanKind, attributes: object }, parent: Context) => Span }
type Context = object
interface Api {
  ROOT_CONTEXT: Context
  context: { active: () => Context, with: (context: Context, run: () => void) => void }
  createTraceState: (text: string) => SpanContext['traceState']
  isSpanContextValid: (context: SpanContext) => boolean
  trace: {
    getTracerProvider: () => { getDelegateTracer?: (name: string) => Tracer | undefined }
    getSpanContext: (context: Context) => SpanContext | undefined
    setSpan: (context: Context, span: Span) => Context
    setSpanContext: (context: Context, span: SpanContext) => Context
  }
}
const enum SpanKind { Server = 1, Client, Producer, Consumer }
const STATUS_ERROR = 2

interface Failure { name?: Text, message?: Text, stack?: Text }
export interface Arrival { request: string, attempt: number, isCall: boolean, traceparent: string, tracestate: string }

function loadApi (): Api | undefined {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- It may not be installed.
    return require('@opentelemetry/api') as Api
  } catch (error) {
    if ((error as { code?: unknown }).code === 'MODULE_NOT_FOUND') return undefined
    throw error
  }
}

function end (span: Span | undefined, failure?: Failure): void {
  if (failure) {
    span?.recordException(failure)
    span?.setStatus({ code: STATUS_ERROR, message: failure.message })
  }
  span?.end()
}

function attributesOf (type: Text, id: Text, method: Text): object {
  return { 'rpc.system': 'keel', 'rpc.service': type, 'rpc.method': method, 'keel.actor.id': id }
}

/** The open spans of one connection. */
export class Tracing {
  readonly #calls = new Map<number, Span>()
  readonly #invocations = new Map<number, Span>()

  private constructor (private readonly api: Api, private readonly tracer: Tracer) {}

  /** Nothing unless the application has registered a provider, so that idle tracing is free. */
  static open (): Tracing | undefined {
    const api = loadApi()
    const tracer = api?.trace.getTracerProvider().getDelegateTracer?.('keel-actors')
    return api && tracer && new Tracing(api, tracer)
  }

  /** Runs one attempt at a method in a span, which the command that ends the method ends. */
  invoke (invocation: number, arrival: Arrival, type: string, id: Text, method: string, run: () => void): void {
    const { api } = this
    const [, traceId, spanId, flags] = arrival.traceparent.split('-')
    const parent = traceId === undefined || spanId === undefined
      ? api.ROOT_CONTEXT
      : api.trace.setSpanContext(api.ROOT_CONTEXT, {
        traceId, spanId, traceFlags: parseInt(flags ?? '', 16), traceState: api.createTraceState(arrival.tracestate), isRemote: true
      })
    const attributes = { ...attributesOf(type, id, method), 'keel.request': arrival.request, 'keel.attempt': arrival.attempt }
    const span = this.tracer.startSpan(`${type}.${method}`, { kind: arrival.isCall ? SpanKind.Server : SpanKind.Consumer, attributes }, parent)
    this.#invocations.set(invocation, span)
    api.context.with(api.trace.setSpan(parent, span), run)
  }

  /** `send` returns false if an answer will follow. */
  submit (command: Command, ticket: number, invocation: number, send: (command: Command) => Text | false): Text | false {
    const { operation } = command
    if (operation === Operation.Return || operation === Operation.Fail || operation === Operation.TailCall) {
      const span = this.#invocations.get(invocation)
      this.#invocations.delete(invocation)
      end(span, operation === Operation.Fail ? { name: command.name, message: command.value, stack: command.key } : undefined)
      return send(span && operation === Operation.TailCall ? this.#within(span, command) : command)
    }
    const span = this.#startSending(command, invocation)
    if (!span) return send(command)
    try {
      const answer = send(this.#within(span, command))
      if (answer === false && ticket !== 0) this.#calls.set(ticket, span)
      else end(span)
      return answer
    } catch (error) {
      end(span, error as Failure)
      throw error
    }
  }

  answered (ticket: number, failure?: Failure): void {
    end(this.#calls.get(ticket), failure)
    this.#calls.delete(ticket)
  }

  #startSending ({ operation, type, id, name }: Command, invocation: number): Span | undefined {
    if (operation === Operation.Publish) {
      const attributes = { 'messaging.system': 'keel', 'messaging.destination.name': name }
      return this.tracer.startSpan(`publish ${String(name)}`, { kind: SpanKind.Producer, attributes }, this.#parent(invocation))
    }
    if (operation !== Operation.Call && operation !== Operation.Tell) return undefined
    const kind = operation === Operation.Call ? SpanKind.Client : SpanKind.Producer
    return this.tracer.startSpan(`${String(type)}.${String(name)}`, { kind, attributes: attributesOf(type, id, name) }, this.#parent(invocation))
  }

  /** Without a context manager nothing is ever active, and a method's trace must still go on. */
  #parent (invocation: number): Context {
    const active = this.api.context.active()
    const own = this.#invocations.get(invocation)
    return own && !this.api.trace.getSpanContext(active) ? this.api.trace.setSpan(active, own) : active
  }

  #within (span: Span, command: Command): Command {
    const context = span.spanContext()
    if (!this.api.isSpanContextValid(context)) return command
    const traceparent = `00-${context.traceId}-${context.spanId}-${context.traceFlags.toString(16).padStart(2, '0')}`
    const given = JSON.parse(command.options ?? '{}') as object
    return { ...command, options: JSON.stringify({ traceparent, tracestate: context.traceState?.serialize(), ...given }) }
  }
}
