// Calls every function of the JavaScript SDK, and hosts what it calls. Exits with 0 if all is well.
const assert = require('assert/strict')
const express = require('express')
const { setTimeout: sleep } = require('timers/promises')
const kar = require('kar-sdk')

const { actor, events, sys } = kar
const { equal, deepEqual, rejects } = assert
const notes = []

async function noted (note) {
  while (!notes.includes(note)) await sleep(5)
}

class Tour {
  activate () { notes.push(`activate ${this.kar.id}`) }
  deactivate () { notes.push(`deactivate ${this.kar.id}`) }
  echo (...values) { return values }
  note (text) { notes.push(text) }
  fail () { throw new Error('as asked') }
  async bounce (other) { return actor.call(this, other, 'back', this) }
  async back (first) { return actor.call(this, first, 'echo', 'reentered') }
  async down (depth) { return depth && 1 + await actor.call(this, this, 'down', depth - 1) }
  async tellSelf () { await actor.tell(this, this, 'note', 'told self') }
  async promise (other) { return (await actor.asyncCall(this, other, 'echo', 'promised'))() }
  count (left) { return left ? actor.tailCall(this, 'count', left - 1) : 'done' }
  yield () { return actor.tailCallReleaasingLock(this, 'echo', 'yielded') }
  toNumber () { return actor.tailCall(actor.proxy('Tour', 7), 'echo', 'numbered') }
  toService () { return kar.tailCall('tour', 'echo', { from: 'actor' }) }

  // The SDK then holds the session of whichever sibling ended last.
  async siblings () {
    await Promise.all([1, 2, 3].map(n => actor.call(this, this, 'nap', 10 * n)))
    return actor.call(this, this, 'echo', 'after siblings')
  }

  async nap (ms) { await sleep(ms) }
}

const one = actor.proxy('Tour', 'one')
const two = actor.proxy('Tour', 'two words')

async function services () {
  deepEqual(await kar.call('tour', 'echo', { a: 1 }), { a: 1 })
  deepEqual(await (await kar.asyncCall('tour', 'echo', [2]))(), [2])
  equal(await kar.tell('tour', 'note', ['told service']), 'OK')
  await noted('told service')
  equal((await kar.invoke('tour', 'absent', { method: 'GET' })).status, 404)
}

async function calls () {
  deepEqual(await actor.call(one, 'echo', 1, 'é', null), [1, 'é', null])
  deepEqual(await actor.rootCall(two, 'echo', 'x'.repeat(90000)), ['x'.repeat(90000)])
  deepEqual(await (await actor.asyncCall(one, 'echo', 3))(), [3])
  equal(await actor.call(one, 'note', 'void'), undefined)
  equal(await actor.tell(one, 'note', 'told'), 'OK')
  await noted('told')
  await rejects(actor.call(one, 'fail'))
  await rejects(actor.call(one, 'absent'), /no absent in actor/)

  deepEqual(await actor.call(one, 'bounce', two), ['reentered'])
  deepEqual(await actor.call(one, 'siblings'), ['after siblings'])
  deepEqual(await actor.call(one, 'promise', two), ['promised'])
  equal(await actor.call(one, 'down', 120), 120)
  await actor.call(one, 'tellSelf')
  await noted('told self')

  equal(await actor.call(one, 'count', 50), 'done')
  deepEqual(await actor.call(one, 'yield'), ['yielded'])
  deepEqual(await actor.call(one, 'toNumber'), ['numbered'])
  deepEqual(await actor.call(one, 'toService'), { from: 'actor' })
}

async function state () {
  const { state } = actor
  const { submap } = state
  equal(await state.get(one, 'a'), undefined)
  await state.set(one, 'a', { b: 1 })
  await state.set(one, 'é', 2)
  deepEqual(await state.get(one, 'a'), { b: 1 })
  equal(state.contains(one, 'a'), false) // The SDK does not wait for the answer.
  equal(await state.setMultiple(one, { a: 1, b_c: 2, d: 3 }), 2)
  deepEqual(await state.getAll(one), { a: 1, b_c: 2, d: 3, é: 2 })
  equal(await state.remove(one, 'd'), 1)
  equal(await state.removeSome(one, ['b_c', 'd']), 1)
  deepEqual(await state.update(one, { removals: ['a'], updates: { e: 1 } }), { removed: 1, added: 1 })

  await submap.set(one, 'm', 'k1', 1)
  equal(await submap.setMultiple(one, 'm', { k2: 2, k3: 3, k4: 4 }), 3)
  equal(await submap.get(one, 'm', 'k2'), 2)
  deepEqual([await submap.contains(one, 'm', 'k1'), await submap.contains(one, 'm', 'k')], [true, false])
  equal(await submap.remove(one, 'm', 'k4'), 1)
  equal(await submap.removeSome(one, 'm', ['k3']), 1)
  deepEqual(await submap.getAll(one, 'm'), { k1: 1, k2: 2 })
  deepEqual(await submap.keys(one, 'm'), ['k1', 'k2'])
  equal(await submap.size(one, 'm'), 2)
  equal(await submap.removeAll(one, 'm'), 2)
  equal(await state.removeAll(one), 1)

  await state.set(two, 'a', 1)
  await actor.remove(two)
  await noted('deactivate two words')
  await actor.call(two, 'echo')
  deepEqual(await state.getAll(two), {})
}

async function reminders () {
  const { reminders } = actor
  const targetTime = new Date(Date.now() + 3600e3)
  await reminders.schedule(one, 'note', { id: 'later', targetTime, period: '1m' }, 'never')
  const later = await reminders.get(one, 'later')
  deepEqual([new Date(later.targetTime), later.period], [targetTime, 60e9])
  await reminders.schedule(one, 'note', { id: 'soon', targetTime: new Date() }, 'reminded')
  await noted('reminded')
  equal((await reminders.get(one)).length, 1)
  equal(await reminders.get(one, 'soon'), null)
  deepEqual([await reminders.cancel(one, 'soon'), await reminders.cancel(one)], [0, 1])
}

async function topics () {
  await events.createTopic('plain')
  await events.createTopic('wide', { numPartitions: 2, replicationFactor: 1 })
  await events.subscribe(one, 'note', 'plain')
  await events.subscribe(one, 'note', 'wide', { id: 'text', contentType: 'text/plain' })
  await events.publish('plain', 'an event')
  await events.publish('wide', 5)
  await noted('an event')
  await noted('5')
  equal((await events.getSubscription(one, 'text')).topic, 'wide')
  equal((await events.getSubscription(one)).length, 2)
  deepEqual([await events.cancelSubscription(one, 'text'), await events.cancelSubscription(one)], [1, 1])
  equal(await events.deleteTopic('plain'), 'OK')
  await rejects(events.publish('plain', 1))
}

async function main () {
  const app = express()
  app.post('/echo', express.json(), (request, response) => response.json(request.body))
  app.post('/note', express.json(), (request, response) => response.json(notes.push(...request.body)))
  app.use(sys.actorRuntime({ Tour }), sys.errorHandler)
  const server = process.argv[2] === 'h2c' ? sys.h2c(app) : app
  server.listen(process.env.KAR_APP_PORT, '127.0.0.1')

  for (const part of [services, calls, state, reminders, topics]) await part()
  assert((await sys.get('actors')).Tour.includes('one'))
  await sys.shutdown()
  console.log('toured')
  process.exit(0)
}

main()
