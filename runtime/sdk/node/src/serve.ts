import type { Actor, Service } from './actor'
import { checkOptions, Client, type ConnectOptions } from './client'
import { Hosting } from './hosting'
import type { HostedClass } from './types'

export interface HostOptions {
  actors?: readonly HostedClass<Actor>[] | undefined
  services?: readonly HostedClass<Service>[] | undefined
  /** Deactivates an instance that is idle for this long. Default 10,000; may be `Infinity`. */
  idleMs?: number | undefined
  /** What becomes of the calls that a method had made when its process died. Default: `await`. */
  orphans?: 'await' | 'cancel' | 'preempt' | undefined
  /** For the state of actors with atomic methods. Default 64 MiB. */
  cacheBytes?: number | undefined
  /** How many requests the process takes at once. The cluster keeps the rest. Default 16,384. */
  window?: number | undefined
}

export interface ServeOptions extends ConnectOptions, HostOptions {
  /** Whether SIGTERM and SIGINT start a drain. Default true. */
  signals?: boolean | undefined
  /** A fenced host exits with status 75. With this, `closed` rejects with `ESTALE` instead. */
  survivesFencing?: boolean | undefined
}

const SIGNALS = ['SIGTERM', 'SIGINT'] as const
const signalled = new Set<Client>()

function stopListening (): void {
  for (const signal of SIGNALS) process.off(signal, drain)
}

// Listening takes away the signal's default, which is to end the process. So this ends it in turn,
// unless the program listens too. A second signal finds the default again.
function drain (signal: NodeJS.Signals): void {
  stopListening()
  const isAlone = process.listenerCount(signal) === 0
  const closing = [...signalled].map(host => host.close())
  // A program that listens also handles a failure to leave, which must not be unhandled here.
  if (isAlone) void Promise.all(closing).then(() => setImmediate(() => process.exit()))
}

function drainOnSignals (host: Client): void {
  // First, so that it sees the program's listeners before one that runs once is removed.
  if (signalled.size === 0) for (const signal of SIGNALS) process.prependListener(signal, drain)
  signalled.add(host)
}

function forget (host: Client): void {
  if (signalled.delete(host) && signalled.size === 0) stopListening()
}

/** @internal */
export function startHosting ({ actors = [], services = [], ...options }: HostOptions, kind: 'host' | 'kit'): Hosting {
  if (!Array.isArray(actors) || !Array.isArray(services)) throw new TypeError('actors and services must be arrays of classes')
  const classes = [...actors as HostedClass<Actor>[], ...services as HostedClass<Service>[]]
  if (kind === 'host' && classes.length === 0) throw new TypeError('serve() needs actors or services; to only call them, use connect()')
  return new Hosting(classes, options, kind)
}

/** Hosts actors and services. It resolves once it has joined, and serves until it is closed. */
export async function serve (options: ServeOptions): Promise<Client> {
  checkOptions(options, 'serve({ actors: [Account] })')
  const { signals = true, ...rest } = options
  const { connection } = startHosting(rest, 'host')
  const host = new Client(connection, await connection.joined)
  if (signals) drainOnSignals(host)
  connection.onEnd = () => { forget(host) }
  return host
}
