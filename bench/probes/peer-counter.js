// One durable counter, on Keel's TypeScript SDK and on Restate's, and the callers of both.
// Usage: node peer-counter.js keel-host | keel-caller | restate-host PORT | http-caller URL
// The URL has ID in place of a counter's name.
const http = require('http')
const http2 = require('http2')
const { serveProbe } = require('./probe')

const COUNTERS = 1000

function defineCounter () {
  return class Counter extends require('keel-actors').Actor {
    async increment () {
      const count = (await this.state.get('count') ?? 0) + 1
      this.state.set('count', count)
      return count
    }
  }
}

function hostOnRestate (port) {
  // Restate's SDK needs this, and Node 20 lacks it.
  Promise.withResolvers ??= () => {
    const parts = {}
    parts.promise = new Promise((resolve, reject) => { parts.resolve = resolve; parts.reject = reject })
    return parts
  }
  const restate = require('@restatedev/restate-sdk')
  const counter = restate.object({
    name: 'Counter',
    handlers: {
      async increment (context) {
        const count = (await context.get('count') ?? 0) + 1
        context.set('count', count)
        return count
      }
    }
  })
  // The SDK's own serve() would listen on every interface.
  http2.createServer(restate.createEndpointHandler({ services: [counter] }))
    .listen(port, '127.0.0.1', () => console.log('ready'))
}

// A count must include every call that had ended before this one began, and none that has not begun.
function probe (increment) {
  const counters = Array.from({ length: COUNTERS }, (_, number) => ({ id: String(number), begun: 0, ended: 0 }))
  let calls = 0
  return serveProbe(async inFlight => {
    const counter = counters[inFlight ? calls++ % COUNTERS : 0]
    const least = counter.ended + 1
    counter.begun++
    const count = await increment(counter.id)
    if (!(count >= least && count <= counter.begun)) throw new Error(`counter ${counter.id} gave ${count}`)
    counter.ended++
  })
}

function callOverHttp (url) {
  const { hostname, port, pathname } = new URL(url)
  const post = { hostname, port, method: 'POST', agent: new http.Agent({ keepAlive: true, maxFreeSockets: Infinity }) }
  return probe(id => new Promise((resolve, reject) => {
    http.request({ ...post, path: pathname.replace('ID', id) }, response => {
      let body = ''
      response.on('data', chunk => { body += chunk })
      response.on('end', () => response.statusCode === 200 ? resolve(Number(body)) : reject(new Error(body)))
    }).on('error', reject).end()
  }))
}

const roles = {
  'keel-host': () => require('keel-actors').serve({ actors: [defineCounter()] }).then(() => console.log('ready')),
  'keel-caller': () => require('keel-actors').connect().then(keel => probe(id => keel.call('Counter', id).increment())),
  'restate-host': hostOnRestate,
  'http-caller': callOverHttp
}
roles[process.argv[2]](process.argv[3])
