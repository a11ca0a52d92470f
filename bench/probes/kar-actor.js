// The paper's "KAR Actor" column: the published SDK at both ends, each under `keel run`.
// Usage: node kar-actor.js host|caller
const { actor, sys } = require('kar-sdk')
const { serveProbe, PAYLOAD } = require('./probe')

class Echo {
  echo (text) { return text }
}

const target = actor.proxy('Echo', 'one')

async function trip () {
  const text = await actor.call(target, 'echo', PAYLOAD)
  if (text !== PAYLOAD) throw new Error(`got '${text}'`)
}

if (process.argv[2] === 'host') {
  require('express')().use(sys.actorRuntime({ Echo })).listen(process.env.KAR_APP_PORT, '127.0.0.1')
} else {
  serveProbe(trip)
}
