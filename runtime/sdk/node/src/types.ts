// The types that check a call against the class that it names.
import type { Actor, Service, TailCall } from './actor'

/** The static `options` of an actor or service class. */
export interface TypeOptions {
  /** Its name in the cluster. Default: the class's. It is not inherited. */
  name?: string
  /** The methods that are not atomic, or true for all of them. */
  classic?: boolean | readonly string[]
  /** Promises that its methods have no effects outside Keel but through `step`. */
  pipelined?: boolean
  /** How often a failed tell, event or reminder is retried. Default 10; may be `Infinity`. */
  retries?: number
  /** The first delay. Each is twice the one before. Default 100. */
  retryDelayMs?: number
  /** Default 30,000. */
  retryDelayMaxMs?: number
}

export interface HostedClass<T> {
  new (): T
  readonly name: string
  readonly options?: TypeOptions | undefined
}

declare const shape: unique symbol

/** A service whose class is not at hand. */
export interface NamedService<T = Untyped> {
  readonly serviceName: string
  readonly [shape]?: T
}

/** What is known of a type that is named by a string. */
export type Untyped = Record<string, (...args: unknown[]) => unknown>

export type ActorType<T> = HostedClass<T & Actor> | string
export type ServiceType<T> = HostedClass<T & Service> | NamedService<T>

type AnyFunction = (...args: never) => unknown
type Hidden = keyof Actor | 'activate' | 'deactivate' | `_${string}` | symbol | number

/** The methods of `T` that can be called. */
export type MethodName<T> = keyof Methods<T> & string
type Methods<T> = { [K in keyof T as K extends Hidden ? never : T[K] extends AnyFunction ? K : never]: T[K] }

type ArgumentsOf<F> = F extends (...args: infer A) => unknown ? A : never
type Final<R> = R extends TailCall<infer Next> ? Next : R
type ResultOf<F> = F extends (...args: never) => infer R ? Final<Awaited<R>> : never

/** Each method calls the real one, and resolves to its result. */
export type Calls<T> = {
  readonly [K in keyof Methods<T>]: (...args: ArgumentsOf<Methods<T>[K]>) => Promise<ResultOf<Methods<T>[K]>>
}

/** Each method only requests the real one. */
export type Requests<T, Done> = {
  readonly [K in keyof Methods<T>]: (...args: ArgumentsOf<Methods<T>[K]>) => Done
}

/** Each method makes a tail call, for the running method to return. */
export type TailCalls<T> = {
  readonly [K in keyof Methods<T>]: (...args: ArgumentsOf<Methods<T>[K]>) => TailCall<ResultOf<Methods<T>[K]>>
}

export interface TellOptions {
  /** A repeat of this key within 24 hours runs nothing, and gets the first result. */
  idempotencyKey?: string | undefined
}

export interface CallOptions extends TellOptions {
  /** A call that has not started by then is withdrawn, and fails with `ETIMEDOUT`. */
  timeoutMs?: number | undefined
}

export interface TailCallOptions {
  /** For a tail call to the same actor: lets its waiting requests run first. */
  releaseLock?: boolean | undefined
}

export interface PublishOptions {
  /** Events with the same key go to the same partition, and so keep their order. */
  key?: string | undefined
  /** A repeat of this key within 24 hours publishes nothing. Not for atomic methods. */
  idempotencyKey?: string | undefined
}
