// An accumulator whose value is in the application's own Redis, where Keel cannot fence it.
//
// A host that was frozen and replaced may wake and finish an old write. So each access shows Redis
// the fencing token of its invocation, and Redis refuses one that is older than any it has seen.
//
// ACCUMULATOR_REDIS=redis://127.0.0.1:6379 keel run -app demo -actors Accumulator node accumulator.js
const express = require('express')
const { actor, sys } = require('kar-sdk')
const { createClient } = require('redis')

// Tokens may exceed what Lua's numbers hold exactly, so they are compared as padded text.
const FENCED_ACCESS = `
  if ARGV[1] < (redis.call('HGET', KEYS[1], 'token') or '') then
    return redis.error_reply('FENCED by a newer host')
  end
  redis.call('HSET', KEYS[1], 'token', ARGV[1])
  if ARGV[2] then redis.call('HSET', KEYS[1], 'value', ARGV[2]) end
  return redis.call('HGET', KEYS[1], 'value')`

const redis = createClient({ url: process.env.ACCUMULATOR_REDIS }).on('error', console.error)

// The SDK shows a method its session, but not the headers that came with it.
const tokens = new Map()

function rememberToken (request, response, next) {
  const { session } = request.query
  tokens.set(session, request.get('Keel-Fencing-Token'))
  response.on('finish', () => tokens.delete(session))
  next()
}

async function access ({ kar }, ...value) {
  const token = tokens.get(kar.session).padStart(20, '0')
  const options = { keys: [`accumulator:${kar.id}`], arguments: [token, ...value.map(String)] }
  return Number(await redis.eval(FENCED_ACCESS, options))
}

class Accumulator {
  async get () { return access(this) }
  async set (value) { return access(this, value) }
  async incr () { return actor.tailCall(this, 'set', await this.get() + 1) }
}

const app = express().use(rememberToken, sys.actorRuntime({ Accumulator }))
redis.connect().then(() => app.listen(process.env.KAR_APP_PORT, '127.0.0.1'))
