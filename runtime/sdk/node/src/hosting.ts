// Finds what a class declares, and runs its methods when the binding says so.
import { inspect } from 'node:util'
import { Actor, construct, Hosted, Service, TailCall } from './actor'
import { type Command, Connection } from './connection'
import { KeelError, Retry, Terminal } from './errors'
import { currentRun, Run } from './invocation'
import { EventKind, type Listener, Operation, type Text } from './native'
import { isService, nameOf, NOT_METHODS } from './requests'
import type { HostedClass } from './types'
import { decode, encodeOptional, encodeOptions } from './values'

type Methods = Record<string, (...args: unknown[]) => unknown>

interface Declared {
  Type: HostedClass<Hosted>
  methods: string[]
  /** As the binding takes it. */
  description: unknown
  /** A service's one object. */
  shared?: Hosted
}

const LIFE_CYCLE = ['activate', 'deactivate']

function methodsOf (Type: HostedClass<Hosted>): string[] {
  const base = isService(Type) ? Service.prototype : Actor.prototype
  const names = new Set<string>()
  for (let at: unknown = (Type as unknown as typeof Hosted).prototype; at !== base; at = Object.getPrototypeOf(at)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(at))) {
      const isKeels = (name in base && !(name in Object.prototype)) || (name === 'id' && base === Actor.prototype)
      if (isKeels || NOT_METHODS.includes(name)) throw new TypeError(`${Type.name}.${name} has a name that Keel uses; rename it`)
      if (typeof value === 'function' && name !== 'constructor' && !name.startsWith('_')) names.add(name)
    }
  }
  return [...names]
}

function declare (Type: HostedClass<Hosted>): Declared {
  const prototype: unknown = typeof Type === 'function' ? (Type as unknown as typeof Hosted).prototype : undefined
  if (!(prototype instanceof Actor || prototype instanceof Service)) {
    throw new TypeError(`${inspect(Type)} is not a class that extends Actor or Service`)
  }
  const all = methodsOf(Type)
  const methods = all.filter(name => !LIFE_CYCLE.includes(name))
  const { classic, ...options } = Type.options ?? {}
  const description = decode(encodeOptions({
    ...options,
    name: nameOf(Type),
    service: isService(Type),
    methods,
    classic: typeof classic === 'boolean' ? methods.filter(() => classic) : classic,
    activate: all.includes('activate'),
    deactivate: all.includes('deactivate')
  }))
  return { Type, methods, description }
}

function failure (thrown: unknown, terminal = thrown instanceof Terminal): Command {
  const operation = Operation.Fail
  const options = JSON.stringify({ terminal, retry: thrown instanceof Retry })
  // By its members, since an error from another realm, such as a test runner's, is no `Error`.
  const { name, message, stack } = Object(thrown) as Record<string, unknown>
  if (typeof message !== 'string' || typeof name !== 'string') {
    return { operation, name: 'Error', value: typeof thrown === 'string' ? thrown : inspect(thrown), options }
  }
  const shown = name === 'Error' && thrown instanceof Error ? thrown.constructor.name : name
  return { operation, name: shown || 'Error', value: message, key: typeof stack === 'string' ? stack : undefined, options }
}

function ending (run: Run, result: unknown): Command {
  if (result instanceof TailCall) return result.command
  try {
    if (run.madeTailCall) throw new TypeError('the method made a tail call and did not return it')
    return { operation: Operation.Return, value: encodeOptional(result, 'result') }
  } catch (error) {
    return failure(error, true)
  }
}

function isThenable (value: unknown): value is PromiseLike<unknown> {
  return typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === 'function'
}

export class Hosting {
  readonly connection: Connection
  readonly #types: Declared[]
  readonly #instances = new Map<number, Hosted>()
  /** Those that have gone to wait. */
  readonly #runs = new Map<number, Run>()

  constructor (classes: readonly HostedClass<Hosted>[], options: object, kind: 'host' | 'kit') {
    this.#types = classes.map(declare)
    const types = this.#types.map(type => type.description)
    this.connection = new Connection(encodeOptions({ ...options, types }) as string, kind, this.#listen)
  }

  readonly #listen: Listener = (event, number, value, instance, type, method, id, keywords) => {
    if (event === EventKind.Drop) {
      this.#instances.delete(instance)
    } else if (event === EventKind.Preempt) {
      this.#runs.get(number)?.preempt()
    } else if (event === EventKind.Ended) {
      for (const run of this.#runs.values()) run.preempt()
    } else {
      const declared = this.#types[type] as Declared
      const name = event === EventKind.Invoke ? declared.methods[method] : LIFE_CYCLE[event - EventKind.Activate]
      const run = new Run(this.connection, number)
      const start = (): void => { currentRun.run(run, this.#start, run, declared, instance, id, name as string, value, keywords) }
      const { tracing } = this.connection
      if (tracing && event === EventKind.Invoke) tracing.invoke(number, run.describe(), nameOf(declared.Type), instance ? id : undefined, name as string, start)
      else start()
    }
  }

  readonly #start = (run: Run, declared: Declared, instance: number, id: string, name: string, args: Text, keywords: Text): void => {
    let result: unknown
    try {
      if (keywords !== undefined) throw new Terminal(`${declared.Type.name}.${name} is JavaScript, so it takes no keyword arguments`)
      const self = run.self = this.#objectFor(declared, instance, id)
      const method = (self as unknown as Methods)[name] as Methods[string]
      result = args === undefined ? method.call(self) : method.apply(self, decode(args) as unknown[])
      if (isThenable(result)) {
        this.#runs.set(run.number, run)
        Promise.resolve(result).then(
          value => { this.#end(run, ending(run, args === undefined ? tailCallOnly(value) : value)) },
          (thrown: unknown) => { this.#end(run, failure(thrown)) })
        return
      }
    } catch (thrown) {
      this.#end(run, failure(thrown))
      return
    }
    this.#end(run, ending(run, args === undefined ? tailCallOnly(result) : result))
  }

  #objectFor (declared: Declared, instance: number, id: string): Hosted {
    if (instance === 0) return (declared.shared ??= construct(declared.Type, id))
    let self = this.#instances.get(instance)
    if (!self) this.#instances.set(instance, self = construct(declared.Type, id))
    return self
  }

  #end (run: Run, command: Command): void {
    run.ended = true
    this.#runs.delete(run.number)
    try {
      this.connection.submit(command, 0, run.number)
    } catch (error) {
      // The process has left, and the cluster runs the method elsewhere.
      if (!(error instanceof KeelError && error.code === 'ESHUTDOWN')) throw error
    }
  }
}

/** Nobody reads what `activate` or `deactivate` returns, but the binding refuses a tail call. */
function tailCallOnly (result: unknown): unknown {
  return result instanceof TailCall ? result : undefined
}
