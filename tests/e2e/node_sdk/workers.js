// Ends worker threads in mid-call, and then exits in mid-call itself.
const { once } = require('node:events')
const { Worker, isMainThread, parentPort } = require('node:worker_threads')
const { serve } = require('keel-actors')
const { Echo } = require('./actors')

async function keepCalling (app) {
  const host = await serve({ app, actors: [Echo], signals: false })
  await host.call(Echo, 'e').echo(1)
  for (let i = 0; i < 50; i++) host.call(Echo, `e${i}`).later(60_000)
}

async function main () {
  for (const app of ['first', 'second']) {
    const worker = new Worker(__filename, { argv: [app] })
    await once(worker, 'message')
    await worker.terminate()
  }
  await keepCalling('main')
  process.exit(42)
}

if (isMainThread) main()
else keepCalling(process.argv[2]).then(() => parentPort.postMessage('calling'))
