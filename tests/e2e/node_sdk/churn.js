// Makes calls of every kind to a host in this process, in two halves, and prints how much memory
// the process holds after each. Usage: node --expose-gc churn.js CALLS
const { connect, serve } = require('keel-actors')
const { actors, Counter, Echo, Store } = require('./actors')

const IN_FLIGHT = 500

const kinds = [
  (keel, id) => keel.call(Echo, id).echo({ id }),
  (keel, id) => keel.call(Store, id).put('k', id),
  (keel, id) => keel.call(Echo, id).relay('Store', 'read', 'k'),
  (keel, id) => keel.call(Counter, id).nextWithStep(),
  (keel, id) => keel.call(Echo, id).boom('no').catch(error => { if (error.message !== 'no') throw error })
]

async function churn (keel, calls) {
  let made = 0
  await Promise.all(Array.from({ length: IN_FLIGHT }, async (_, lane) => {
    while (made < calls) await kinds[made++ % kinds.length](keel, `lane ${lane}`)
  }))
  global.gc()
  const { heapUsed, rss } = process.memoryUsage()
  return { heapUsed, rss }
}

async function main (calls) {
  const [host, keel] = [await serve({ actors }), await connect()]
  console.log(JSON.stringify([await churn(keel, calls / 2), await churn(keel, calls / 2)]))
  await Promise.all([keel.close(), host.close()])
}

main(Number(process.argv[2]))
