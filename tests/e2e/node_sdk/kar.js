// An actor type and a service on KAR's own SDK.
const express = require('express')
const { actor, sys } = require('kar-sdk')

class Kar {
  all (...values) { return values }
  relay (type, method, ...args) { return actor.call(this, actor.proxy(type, this.kar.id), method, ...args) }
  hop (type, method, ...args) { return actor.tailCall(actor.proxy(type, this.kar.id), method, ...args) }
}

express()
  .post('/double', express.json(), (request, response) => response.json({ n: 2 * request.body.n }))
  .post('/text', (request, response) => response.type('text/plain').send('123'))
  .use(sys.actorRuntime({ Kar }))
  .listen(process.env.KAR_APP_PORT, '127.0.0.1')
