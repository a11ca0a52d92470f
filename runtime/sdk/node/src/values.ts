// JSON.stringify() silently changes or drops what JSON cannot hold. Here that is an error.
import type { Text } from './native'

const DEPTH_MAX = 1000
const PATH_PARTS_SHOWN = 8

interface Flaw { what: string, path: (string | number)[] }

function flawIn (value: unknown, depth: number): Flaw | undefined {
  switch (typeof value) {
    case 'string':
    case 'boolean':
      return undefined
    case 'number':
      return Number.isFinite(value) ? undefined : { what: String(value), path: [] }
    case 'object':
      return value === null ? undefined : flawInObject(value, depth)
    default:
      return { what: value === undefined ? 'undefined' : `a ${typeof value}`, path: [] }
  }
}

function flawInObject (value: object, depth: number): Flaw | undefined {
  if (depth > DEPTH_MAX) return { what: `circular, or nested over ${DEPTH_MAX} deep`, path: [] }
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const flaw = flawIn(value[index], depth + 1)
      if (flaw) return within(index, flaw)
    }
    return undefined
  }
  // A Date or a Buffer has a toJSON() too, but would come back as something else.
  const tag = Object.prototype.toString.call(value)
  const kind = tag === '[object Object]' ? undefined : tag.slice('[object '.length, -1)
  const members = value as Record<string, unknown>
  if (typeof members.toJSON === 'function' && kind !== 'Date' && !ArrayBuffer.isView(value)) {
    return flawIn((value as { toJSON: () => unknown }).toJSON(), depth + 1)
  }
  if (kind !== undefined) return { what: `of type ${kind}`, path: [] }
  for (const key of Object.keys(members)) {
    const flaw = members[key] === undefined ? undefined : flawIn(members[key], depth + 1)
    if (flaw) return within(key, flaw)
  }
  return undefined
}

function within (part: string | number, flaw: Flaw): Flaw {
  flaw.path.push(part)
  return flaw
}

/** `what` names the value in an error. */
export function encode (value: unknown, what: string): string {
  const flaw = flawIn(value, 0)
  if (!flaw) return JSON.stringify(value)
  const parts = flaw.path.reverse().slice(0, PATH_PARTS_SHOWN)
  const path = parts.map(part => typeof part === 'number' ? `[${part}]` : `.${part}`).join('')
  throw new TypeError(`${what}${path} is ${flaw.what}, which JSON cannot hold`)
}

export function encodeOptional (value: unknown, what: string): Text {
  return value === undefined ? undefined : encode(value, what)
}

export function encodeArguments (args: unknown[]): string {
  while (args.length > 0 && args[args.length - 1] === undefined) args.pop()
  return encode(args, 'arguments')
}

export function decode (json: Text): unknown {
  return json === undefined ? undefined : JSON.parse(json)
}

/** Half of a surrogate pair has no UTF-8, and replacing it would give two names one spelling. */
export function text (value: unknown, what: string): string {
  if (typeof value !== 'string') throw new TypeError(`${what} must be a string, and not ${value === null ? 'null' : typeof value}`)
  if (!value.isWellFormed()) throw new TypeError(`${what} has half of a surrogate pair`)
  return value
}

export function optionalText (value: unknown, what: string): Text {
  return value === undefined ? undefined : text(value, what)
}

/** The binding spells a limit that is never reached as -1. */
export function encodeOptions (options: object | undefined): Text {
  if (options === undefined) return undefined
  const entries = Object.entries(options).map(([name, value]: [string, unknown]) => [name, value === Infinity ? -1 : value])
  return encode(Object.fromEntries(entries), 'options')
}
