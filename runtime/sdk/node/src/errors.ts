/** A failure of Keel's own, such as a timeout. */
export class KeelError extends Error {
  override name = 'KeelError'

  /** The name of an errno, such as `ETIMEDOUT`. */
  readonly code: string

  constructor (code: string, message: string) {
    super(message)
    this.code = code
  }
}

/** What a called method threw. It has that error's `name`, `message` and `stack`. */
export class RemoteError extends Error {
  /** Empty if the host gave none. */
  readonly remoteStack: string

  /** Whether it was a `Terminal`. It then counts as one here too. */
  readonly terminal: boolean

  constructor (name: string, message: string, remoteStack = '', terminal = false) {
    super(message)
    this.name = name || 'RemoteError'
    this.remoteStack = remoteStack
    this.terminal = terminal
    // The local stack would only show the event loop.
    const heading = `${this.name}: ${message}`
    this.stack = remoteStack.includes(message) ? remoteStack || heading : `${heading}\n${remoteStack}`
  }
}

/** Fails a method for good: it is not retried. */
export class Terminal extends Error {
  constructor (message?: string, options?: { cause?: unknown }) {
    super(message, options)
    this.name = new.target.name
  }

  static override [Symbol.hasInstance] (value: unknown): boolean {
    return Function.prototype[Symbol.hasInstance].call(this, value) ||
      (this === Terminal && value instanceof RemoteError && value.terminal)
  }
}

/** Fails an atomic method and has it retried, even if a caller is waiting. */
export class Retry extends Error {
  constructor (message?: string, options?: { cause?: unknown }) {
    super(message, options)
    this.name = new.target.name
  }
}

interface Failure { code: string, message: string, name: string, stack: string, terminal: boolean }

/** @internal */
export function errorOfFailure (json: string): Error {
  const { code, message, name, stack, terminal } = JSON.parse(json) as Failure
  return code === 'EREMOTEIO' ? new RemoteError(name, message, stack, terminal) : new KeelError(code, message)
}

/** @internal The addon throws plain errors that have a code. */
export function errorOfAddon (thrown: unknown): Error {
  const error = thrown as Error & { code?: string }
  return error.code === undefined ? error : new KeelError(error.code, error.message)
}
