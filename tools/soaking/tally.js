// `tally.js host` or `tally.js client`, behind a sidecar. The host prints each number that it is
// given, so a call that ran twice shows. The client calls it with 1, 2, 3... until SIGUSR2.
const express = require('express')
const { actor, sys } = require('kar-sdk')

class Tally {
  async add (number) {
    console.log(`ran ${number}`)
    const count = (await actor.state.get(this, 'count') ?? 0) + 1
    await actor.state.set(this, 'count', count)
    return count
  }
}

async function client () {
  let stopping = false
  process.on('SIGUSR2', () => { stopping = true })
  for (let number = 1; !stopping; number++) {
    console.log(`counted ${await actor.call(actor.proxy('Tally', 'main'), 'add', number)}`)
  }
  await sys.shutdown()
}

if (process.argv[2] === 'host') {
  express().use(sys.actorRuntime({ Tally })).listen(process.env.KAR_APP_PORT, '127.0.0.1')
} else {
  console.log(`pid ${process.pid}`)
  client()
}
