import { AsyncLocalStorage } from 'node:async_hooks'
import type { Command, Connection, Sender } from './connection'
import { KeelError } from './errors'
import { Operation } from './native'
import type { Arrival } from './tracing'

interface Description extends Arrival { token: number }

/** One run of a method, of `activate` or of `deactivate`. */
export class Run {
  /** The object that it runs on. */
  self: object | undefined
  madeTailCall = false
  ended = false
  #controller: AbortController | undefined
  #description: Description | undefined

  constructor (readonly connection: Connection, readonly number: number) {}

  get requestId (): string { return this.describe().request }
  get attempt (): number { return this.describe().attempt }
  get token (): number { return this.describe().token }
  get signal (): AbortSignal { return (this.#controller ??= new AbortController()).signal }

  preempt (): void {
    (this.#controller ??= new AbortController()).abort(new KeelError('ECANCELED', 'the method is preempted, and should return'))
  }

  describe (): Description {
    return (this.#description ??= this.connection.now({ operation: Operation.Describe }, this.number) as Description)
  }
}

// An object cannot hold its run: a re-entering call is a second one at the same time, and a timer
// that a finished method left behind must not join the next method's transaction.
export const currentRun = new AsyncLocalStorage<Run>()

export function runOn (self: object): Run {
  const run = currentRun.getStore()
  if (run?.self === self) return run
  throw new KeelError('EINVAL', `${self.constructor.name} can use Keel only while one of its methods runs; ` +
    'move a constructor\'s work to activate(), and test an actor with testKit()')
}

/** Sends for whichever of an object's methods is running, so a field may hold a map of its state. */
export class MethodSender implements Sender<void> {
  constructor (private readonly self: object) {}

  ask<T> (make: () => Command): Promise<T> {
    const run = runOn(this.self)
    return run.connection.ask(make, run.number, !run.ended)
  }

  effect (make: () => Command): void {
    const run = runOn(this.self)
    run.connection.submit(make(), 0, run.number)
  }
}
