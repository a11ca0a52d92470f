// Hosts the shared types, and one whose methods a test can interrupt. It prints what they do.
// Usage: node host.js [OPTIONS AS JSON]
const { once } = require('node:events')
const { existsSync } = require('node:fs')
const { Actor, serve } = require('keel-actors')
const { actors, Mailer, until } = require('./actors')

class Slow extends Actor {
  async wait (file) {
    this.state.set('runs', (await this.state.get('runs') ?? 0) + 1)
    console.log(`waiting ${await this.step('draw', Math.random)}`)
    await until(() => existsSync(file))
    return [process.pid, await this.state.get('runs')]
  }

  /** Without giving the event loop a turn. */
  block (ms) {
    console.log('blocking')
    if (this.invocation.attempt === 1) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms)
    return this.invocation.attempt
  }

  async awaitPreemption () {
    console.log(`request ${this.invocation.requestId}`)
    await once(this.invocation.signal, 'abort')
    await this.state.get('k').catch(error => console.log(`preempted ${error.code}`))
  }
}

serve({ actors: [...actors, Slow], services: [Mailer], ...JSON.parse(process.argv[2] ?? '{}') }).then(host => {
  console.log(`serving ${host.member}`)
  if (process.argv[2]?.includes('survivesFencing')) host.closed.catch(error => console.log(`ended ${error.code}`))
})
