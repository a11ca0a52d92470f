// The examples of KAR's paper. With FAULT="POINT SIGNAL", the host signals its own process group,
// and so its sidecar, when it first reaches that point.
const { appendFileSync } = require('fs')
const express = require('express')
const { actor, sys } = require('kar-sdk')

let [faultyPoint, signal] = (process.env.FAULT ?? '').split(' ')

function reach (point) {
  appendFileSync('points', `${point}\n`)
  if (point !== faultyPoint) return
  faultyPoint = undefined
  process.kill(0, signal)
}

class Latch {
  async activate () { this.v = await actor.state.get(this, 'v') | 0 }
  async get () { return this.v }

  async set (v) {
    this.v = v
    reach('latch')
    await actor.state.set(this, 'v', this.v)
  }
}

class Accumulator {
  async get () { return await actor.state.get(this, 'v') | 0 }

  async incr () {
    const value = await this.get()
    reach('read')
    return actor.tailCall(this, 'set', value + 1)
  }

  async set (value) {
    reach('writing')
    await actor.state.set(this, 'v', value)
    reach('written')
    return value
  }
}

class A {
  async main (v) {
    reach('main')
    return actor.call(this, actor.proxy('B', 'b'), 'task', v, this)
  }

  async callback (v) {
    reach('callback')
    return v
  }
}

class B {
  async task (v, a) {
    reach('task')
    const result = await actor.call(this, a, 'callback', v)
    reach('task-end')
    return result
  }
}

// For calling, and being called from, C.
class Relay {
  async pass (type, id, method, ...values) {
    try {
      return await actor.call(this, actor.proxy(type, id), method, ...values) ?? 'void'
    } catch (error) {
      return `caught ${error.message}`
    }
  }

  async hand (type, id, method) { return actor.tailCall(actor.proxy(type, id), method) }
  async echo (...values) { return values }
}

express()
  .use(sys.actorRuntime({ Latch, Accumulator, A, B, Relay }))
  .listen(process.env.KAR_APP_PORT, '127.0.0.1')
