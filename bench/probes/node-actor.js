// Keel's TypeScript SDK at both ends, with its default settings, so the method is atomic.
// Usage: node node-actor.js host|caller
const { Actor, connect, serve } = require('keel-actors')
const { serveProbe, PAYLOAD } = require('./probe')

const IDS = Array.from({ length: 1000 }, (_, number) => String(number))

class Echo extends Actor {
  echo (text) { return text }
}

async function call () {
  const keel = await connect()
  let started = 0
  await serveProbe(async inFlight => {
    const id = inFlight ? IDS[started++ % IDS.length] : 'one'
    const text = await keel.call(Echo, id).echo(PAYLOAD)
    if (text !== PAYLOAD) throw new Error(`got '${text}'`)
  })
}

if (process.argv[2] === 'host') serve({ actors: [Echo] }).then(() => console.log('ready'))
else call()
