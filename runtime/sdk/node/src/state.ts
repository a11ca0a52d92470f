import type { Command, Sender } from './connection'
import { Operation, type Text } from './native'
import { type Address, rows } from './requests'
import { encode, text } from './values'

/**
 * Durable entries, from strings to JSON values. A change returns `Done`: nothing in a method, which
 * ends only once its changes are durable, and a promise elsewhere. `V` is the type of the values.
 */
export class StateMap<V = unknown, Done = void> {
  /** @internal */
  constructor (
    /** @internal */ protected readonly sender: Sender<Done>,
    /** @internal */ protected readonly address: Address,
    /** @internal */ private readonly name: Text
  ) {}

  /** Undefined if there is no such entry. */
  get<T extends V = V> (key: string): Promise<T | undefined> {
    return this.sender.ask(() => this.command(Operation.Get, text(key, 'a key')))
  }

  has (key: string): Promise<boolean> {
    return this.sender.ask(() => ({ ...this.command(Operation.Get, text(key, 'a key')), read: answer => answer !== undefined }))
  }

  set (key: string, value: V): Done {
    return this.sender.effect(() => this.command(Operation.Set, text(key, 'a key'), encode(value, 'value')))
  }

  delete (key: string): Done {
    return this.sender.effect(() => this.command(Operation.Set, text(key, 'a key')))
  }

  /** Sets several entries, all or none. Undefined removes one. */
  update (entries: Readonly<Record<string, V | undefined>>): Done {
    return this.sender.effect(() => {
      const changes = Object.entries(entries instanceof Map ? Object.fromEntries(entries) as object : entries).map(([key, value]) => {
        const name = JSON.stringify(text(key, 'a key'))
        return value === undefined ? `[${name}]` : `[${name},${encode(value, key)}]`
      })
      return this.command(Operation.Update, undefined, `[${changes.join()}]`)
    })
  }

  /** Removes every entry. */
  clear (): Done {
    return this.sender.effect(() => this.command(Operation.Clear))
  }

  count (): Promise<number> {
    return this.sender.ask(() => this.command(Operation.Count))
  }

  /** The entries whose keys start with `prefix`, in the order of their UTF-8, a page at a time. */
  scan<T extends V = V> (prefix = ''): AsyncIterableIterator<[key: string, value: T]> {
    return rows(this.sender, () => this.command(Operation.Scan, text(prefix, 'a prefix')))
  }

  /** @internal */
  protected command (operation: Operation, key?: string, value?: string, options?: string): Command {
    return { operation, type: this.address.type, id: this.address.id, name: this.name, key, value, options }
  }
}

/** An actor's plain entries, and the way to its named maps. */
export class State<Done = void> extends StateMap<unknown, Done> {
  map<V = unknown> (name: string): StateMap<V, Done> {
    return new StateMap(this.sender, this.address, text(name, 'a map\'s name'))
  }

  /** Removes the plain entries and every map. */
  clearAll (): Done {
    return this.sender.effect(() => this.command(Operation.Clear, undefined, undefined, '{"all":true}'))
  }
}
