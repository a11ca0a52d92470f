// The paper's baseline: a Node client that posts to Express over keep-alive, with no reliability.
// As `ingress`, the same client calls the actor of node-actor.js through a node's ingress.
// Usage: node direct-http.js server|client|ingress HOST:PORT
const http = require('http')
const { serveProbe, PAYLOAD } = require('./probe')

const [role, address] = process.argv.slice(2)
const [host, port] = address.split(':')

function serve () {
  const express = require('express')
  const app = express()
  // By end() and not send(), which would spend time on an ETag.
  app.post('/echo', express.text(), (request, response) => response.end(request.body))
  app.listen(port, host, () => console.log('listening')).keepAliveTimeout = 0
}

const { path, type, sent, expected } = role === 'ingress'
  ? { path: '/v1/default/Echo/one/echo', type: 'application/json', sent: `["${PAYLOAD}"]`, expected: `"${PAYLOAD}"\n` }
  : { path: '/echo', type: 'text/plain', sent: PAYLOAD, expected: PAYLOAD }

const post = {
  host,
  port,
  method: 'POST',
  path,
  agent: new http.Agent({ keepAlive: true }),
  headers: { 'Content-Type': type, 'Content-Length': sent.length }
}

const trip = () => new Promise((resolve, reject) => {
  http.request(post, response => {
    let body = ''
    response.on('data', chunk => { body += chunk })
    response.on('end', () => body === expected ? resolve() : reject(new Error(`got '${body}'`)))
  }).on('error', reject).end(sent)
})

if (role === 'server') serve()
else serveProbe(trip)
