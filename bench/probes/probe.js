// The loop of a probe in JavaScript. bench/common/probe.py describes the commands.
const readline = require('readline')
const { setTimeout: sleep } = require('timers/promises')

const now = () => Number(process.hrtime.bigint())

async function latency (trip, count, pauseUs) {
  const samples = []
  while (samples.length < count) {
    if (pauseUs) await sleep(pauseUs / 1000)
    const start = now()
    await trip()
    samples.push(now() - start)
  }
  return samples
}

async function load (trip, inFlight, ms) {
  const start = now()
  let completed = 0
  await Promise.all(Array.from({ length: inFlight }, async () => {
    for (; now() - start < ms * 1e6; completed++) await trip(inFlight)
  }))
  return [completed, now() - start]
}

// `trip` makes one round trip, and throws unless the right answer came back. Under load it is
// told how many are in flight.
async function serveProbe (trip) {
  await trip()
  console.log('ready')
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [command, ...numbers] = line.split(' ')
    console.log((await { latency, load }[command](trip, ...numbers.map(Number))).join(' '))
  }
}

module.exports = { serveProbe, PAYLOAD: 'twenty bytes of text' }
