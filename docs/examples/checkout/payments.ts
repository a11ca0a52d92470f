// The shop's client of the payment provider.
import { Terminal } from 'keel-actors'

const PROVIDER = process.env.PROVIDER ?? 'http://127.0.0.1:7500'

export interface Payment { order: string, card: string, cents: number }

async function post (path: string, key: string, body: object) {
  const response = await fetch(PROVIDER + path, {
    method: 'POST',
    headers: { 'Idempotency-Key': key },
    body: JSON.stringify(body),
    signal: AbortSignal.timeout(10_000)
  })
  const text = await response.text()
  if (response.ok) return text
  const message = `the payment provider answered ${response.status}: ${text}`
  throw response.status < 500 ? new Terminal(message) : new Error(message)
}

export const charge = (key: string, payment: Payment) => post('/charges', key, payment)
export const refund = (key: string, charge: string) => post('/refunds', key, { charge })
