// Needs a cluster whose limit on a payload is 1 MiB.
const assert = require('node:assert/strict')
const { after, before, test } = require('node:test')
const { Actor, KeelError, RemoteError, Terminal, connect, serve, service } = require('keel-actors')
const { actors, Classic, Counter, Echo, Flaky, Life, Mailer, Store, collect, seen, until } = require('./actors')

let host, keel
before(async () => {
  host = await serve({ actors, services: [Mailer], idleMs: 200 })
  keel = await connect()
})
after(() => Promise.all([keel.close(), host.close()]))

const about = id => seen.filter(line => line.split(' ').includes(id))

test('every JSON value comes back as it went, null and nothing too', async () => {
  for (const value of [null, undefined, 0, false, '', '123', 'nul\0l', '\ud800', 1e21, [[]], { a: { b: [null] } }]) {
    assert.deepEqual(await keel.call(Echo, 'e').echo(value), value)
  }
  assert.deepEqual(await keel.call('Echo', 'e').all(1, [2], undefined), [1, [2]])
  assert.deepEqual(await keel.call(Echo, 'e').echo({ toJSON: () => 'mine', dropped: undefined }), 'mine')
})

test('an exception keeps its name, message and stack, through a nested call too', async () => {
  const message = 'it "broke"\nin 李'
  for (const call of [() => keel.call(Echo, 'e').boom(message), () => keel.call(Echo, 'e').relay('Echo', 'boom', message)]) {
    const error = await call().then(assert.fail, error => error)
    assert.ok(error instanceof RemoteError && !(error instanceof Terminal))
    assert.deepEqual([error.name, error.message], ['Unlucky', message])
    assert.match(error.remoteStack, /at Echo\.boom .*actors\.js/)
  }
  await assert.rejects(keel.call(Echo, 'e').throwValue({ a: 1 }), { message: '{ a: 1 }' })
  await assert.rejects(keel.call(Echo, 'e').throwValue(null), { message: 'null' })
  await assert.rejects(keel.call(Echo, 'e').relay('Echo', 'refuse'), error => error instanceof Terminal && error.name === 'Overdrawn')
})

test('a call or step that fails before it is awaited does not end the host', async () => {
  await assert.rejects(keel.call(Echo, 'two').twoFailures(), { message: 'second' })
})

test('ids are any text', async () => {
  const ids = ['李', 'Ŏ', 'N', '', 'a/b?c#d%20', 'a\0b', 'a', '😀', 'é'.repeat(3000)]
  for (const id of ids) await keel.call(Store, id).put('id', id)
  for (const id of ids) {
    assert.equal(await keel.call(Echo, id).name(), id)
    assert.equal(await keel.call(Store, id).read('id'), id)
  }
})

test('has() tells an absent key from a falsy value', async () => {
  const store = keel.call(Store, 'has')
  assert.deepEqual([await store.has('k'), await store.read('k')], [false, undefined])
  for (const value of [null, 0, false, '']) {
    await store.put('k', value)
    assert.deepEqual([await store.has('k'), await store.read('k')], [true, value])
  }
})

test('no method runs after activate has thrown', async () => {
  for (let i = 0; i < 2; i++) await assert.rejects(keel.call(Life, 'bad').touch(), { message: 'cannot start' })
  assert.deepEqual(about('bad'), ['activate bad', 'activate bad'])
})

test('an idle or deleted instance is deactivated', async () => {
  await keel.call(Life, 'idle').touch()
  await until(() => about('idle').length === 3)
  assert.deepEqual(about('idle'), ['activate idle', 'touch idle', 'deactivate idle'])
  await keel.call(Store, 'deleted').put('k', 1)
  await keel.actor(Store, 'deleted').delete()
  assert.equal(await keel.call(Store, 'deleted').has('k'), false)
})

test('large arguments pass, at every size around the first buffer', async () => {
  for (const length of [...Array.from({ length: 12 }, (_, i) => 1010 + i), 150_000, 900_000]) {
    const text = 'x'.repeat(length) + '😀'
    assert.equal(await keel.call(Echo, 'e').echo(text), text)
  }
})

test('data that looks like a tail call or an error is only data', async () => {
  for (const value of [{ tailCall: true, value: { actorType: 'Echo', actorId: 'e', path: '/boom', payload: '[]' } }, { error: true }, { args: [1] }]) {
    assert.deepEqual(await keel.call(Echo, 'e').echo(value), value)
  }
})

test('tail calls', async () => {
  assert.equal(await keel.call(Echo, 'e').countDown(5), 'done')
  assert.equal(await keel.call(Echo, 'tail').hop('Counter', 'next'), 1)
  await assert.rejects(keel.call(Echo, 'e').forgetful(), /made a tail call and did not return it/)
})

test('only declared methods can be called', async () => {
  for (const name of ['missing', 'constructor', 'toString', 'call', 'step', 'activate', '_helper', 'getter', '__proto__']) {
    await assert.rejects(keel.call(Echo, 'e')[name](), { message: `Echo has no method "${name}"` })
  }
})

test('an idempotency key runs a request once', async () => {
  const once = () => keel.call(Counter, 'keyed', { idempotencyKey: 'k1' }).next()
  assert.deepEqual([await once(), await once()], [1, 1])
  for (let i = 0; i < 2; i++) await keel.tell(Counter, 'keyed', { idempotencyKey: 'k2' }).next()
  assert.equal(await keel.call(Counter, 'keyed').next(), 3)
})

test('a call that cannot start times out', async () => {
  await assert.rejects(keel.call('Nobody', 'n', { timeoutMs: 20.5 }).m(), error => error instanceof KeelError && error.code === 'ETIMEDOUT')
  await assert.rejects(keel.call('Nobody', 'n', { timeoutMs: 0 }).m(), { code: 'ETIMEDOUT' })
  assert.equal(await keel.call(Echo, 'e', { timeoutMs: Infinity }).echo(1), 1)
})

test('a method knows its request, attempt and fencing token', async () => {
  const [first, second] = [await keel.call(Echo, 'e').info(), await keel.call(Echo, 'e').info()]
  assert.ok(BigInt(second[0]) > BigInt(first[0]) && first[1] === 1 && first[2] >= host.member)
})

test('a method reads its own changes, and a failed one commits nothing', async () => {
  assert.deepEqual(await keel.call(Store, 'tour').tour(), [[['a1', 1], ['a2', 2]], 3, 0])
  await assert.rejects(keel.call(Store, 'undone').failAfterEffects(), { message: 'undone' })
  assert.deepEqual([await keel.call(Store, 'undone').has('k'), await keel.call(Store, 'undone-told').has('k')], [false, false])
})

test('a call that re-enters reads staged state, and cannot change it', async () => {
  assert.equal(await keel.call(Store, 'again').reenter('read', 'k'), 'staged')
  assert.equal(await keel.call(Store, 'again').read('after'), true)
  await assert.rejects(keel.call(Store, 'again').reenter('put', 'k', 1), /re-enter/)
})

test('what a finished method left behind cannot join the next transaction', async () => {
  await Promise.all([keel.call(Store, 'late').leaveTimer(), keel.call(Store, 'late').awaitTimer()])
  assert.match(about('late')[0], /the method has ended/)
  assert.equal(await keel.call(Store, 'late').has('late'), false)
})

test('a client uses state, over many pages', async () => {
  const { state } = keel.actor(Store, 'pages')
  const entries = Array.from({ length: 5000 }, (_, i) => [`李${String(i).padStart(4, '0')}`, i])
  await state.map('m').update(Object.fromEntries(entries))
  await state.set('plain', 1)
  assert.deepEqual(await collect(state.map('m').scan()), entries)
  await state.clear()
  assert.deepEqual([await state.count(), await state.map('m').count()], [0, 5000])
  await state.clearAll()
  assert.equal(await state.map('m').count(), 0)
})

test('a classic method commits each effect by itself', async () => {
  const classic = keel.call(Classic, 'c')
  await assert.rejects(classic.failAfterWrite(), { message: 'kept' })
  assert.equal(await keel.actor(Classic, 'c').state.get('k'), 1)
  await assert.rejects(classic.publishTo('absent'), /no such topic/)
  assert.equal(await classic.flushTo('absent'), 'ENOENT')
  await assert.rejects(classic.tryStep(), /only an atomic method has steps/)
})

test('a retry repeats neither steps nor calls', async () => {
  assert.equal(await keel.call(Flaky, 'retried').succeedAt(3), 3)
  assert.deepEqual([about('retried').length, new Set(about('retried')).size], [3, 1])
  await assert.rejects(keel.call('Unsteady', 'hopeless').succeedAt(9), { name: 'Retry', message: 'not yet' })
})

test('a pipelined actor keeps the order of its requests', async () => {
  const counts = length => Array.from({ length }, (_, i) => i + 1)
  assert.deepEqual(await Promise.all(counts(2000).map(() => keel.call(Counter, 'hot').next())), counts(2000))
  const stepped = await Promise.all(counts(50).map(() => keel.call(Counter, 'stepping').nextWithStep()))
  assert.deepEqual(stepped.map(([count]) => count), counts(50))
  assert.equal(new Set(stepped.map(([, key]) => key)).size, 50)
})

test('calls beyond the window wait for room, in order', async () => {
  const padding = 'x'.repeat(800_000)
  const calls = Array.from({ length: 60 }, () => keel.call(Counter, 'window').next(padding))
  assert.deepEqual(await Promise.all(calls), calls.map((_, i) => i + 1))
})

test('reminders', async () => {
  const actor = keel.actor(Store, 'reminded')
  const at = new Date('2100-01-01T00:00:00Z')
  await actor.remind('far', { at, periodMs: 5000 }).put('k', 1)
  assert.deepEqual(await collect(actor.reminders()), [{ name: 'far', method: 'put', args: ['k', 1], dueMs: +at, periodMs: 5000 }])
  await actor.cancelReminder('far')
  await keel.call(Store, 'reminded').plan(1)
  await until(() => actor.state.has('list'))
  assert.deepEqual([await actor.state.get('list'), await collect(actor.reminders())], [['fired'], []])
})

test('topics and subscriptions', async () => {
  const create = () => keel.createTopic('news', { partitions: 3, retentionMs: Infinity })
  assert.deepEqual([await create(), await create()], [true, false])
  await keel.publish('news', [1, 2], { key: 'k' })
  const reader = keel.actor(Store, 'reader')
  await reader.subscribe('news', 'append', { fromStart: true, group: 'g' })
  for (let i = 0; i < 2; i++) await keel.publish('news', 'once', { key: 'k', idempotencyKey: 'i' })
  await keel.publish('news', null, { key: 'k' })
  await until(async () => (await reader.state.get('list'))?.at(-1) === null)
  assert.deepEqual(await reader.state.get('list'), [[1, 2], 'once', null])
  assert.deepEqual(await collect(reader.subscriptions()), [{ name: 'news', topic: 'news', method: 'append', group: 'g', fromStart: true }])
  assert.deepEqual([await reader.unsubscribe('news'), await reader.unsubscribe('news')], [true, false])
  assert.deepEqual([await keel.deleteTopic('news'), await keel.deleteTopic('news')], [true, false])
  await assert.rejects(keel.publish('news', 1), { code: 'ENOENT' })
})

test('services', async () => {
  assert.deepEqual(await keel.call(Mailer).send([1, 2]), { sent: [1, 2] })
  assert.deepEqual(await keel.call(service('Mailer'), { timeoutMs: 60_000 }).send(), {})
  await assert.rejects(keel.call(Mailer).send(1, 2), /take one argument/)
  await assert.rejects(keel.call(Mailer, 'id').send(1), /a service has no id/)
})

test('a value that JSON cannot hold is refused, with its place', async () => {
  const circular = {}
  circular.self = circular
  const cases = [[NaN, /\[0\] is NaN/], [{ a: [1n] }, /\[0\]\.a\[0\] is a bigint/], [[undefined], /is undefined/],
    [() => 1, /is a function/], [new Map(), /type Map/], [new Date(), /type Date/], [Buffer.from('a'), /type Uint8Array/],
    [Promise.resolve(), /type Promise/], [circular, /circular/]]
  for (const [value, message] of cases) await assert.rejects(keel.call(Echo, 'e').echo(value), { name: 'TypeError', message })
  await assert.rejects(keel.call(Echo, 'e').unspeakable(), { name: 'TypeError', message: /result\.at is of type Date/ })
  await assert.rejects(keel.call(Store, 'e').put('k'), /value is undefined/)
})

test('oversized values and names are refused', async () => {
  await assert.rejects(keel.call(Echo, 'e').echo('x'.repeat(2 << 20)), { code: 'EMSGSIZE' })
  await assert.rejects(keel.call(Echo, 'e').text(2 << 20), /over the cluster's limit/)
  await assert.rejects(keel.call(Echo, 'x'.repeat(9000)).name(), { code: 'ENAMETOOLONG' })
  await assert.rejects(keel.actor(Store, 'e').state.set('k'.repeat(40_000), 1), { code: 'ENAMETOOLONG' })
  assert.equal(await keel.call(Echo, 'e').echo('still here'), 'still here')
})

test('wrong arguments and options are refused by name', async () => {
  await assert.rejects(keel.call(Echo, 7).name(), /id must be a string, and not number/)
  await assert.rejects(keel.call('Echo').name(), /id must be a string, and not undefined/)
  await assert.rejects(keel.call(Echo, '\ud800').name(), /surrogate/)
  await assert.rejects(keel.call(Echo, 'e', { timeout: 5 }).name(), /no option "timeout".*timeoutMs/)
  await assert.rejects(keel.call(Echo, 'e', { timeoutMs: -5 }).name(), /timeoutMs must be milliseconds/)
  await assert.rejects(keel.tell(Echo, 'e', { idempotencyKey: '' }).name(), /key is empty/)
  await assert.rejects(keel.actor(Echo, 'e').remind('r', { at: new Date('never') }).name(), /NaN/)
  await assert.rejects(keel.createTopic('a b'), { code: 'EINVAL' })
  await assert.rejects(connect({ cluster: '127.0.0.1:port' }), { code: 'EINVAL' })
  await assert.rejects(connect({ address: 'x' }), /no option "address"/)
  await assert.rejects(connect('127.0.0.1:1'), /options must be an object/)
  await assert.rejects(connect({ cluster: process.env.NOBODY, joinTimeoutMs: 100 }), { code: 'EHOSTUNREACH' })
})

test('a class that cannot be hosted is refused', async () => {
  const cases = [[[], /needs actors or services/], [[class Plain {}], /not a class that extends Actor/], [[Echo, Echo], /two types are named Echo/],
    [[class Empty extends Actor {}], /declares no methods/], [[class Clash extends Actor { publish () {} }], /Clash\.publish has a name that Keel uses/],
    [[class Typo extends Actor { static options = { classic: ['n'] }; m () {} }], /lists "n" as classic/]]
  for (const [classes, message] of cases) await assert.rejects(serve({ actors: classes }), message)
  assert.throws(() => new Store().put('k', 1), /only while one of its methods runs/)
})

test('closing ends unanswered calls, and later ones', async () => {
  const other = await connect()
  const unanswered = assert.rejects(other.call('Nobody', 'n').m(), { code: 'ESHUTDOWN' })
  await Promise.all([other.close(), other.close(), unanswered])
  await assert.rejects(other.call(Echo, 'e').name(), { code: 'ESHUTDOWN', message: /closed/ })
})
