// Turns `call(Account, 'ada').withdraw(5)` and its like into commands.
import type { Command, Sender } from './connection'
import { Operation, type Text } from './native'
import type { CallOptions, HostedClass, NamedService, PublishOptions } from './types'
import { encode, encodeArguments, encodeOptions, optionalText, text } from './values'

/** A service has no id. A running method's own actor has neither. */
export interface Address { type: Text, id: Text }

export const IS_SERVICE = Symbol('keel.isService')

export function nameOf (type: HostedClass<unknown>): string {
  return (Object.hasOwn(type, 'options') ? type.options?.name : undefined) ?? type.name
}

export function isService (type: unknown): boolean {
  return typeof type === 'function' ? IS_SERVICE in type : typeof type === 'object' && type !== null
}

export function addressOf (type: unknown, id: unknown): Address {
  const service = isService(type)
  let name = type
  if (typeof type === 'function') name = nameOf(type as HostedClass<unknown>)
  else if (service) name = (type as NamedService).serviceName
  return { type: text(name, 'the name of a type'), id: service ? undefined : text(id, 'an actor\'s id') }
}

type Invoke = (method: string, args: unknown[]) => unknown

// `await` and JSON.stringify() look these two up on any object.
export const NOT_METHODS = ['then', 'toJSON']

const anyMethod: ProxyHandler<{ invoke: Invoke }> = {
  get: ({ invoke }, method) => typeof method === 'symbol' || method === 'then' || method === 'toJSON'
    ? undefined
    : (...args: unknown[]) => invoke(method, args)
}

/** An object that has every method. */
export function methods (invoke: Invoke): never {
  return new Proxy({ invoke }, anyMethod) as never
}

/** A service's options come where an actor's id does. */
export function request (operation: Operation, target: unknown, second: unknown, third: unknown, method: string, args: unknown[]): Command {
  const { type, id } = addressOf(target, second)
  const given = (id === undefined ? second : third) as CallOptions | undefined
  let key, options
  if (given !== undefined) {
    if (typeof given !== 'object') throw new TypeError(`options must be an object${id === undefined ? ', and a service has no id' : ''}`)
    const { idempotencyKey, ...rest } = given
    key = optionalText(idempotencyKey, 'an idempotency key')
    options = encodeOptions(operation === Operation.TailCall ? given : rest)
  }
  return { operation, type, id, name: text(method, 'a method\'s name'), key, value: encodeArguments(args), options }
}

export function calls (sender: Sender<unknown>, target: unknown, second: unknown, third: unknown): never {
  return methods((method, args) => sender.ask(() => request(Operation.Call, target, second, third, method, args)))
}

export function tells (sender: Sender<unknown>, target: unknown, second: unknown, third: unknown): never {
  return methods((method, args) => sender.effect(() => request(Operation.Tell, target, second, third, method, args)))
}

export function publish<Done> (sender: Sender<Done>, topic: string, event: unknown, options: PublishOptions = {}): Done {
  return sender.effect(() => {
    const { key, ...rest } = options
    return {
      operation: Operation.Publish,
      name: text(topic, 'a topic\'s name'),
      key: optionalText(key, 'an event\'s key'),
      value: encode(event, 'event'),
      options: encodeOptions(rest)
    }
  })
}

interface Page<Row> { rows: Row[], next: string | null }

/** The rows of every page. */
export async function * rows<Row> (sender: Sender<unknown>, make: () => Command): AsyncGenerator<Row, void> {
  let options: Text
  do {
    const page: Page<Row> = await sender.ask(() => ({ ...make(), options }))
    yield * page.rows
    options = page.next === null ? undefined : JSON.stringify({ from: page.next })
  } while (options !== undefined)
}
