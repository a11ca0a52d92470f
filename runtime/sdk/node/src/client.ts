import { Connection } from './connection'
import { Operation } from './native'
import { ActorReference } from './reference'
import { addressOf, calls, publish, tells } from './requests'
import type { ActorType, CallOptions, Calls, PublishOptions, Requests, ServiceType, TellOptions, Untyped } from './types'
import { encodeOptions, text } from './values'

export interface ConnectOptions {
  /** A namespace in the cluster. Default: `KEEL_APP`, or `default`. */
  app?: string | undefined
  /** `HOST:PORT,...`. Default: `KEEL_CLUSTER`, or `127.0.0.1:7400`. */
  cluster?: string | undefined
  /** A directory from `keel certs`. Default: `KEEL_TLS`. */
  tls?: string | undefined
  /** Default: `KEEL_TOKEN`. */
  token?: string | undefined
  /** Where state lives. Default: `KEEL_STORE`, or what the application has chosen, or the log. */
  store?: 'log' | 'redis' | 'redis-disposable' | undefined
  /** How long to look for the cluster. Default 10,000. */
  joinTimeoutMs?: number | undefined
}

export interface TopicOptions {
  /** Each keeps its events in order. Default 1. */
  partitions?: number | undefined
  /** Default: a week. May be `Infinity`. */
  retentionMs?: number | undefined
  /** Of each partition. Default: no limit. */
  retentionBytes?: number | undefined
}

/** A process's connection to the cluster. Its calls are never nested in a method. */
export class Client {
  /** @internal */
  constructor (
    /** @internal */ protected readonly connection: Connection,
    member: number
  ) {
    this.member = member
  }

  /** The number under which it joined, as `keel members` shows it. */
  readonly member: number

  /** Resolves once the process has left the cluster, and rejects if it was made to. */
  get closed (): Promise<void> {
    return this.connection.closed
  }

  /** `call(Account, 'ada').withdraw(5)` resolves to the method's result. */
  call<T = Untyped> (type: ActorType<T>, id: string, options?: CallOptions): Calls<T>
  call<T> (service: ServiceType<T>, options?: CallOptions): Calls<T>
  call (type: unknown, second?: unknown, third?: unknown): unknown {
    return calls(this.connection, type, second, third)
  }

  /** Requests a method, and resolves once the request is durable. */
  tell<T = Untyped> (type: ActorType<T>, id: string, options?: TellOptions): Requests<T, Promise<void>>
  tell<T> (service: ServiceType<T>, options?: TellOptions): Requests<T, Promise<void>>
  tell (type: unknown, second?: unknown, third?: unknown): unknown {
    return tells(this.connection, type, second, third)
  }

  /** An actor's state, reminders and subscriptions. */
  actor<T = Untyped> (type: ActorType<T>, id: string): ActorReference<T, Promise<void>> {
    return new ActorReference(this.connection, addressOf(type, id))
  }

  /** Resolves once the event is durable. */
  publish (topic: string, event: unknown, options?: PublishOptions): Promise<void> {
    return publish(this.connection, topic, event, options)
  }

  /** Resolves to false, and changes nothing, if there is such a topic. */
  async createTopic (topic: string, options?: TopicOptions): Promise<boolean> {
    const command = { operation: Operation.CreateTopic, name: text(topic, 'a topic\'s name'), options: encodeOptions(options) }
    return await this.connection.ask<number>(() => command) > 0
  }

  /** Resolves to whether there was such a topic. */
  async deleteTopic (topic: string): Promise<boolean> {
    return await this.connection.ask<number>(() => ({ operation: Operation.DeleteTopic, name: text(topic, 'a topic\'s name') })) > 0
  }

  /** Lets running methods finish, and leaves. Unanswered calls go on, and end here with `ESHUTDOWN`. */
  close (): Promise<void> {
    return this.connection.close()
  }
}

/** @internal */
export function checkOptions (options: unknown, example: string): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) throw new TypeError(`options must be an object, as in ${example}`)
}

/** Joins the cluster as a caller. While it waits for nothing, it does not keep the process alive. */
export async function connect (options: ConnectOptions = {}): Promise<Client> {
  checkOptions(options, 'connect({ app: \'bank\' })')
  const connection = new Connection(encodeOptions(options) as string, 'client')
  return new Client(connection, await connection.joined)
}
