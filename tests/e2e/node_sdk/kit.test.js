// Needs no cluster.
const assert = require('node:assert/strict')
const { test } = require('node:test')
const { Actor, testKit } = require('keel-actors')
const { actors, Account, Counter, Echo, Store, seen } = require('./actors')

const DAY_MS = 24 * 3600 * 1000

async function start (t, options) {
  const kit = await testKit({ actors, ...options })
  t.after(() => kit.close())
  return kit
}

test('time moves only when it is advanced', async t => {
  const kit = await start(t)
  const began = kit.now
  await kit.call(Store, 's').plan(DAY_MS, DAY_MS)
  await kit.advance(DAY_MS - 1000)
  assert.equal(await kit.call(Store, 's').read('list'), undefined)
  await kit.advance(2 * DAY_MS + 2000)
  assert.deepEqual(await kit.call(Store, 's').read('list'), ['fired', 'fired', 'fired'])
  assert.equal(Math.round((kit.now - began) / DAY_MS), 3)
})

test('a tell that keeps failing ends in the failed list', async t => {
  const kit = await start(t)
  await kit.tell(Echo, 'e').boom('always')
  await kit.tell(Echo, 'f').refuse()
  await kit.advance(DAY_MS)
  assert.deepEqual(kit.failed(), [
    { type: 'Echo', id: 'f', method: 'refuse', attempts: 1, error: 'not enough money' },
    { type: 'Echo', id: 'e', method: 'boom', attempts: 11, error: 'always' }])
})

test('a method that crashes after each effect in turn is still exact', async t => {
  const kit = await start(t, { crash: true })
  await kit.createTopic('ledger')
  assert.equal(await kit.call(Account, 'ada').withdraw(5), 95)
  await kit.advance(60_000)
  assert.ok(kit.crashes >= 6, `${kit.crashes} crashes`)
  assert.equal(await kit.actor(Counter, 'ada').state.get('n'), 1)
  assert.deepEqual(await kit.actor(Store, 'audit').state.get('list'), [5])
  assert.deepEqual(kit.events('ledger'), [{ key: 'ada', value: { amount: 5 } }])
  const payments = seen.filter(line => line.startsWith('pay '))
  assert.deepEqual([payments.length, new Set(payments).size], [2, 1])
})

test('what a failed method had started and not yet awaited does not end the host', async t => {
  let release
  const released = new Promise(resolve => { release = resolve })
  class Hasty extends Actor {
    async run () {
      const started = [
        this.step('first', () => { throw new Error('declined') }),
        this.step('late', () => released),
        this.step('late failure', async () => { await released; throw new Error('late') }),
        this.call(Echo, 'x'.repeat(10_000)).echo(),
        this.state.has(7),
        this.actor(Echo, 'e').subscribe('absent', 'echo'),
        this.actor(Echo, 'e').unsubscribe(7)]
      for (const each of started) await each
    }
  }
  const kit = await start(t, { actors: [...actors, Hasty] })
  await assert.rejects(kit.call(Hasty, 'h').run(), /declined/)
  release()
  await kit.settle()
  await new Promise(resolve => setImmediate(resolve)) // By now the runner has seen any unhandled one.
})

test('kits share nothing, and a closed one says so', async t => {
  const [first, second] = [await start(t), await start(t)]
  await first.call(Store, 's').put('k', 1)
  assert.equal(await second.call(Store, 's').has('k'), false)
  await first.close()
  await assert.rejects(first.settle(), { code: 'ESHUTDOWN' })
  await assert.rejects(second.advance(-1), { code: 'EINVAL' })
})
