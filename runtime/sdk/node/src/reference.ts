import type { Command, Sender } from './connection'
import { Operation } from './native'
import { type Address, methods, rows } from './requests'
import { State } from './state'
import type { MethodName, Requests } from './types'
import { encodeArguments, encodeOptions, optionalText, text } from './values'

export interface ReminderOptions {
  /** A date, or milliseconds since 1970. Default: now. */
  at?: Date | number | undefined
  /** Added to `at`. */
  delayMs?: number | undefined
  /** Default: it fires once. */
  periodMs?: number | undefined
}

export interface Reminder {
  name: string
  method: string
  args: unknown[]
  /** Since 1970. */
  dueMs: number
  /** 0 if it fires once. */
  periodMs: number
}

export interface SubscriptionOptions {
  /** Replaces the actor's subscription of the same name. Default: the topic's. */
  name?: string | undefined
  /** Subscriptions of one group share the partitions out. By default each gets every event. */
  group?: string | undefined
  /** Begins with the oldest event, and not with the next. */
  fromStart?: boolean | undefined
}

export interface Subscription {
  name: string
  topic: string
  method: string
  group: string
  fromStart: boolean
}

/** What an actor has beside its methods. Using it neither activates the actor nor takes its lock. */
export class ActorReference<T, Done> {
  readonly state: State<Done>

  /** @internal */
  constructor (
    /** @internal */ private readonly sender: Sender<Done>,
    /** @internal */ private readonly address: Address
  ) {
    this.state = new State(sender, address, undefined)
  }

  /** `remind('expiry', { delayMs }).expire()` has the cluster tell that method later. */
  remind (name: string, when: ReminderOptions = {}): Requests<T, Done> {
    return methods((method, args) => this.sender.effect(() => {
      const { at, ...rest } = when
      const options = encodeOptions({ ...rest, dueMs: at instanceof Date ? at.getTime() : at })
      const key = text(name, 'a reminder\'s name')
      return this.command({ operation: Operation.Remind, key, name: method, value: encodeArguments(args), options })
    }))
  }

  cancelReminder (name: string): Done {
    return this.sender.effect(() => this.command({ operation: Operation.Unremind, key: text(name, 'a reminder\'s name') }))
  }

  cancelAllReminders (): Done {
    return this.sender.effect(() => this.command({ operation: Operation.Unremind }))
  }

  /** Those that are committed. */
  reminders (): AsyncIterableIterator<Reminder> {
    return rows(this.sender, () => this.command({ operation: Operation.Reminders }))
  }

  /** Each event becomes one tell of `method`. It takes effect by itself, even in an atomic method. */
  subscribe (topic: string, method: MethodName<T>, options: SubscriptionOptions = {}): Promise<void> {
    return this.sender.ask(() => {
      const { name, ...rest } = options
      return this.command({
        operation: Operation.Subscribe,
        name: text(method, 'a method\'s name'),
        key: optionalText(name, 'a subscription\'s name'),
        value: text(topic, 'a topic\'s name'),
        options: encodeOptions(rest)
      })
    })
  }

  /** Resolves to whether there was such a subscription. */
  unsubscribe (name: string): Promise<boolean> {
    return this.sender.ask(() => this.command({
      operation: Operation.Unsubscribe, key: text(name, 'a subscription\'s name'), read: removed => Number(removed) > 0
    }))
  }

  unsubscribeAll (): Promise<void> {
    return this.sender.ask(() => this.command({ operation: Operation.Unsubscribe, read: () => undefined }))
  }

  subscriptions (): AsyncIterableIterator<Subscription> {
    return rows(this.sender, () => this.command({ operation: Operation.Subscriptions }))
  }

  /** Queues like a tell. In its turn the actor is deactivated and its state erased. */
  delete (): Done {
    return this.sender.effect(() => this.command({ operation: Operation.Delete }))
  }

  /** @internal */
  private command (command: Command): Command {
    return { ...command, ...this.address }
  }
}
