import { checkOptions, Client } from './client'
import { Operation } from './native'
import { type HostOptions, startHosting } from './serve'
import { encode, text } from './values'

export interface TestKitOptions extends HostOptions {
  app?: string | undefined
  /** The first value of the kit's `crash`. */
  crash?: boolean | undefined
}

/** An entry of the failed list. */
export interface FailedRequest {
  type: string
  id: string
  method: string
  attempts: number
  error: string
}

export interface TopicEvent<T = unknown> {
  key: string | null
  value: T
}

interface Status { nowMs: number, crashes: number }

/** A client, a host and a real node in this process, with files in memory and a clock that stands still. */
export class TestKit extends Client {
  #crash = false

  /** The cluster's time, in milliseconds since 1970. */
  get now (): number {
    return this.#status().nowMs
  }

  /** While it is on, a method crashes after its first effect, then after its second, and so on. */
  get crash (): boolean {
    return this.#crash
  }

  set crash (on: boolean) {
    this.connection.now({ operation: Operation.Crash, value: encode(on, 'crash') })
    this.#crash = on
  }

  /** How many crashes there have been. */
  get crashes (): number {
    return this.#status().crashes
  }

  /** Moves the clock, and runs each reminder, retry and timeout on the way. */
  async advance (milliseconds: number): Promise<void> {
    await this.connection.ask(() => ({ operation: Operation.Advance, value: encode(milliseconds, 'milliseconds') }))
  }

  /** Waits for all that can run without moving the clock. */
  settle (): Promise<void> {
    return this.advance(0)
  }

  failed (): FailedRequest[] {
    return this.connection.now({ operation: Operation.Failed }) as FailedRequest[]
  }

  /** A topic's events, a partition at a time. */
  events<T = unknown> (topic: string): TopicEvent<T>[] {
    const pairs = this.connection.now({ operation: Operation.Events, name: text(topic, 'a topic\'s name') }) as [string | null, T][]
    return pairs.map(([key, value]) => ({ key, value }))
  }

  #status (): Status {
    return this.connection.now({ operation: Operation.Status }) as Status
  }
}

/** Starts a test kit, which needs no server. Close it when the test ends. */
export async function testKit (options: TestKitOptions = {}): Promise<TestKit> {
  checkOptions(options, 'testKit({ actors: [Account] })')
  const { crash = false, ...rest } = options
  const { connection } = startHosting(rest, 'kit')
  const kit = new TestKit(connection, await connection.joined)
  kit.crash = crash
  return kit
}
