// Hosts counters that survive any crash, and count each increment exactly once.
// keel run -app demo -actors Counter node counter.js
const express = require('express')
const { actor, sys } = require('kar-sdk')

class Counter {
  async get () {
    return await actor.state.get(this, 'count') ?? 0
  }

  async set (count) {
    await actor.state.set(this, 'count', count)
    return count
  }

  // A crash repeats the read or the write, but never both.
  async increment () {
    return actor.tailCall(this, 'set', await this.get() + 1)
  }
}

express().use(sys.actorRuntime({ Counter })).listen(process.env.KAR_APP_PORT, '127.0.0.1')
