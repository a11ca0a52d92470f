import { type Command, ignore } from './connection'
import { MethodSender, runOn } from './invocation'
import { Operation } from './native'
import { ActorReference } from './reference'
import { addressOf, calls, IS_SERVICE, methods, publish, request, tells } from './requests'
import { State } from './state'
import type {
  ActorType, CallOptions, Calls, NamedService, PublishOptions, Requests, ServiceType,
  TailCallOptions, TailCalls, TellOptions, TypeOptions, Untyped
} from './types'
import { decode, encodeOptional, text } from './values'

/** What a method returns to hand its request on. `Result` is what its caller gets in the end. */
export class TailCall<Result = unknown> {
  declare protected readonly result: Result

  /** @internal */
  constructor (/** @internal */ readonly command: Command) {}
}

/** What a running method knows of itself. */
export interface Invocation {
  /** The same in every attempt and tail call. */
  readonly requestId: string
  /** From 1. */
  readonly attempt: number
  /** A fencing token for a store of your own. It never falls for an actor. */
  readonly token: number
  /** Aborts if the method is preempted, and should return. */
  readonly signal: AbortSignal
}

interface Memory { key: string, found: boolean, result?: unknown }

/** What actors and services have in common. */
export abstract class Hosted {
  static options?: TypeOptions

  readonly #sender = new MethodSender(this)

  get invocation (): Invocation {
    return runOn(this)
  }

  /** A nested call. An atomic method remembers it, so a retry gets the same result. */
  call<T = Untyped> (type: ActorType<T>, id: string, options?: CallOptions): Calls<T>
  call<T> (service: ServiceType<T>, options?: CallOptions): Calls<T>
  call (type: unknown, second?: unknown, third?: unknown): unknown {
    return calls(this.#sender, type, second, third)
  }

  /** Requests a method, and does not wait for it. */
  tell<T = Untyped> (type: ActorType<T>, id: string, options?: TellOptions): Requests<T, void>
  tell<T> (service: ServiceType<T>, options?: TellOptions): Requests<T, void>
  tell (type: unknown, second?: unknown, third?: unknown): unknown {
    return tells(this.#sender, type, second, third)
  }

  /** `return this.tailCall(Order, id).ship()` ends this method and requests the next, atomically. */
  tailCall<T = Untyped> (type: ActorType<T>, id: string, options?: TailCallOptions): TailCalls<T>
  tailCall<T> (service: ServiceType<T>): TailCalls<T>
  tailCall (type: unknown, second?: unknown, third?: unknown): unknown {
    const run = runOn(this)
    return methods((method, args) => {
      const next = new TailCall(request(Operation.TailCall, type, second, third, method, args))
      run.madeTailCall = true
      return next
    })
  }

  publish (topic: string, event: unknown, options?: PublishOptions): void {
    publish(this.#sender, topic, event, options)
  }

  /** An actor's state, reminders and subscriptions. */
  actor<T = Untyped> (type: ActorType<T>, id: string): ActorReference<T, void> {
    return new ActorReference(this.#sender, addressOf(type, id))
  }

  /**
   * Makes an effect outside Keel and remembers its result, unless an earlier attempt has. `key` is
   * equal in every attempt, so that the other side can tell a repeat. A failure is not remembered.
   */
  step<Result> (name: string, effect: (key: string) => Result | PromiseLike<Result>): Promise<Result> {
    const run = runOn(this)
    const done = this.#step(name, effect)
    // As with a call: the method may await it later, or fail before it gets to that.
    if (!run.ended) done.catch(ignore)
    return done
  }

  async #step<Result> (name: string, effect: (key: string) => Result | PromiseLike<Result>): Promise<Result> {
    if (typeof effect !== 'function') throw new TypeError('a step needs a name and a function')
    const { key, found, result } = await this.#sender.ask<Memory>(() => ({ operation: Operation.Recall, name: text(name, 'a step\'s name') }))
    if (found) return result as Result
    const value = encodeOptional(await effect(key), `the result of step ${name}`)
    await this.#sender.ask(() => ({ operation: Operation.Remember, key, value }))
    return decode(value) as Result // What a later attempt would get.
  }

  /** For a classic method: waits until its changes, tells and events so far are durable. */
  flush (): Promise<void> {
    return this.#sender.ask(() => ({ operation: Operation.Flush }))
  }
}

const OWN_ACTOR = { type: undefined, id: undefined }
let nextId: string | undefined

/** @internal */
export function construct (Type: new () => Hosted, id: string): Hosted {
  nextId = id
  try {
    return new Type()
  } finally {
    nextId = undefined
  }
}

/** The base of an actor type. Every method that it declares can be called, but for `_name`s. */
export abstract class Actor extends Hosted {
  readonly id: string = nextId ?? ''
  #state: State | undefined

  get state (): State {
    return (this.#state ??= new State(new MethodSender(this), OWN_ACTOR, undefined))
  }

  /** Runs before an instance's first method. If it throws, so does that request. */
  protected activate? (): unknown

  /** Runs when an instance has been idle, moves or is deleted. It is never atomic. */
  protected deactivate? (): unknown
}

/** The base of a service: no id, state or lock. Its methods take one argument, and run side by side. */
export abstract class Service extends Hosted {
  /** @internal */
  static readonly [IS_SERVICE] = true

  declare protected readonly isService: true
}

/** Names a service whose class is not at hand, such as a KAR service. `T` may describe it. */
export function service<T = Untyped> (name: string): NamedService<T> {
  return { serviceName: name }
}
