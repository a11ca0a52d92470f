// The paper's baseline: a Node client that posts to Express over keep-alive, with no reliability.
// Usage: node direct-http.js server|client HOST:PORT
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

const post = {
  host,
  port,
  method: 'POST',
  path: '/echo',
  agent: new http.Agent({ keepAlive: true }),
  headers: { 'Content-Type': 'text/plain', 'Content-Length': PAYLOAD.length }
}

const trip = () => new Promise((resolve, reject) => {
  http.request(post, response => {
    let body = ''
    response.on('data', chunk => { body += chunk })
    response.on('end', () => body === PAYLOAD ? resolve() : reject(new Error(`got '${body}'`)))
  }).on('error', reject).end(PAYLOAD)
})

if (role === 'server') serve()
else serveProbe(trip)
