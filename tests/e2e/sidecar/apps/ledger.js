// Counts exactly, by the paper's recipe: read, and then write in a tail call. The argument chooses a
// version of the program, of which all but "good" differ in some way that a deployment can go wrong.
const { writeSync } = require('fs')
const express = require('express')
const { actor, sys } = require('kar-sdk')

const version = process.argv[2] ?? 'good'
const step = version === 'renamed' ? 'store' : 'write'
const say = line => writeSync(1, `${line}\n`)
const pause = milliseconds => new Promise(resolve => setTimeout(resolve, milliseconds))

class Ledger {
  async activate () {
    if (await actor.state.get(this, 'broken')) throw new Error('cannot activate')
    this.seen = 0
  }

  async count (kind) {
    const count = await actor.state.get(this, kind) ?? 0
    await pause(5)
    return actor.tailCall(this, step, kind, count + 1)
  }

  async [step] (kind, count) {
    await actor.state.set(this, kind, count)
    say(`counted ${kind}`)
  }

  async hand (id, kind) { return actor.tailCall(actor.proxy('Ledger', id), step, kind, 1) }
  echo (value) { return value }
  see () { return ++this.seen }

  fail () {
    say('failing')
    throw new Error('as asked')
  }

  block (seconds) {
    say('blocking')
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000 * seconds)
  }
}

// It keeps its state in memory, and saves that as it goes.
class Cache {
  async activate () { this.value = await actor.state.get(this, 'value') }
  async deactivate () { await actor.state.set(this, 'value', this.value) }
  get () { return this.value }
}

if (version === 'methodless') delete Ledger.prototype.count

setTimeout(() => {
  express()
    .use(sys.actorRuntime(version === 'typeless' ? {} : { Ledger, Cache }))
    .listen(process.env.KAR_APP_PORT, '127.0.0.1', () => say('listening'))
}, version === 'slow' ? 1500 : 0)
