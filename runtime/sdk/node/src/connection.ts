// One member of the cluster: sends commands, and matches answers with their promises.
import { errorOfAddon, errorOfFailure, KeelError } from './errors'
import { addon, EventKind, type Listener, type NativeConnection, Operation, type Text } from './native'
import { Tracing } from './tracing'
import { decode } from './values'

export interface Command {
  operation: Operation
  type?: Text
  id?: Text
  name?: Text
  key?: Text
  value?: Text
  options?: Text
  /** Makes the result from the answer. A promise chained to do that could fail unhandled. */
  read?: (answer: Text) => unknown
}

/** Who sends a command: the process, or a running method. `Done` is what an effect returns. */
export interface Sender<Done> {
  /** `make` may throw, which rejects the promise. */
  ask: <T>(make: () => Command) => Promise<T>
  effect: (make: () => Command) => Done
}

class Deferred<T> {
  resolve!: (value: T) => void
  reject!: (error: unknown) => void
  inMethod = false
  read: (answer: Text) => unknown = decode
  readonly promise = new Promise<T>((resolve, reject) => {
    this.resolve = resolve
    this.reject = reject
  })
}

/** Failures that are no mistake of the method's, and that all its later commands get. */
const INTERRUPTIONS = ['ECANCELED', 'ECONNABORTED', 'ESHUTDOWN', 'ESTALE']

const connections = new Set<Connection>()

// Leaving is quicker and quieter than being evicted, and no native thread should outlive the exit.
process.on('beforeExit', () => {
  for (const connection of connections) connection.close().catch(ignore)
})
process.on('exit', () => {
  for (const connection of connections) connection.native.close()
})

export function ignore (): void {
  // The failure is reported elsewhere.
}

export class Connection implements Sender<Promise<void>> {
  readonly native: NativeConnection
  readonly tracing = Tracing.open()
  /** Unlike a handler on `closed`, this leaves a failure unhandled. */
  onEnd: (() => void) | undefined
  readonly #joined = new Deferred<number>()
  readonly #closed = new Deferred<undefined>()
  readonly #waiting = new Map<number, Deferred<unknown>>()
  #lastTicket = 0
  #isJoined = false
  #isClosing = false
  /** Reasons to keep the process alive. Joining is the first, and lasts for a host. */
  #holds = 1

  constructor (options: string, kind: 'client' | 'host' | 'kit', host?: Listener) {
    const listener: Listener = (event, number, value, instance, type, method, id, keywords) => {
      if (event <= EventKind.Failure) this.#answer(event, number, value)
      else if (event === EventKind.Joined) this.#join(number, kind === 'host')
      else host?.(event, number, value, instance, type, method, id, keywords)
      if (event === EventKind.Ended) this.#end(value)
    }
    try {
      this.native = addon.open(options, kind === 'kit', listener)
    } catch (thrown) {
      throw errorOfAddon(thrown)
    }
    connections.add(this)
    // A host that ends by itself must not go unnoticed. A client's calls say what has happened.
    if (kind !== 'host') this.closed.catch(ignore)
  }

  get joined (): Promise<number> { return this.#joined.promise }
  get closed (): Promise<void> { return this.#closed.promise }

  /** Returns false if the answer comes later. */
  submit (command: Command, ticket: number, invocation: number): Text | false {
    return this.tracing
      ? this.tracing.submit(command, ticket, invocation, traced => this.#submit(traced, ticket, invocation))
      : this.#submit(command, ticket, invocation)
  }

  #submit (command: Command, ticket: number, invocation: number): Text | false {
    const { operation, type, id, name, key, value, options } = command
    try {
      return this.native.submit(operation, ticket, invocation, type, id, name, key, value, options)
    } catch (thrown) {
      throw errorOfAddon(thrown)
    }
  }

  /** For the operations that never wait. */
  now (command: Command, invocation = 0): unknown {
    const answer = this.submit(command, 0, invocation)
    return answer === false ? undefined : decode(answer)
  }

  /** A refusal is not unhandled while the method is `running`, since it may yet await it. */
  ask<T> (make: () => Command, invocation = 0, running = false): Promise<T> {
    const deferred = new Deferred<unknown>()
    deferred.inMethod = invocation !== 0
    try {
      const command = make()
      if (command.read) deferred.read = command.read
      const ticket = ++this.#lastTicket
      const answer = this.submit(command, ticket, invocation)
      if (answer === false) {
        this.#waiting.set(ticket, deferred)
        this.#hold(+1)
      } else {
        deferred.resolve(deferred.read(answer))
      }
    } catch (error) {
      const interrupted = deferred.inMethod && error instanceof KeelError && INTERRUPTIONS.includes(error.code)
      if (running || interrupted) deferred.promise.catch(ignore)
      deferred.reject(error)
    }
    return deferred.promise as Promise<T>
  }

  async effect (make: () => Command): Promise<void> {
    await this.ask(make)
  }

  close (): Promise<void> {
    if (!this.#isClosing) {
      this.#isClosing = true
      this.#hold(+1)
      this.submit({ operation: Operation.Drain }, 0, 0)
    }
    return this.closed
  }

  #hold (change: number): void {
    this.#holds += change
    if (this.#holds === (change > 0 ? 1 : 0)) this.native.keepAlive(change > 0)
  }

  #answer (event: EventKind, ticket: number, value: Text): void {
    const deferred = this.#waiting.get(ticket)
    if (!deferred) return
    this.#waiting.delete(ticket)
    this.#hold(-1)
    if (event === EventKind.Answer) {
      this.tracing?.answered(ticket)
      deferred.resolve(deferred.read(value))
      return
    }
    // A method may start several calls and await them in turn. One that fails before its turn
    // would count as unhandled, and end the whole host.
    if (deferred.inMethod) deferred.promise.catch(ignore)
    const error = errorOfFailure(value as string)
    this.tracing?.answered(ticket, error)
    deferred.reject(error)
  }

  #join (member: number, hosts: boolean): void {
    this.#isJoined = true
    if (!hosts) this.#hold(-1)
    this.#joined.resolve(member)
  }

  #end (failure: Text): void {
    this.#isClosing = true
    this.native.close()
    connections.delete(this)
    this.onEnd?.()
    const error = failure === undefined ? undefined : errorOfFailure(failure)
    if (!this.#isJoined) this.#joined.reject(error)
    if (error && this.#isJoined) this.#closed.reject(error)
    else this.#closed.resolve(undefined)
  }
}
