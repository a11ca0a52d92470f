// The types that the tests of the TypeScript SDK share.
const { setTimeout: sleep } = require('node:timers/promises')
const { Actor, Retry, Service, Terminal } = require('keel-actors')

/** What happened outside Keel, in this process. */
const seen = []

class Overdrawn extends Terminal {}
class Unlucky extends Error {}

class Echo extends Actor {
  echo (value) { return value }
  all (...values) { return values }
  name () { return this.id }
  pid () { return process.pid }
  nothing () {}
  async later (ms, value) { return sleep(ms, value) }
  text (length) { return 'x'.repeat(length) }
  boom (message) { throw new Unlucky(message) }
  throwValue (value) { throw value }
  refuse () { throw new Overdrawn('not enough money') }
  unspeakable () { return { at: new Date() } }
  async relay (type, method, ...args) { return this.call(type, this.id)[method](...args) }
  hop (type, method, ...args) { return this.tailCall(type, this.id)[method](...args) }
  countDown (n) { return n ? this.tailCall(Echo, this.id, { releaseLock: n % 2 === 0 }).countDown(n - 1) : 'done' }
  forgetful () { this.tailCall(Echo, this.id).echo(1) }
  info () { return [this.invocation.requestId, this.invocation.attempt, this.invocation.token] }
  _helper () { return 'private' }
  get getter () { return 'private' }

  async twoFailures () {
    const slow = this.call(Echo, `${this.id}-slow`).later(50)
    const failing = this.call(Echo, `${this.id}-failing`).boom('second')
    const failingStep = this.step('failing', () => { throw new Error('third') })
    await slow
    await failing
    await failingStep
  }
}

class Store extends Actor {
  items = this.state.map('items')

  put (key, value) { this.state.set(key, value) }
  read (key) { return this.state.get(key) }
  has (key) { return this.state.has(key) }
  async append (value) { this.state.set('list', [...await this.state.get('list') ?? [], value]) }

  async tour () {
    this.items.update({ a1: 1, a2: 2, b1: 3, gone: 4 })
    this.items.delete('gone')
    const found = []
    for await (const entry of this.items.scan('a')) found.push(entry)
    return [found, await this.items.count(), await this.state.count()]
  }

  failAfterEffects () {
    this.state.set('k', 1)
    this.tell(Store, `${this.id}-told`).put('k', 1)
    throw new Error('undone')
  }

  async reenter (method, ...args) {
    this.state.set('k', 'staged')
    const result = await this.call(Echo, this.id).relay('Store', method, ...args)
    this.state.set('after', true)
    return result
  }

  leaveTimer () {
    setTimeout(() => {
      try { this.state.set('late', 1) } catch (error) { seen.push(`${this.id} ${error.message}`) }
    }, 0)
  }

  async awaitTimer () {
    while (!seen.some(line => line.startsWith(`${this.id} `))) await sleep(1)
  }

  plan (delayMs, periodMs) { this.actor(Store, this.id).remind('plan', { delayMs, periodMs }).append('fired') }
}

class Classic extends Actor {
  static options = { classic: true }

  failAfterWrite () {
    this.state.set('k', 1)
    throw new Error('kept')
  }

  publishTo (topic) { this.publish(topic, 1) }

  async flushTo (topic) {
    this.publish(topic, 1)
    return this.flush().then(() => 'flushed', error => error.code)
  }

  tryStep () { return this.step('s', () => 1) }
}

class Counter extends Actor {
  static options = { pipelined: true }

  async next () {
    const value = (await this.state.get('n') ?? 0) + 1
    this.state.set('n', value)
    return value
  }

  async nextWithStep () { return [await this.next(), await this.step('key', key => key)] }
}

class Life extends Actor {
  born = this.id

  activate () {
    seen.push(`activate ${this.born}`)
    if (this.id.startsWith('bad')) throw new Error('cannot start')
  }

  deactivate () { seen.push(`deactivate ${this.id}`) }
  touch () { seen.push(`touch ${this.id}`) }
}

class Flaky extends Actor {
  static options = { name: 'Unsteady', retries: 3, retryDelayMs: 1 }

  async succeedAt (attempt) {
    const drawn = await this.step('draw', Math.random)
    const counted = await this.call(Counter, this.id).next()
    seen.push(`${this.id} ${drawn} ${counted}`)
    if (this.invocation.attempt < attempt) throw new Retry('not yet')
    return this.invocation.attempt
  }
}

class Account extends Actor {
  async withdraw (amount) {
    const balance = (await this.state.get('balance') ?? 100) - amount
    if (balance < 0) throw new Overdrawn('not enough money')
    await this.call(Counter, this.id).next()
    await this.step('pay', key => { seen.push(`pay ${key}`) })
    this.state.set('balance', balance)
    this.tell(Store, 'audit').append(amount)
    this.publish('ledger', { amount }, { key: this.id })
    return balance
  }
}

class Mailer extends Service {
  send (mail) { return { sent: mail } }
}

const actors = [Echo, Store, Classic, Counter, Life, Flaky, Account]

async function collect (iterable) {
  const all = []
  for await (const each of iterable) all.push(each)
  return all
}

async function until (condition) {
  while (!await condition()) await sleep(5)
}

module.exports = { actors, ...Object.fromEntries(actors.map(type => [type.name, type])), Mailer, seen, collect, until }
