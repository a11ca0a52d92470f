// A mock of a payment provider, which knows nothing of Keel. It acts once for each idempotency key,
// fails often, and reports each charge's outcome later, by a webhook. GET lists the charges.
import { createServer, type IncomingMessage } from 'node:http'
import { json } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Payment } from './payments.js'

const ADDRESS = new URL(process.env.PROVIDER ?? 'http://127.0.0.1:7500')
const INGRESS = process.env.INGRESS ?? 'http://127.0.0.1:7490'

interface Charge extends Payment { succeeded: boolean, refunds: number }
type Answer = [status: number, text: string]

const charges = new Map<string, Charge>()
const answers = new Map<string, Answer>() // These two are by idempotency key.
const requests = new Map<string, number>()

/** Until the shop has taken it, and then sometimes again. */
async function sendWebhook (name: string, { order, card, succeeded }: Charge) {
  const url = `${INGRESS}/v1/shop/Order/${encodeURIComponent(order)}/settle`
  await sleep(card === 'slow' ? 5000 : 50)
  for (;;) {
    const taken = await fetch(url, { method: 'POST', body: JSON.stringify([name, succeeded]) })
      .then(response => response.text().then(() => response.ok))
      .catch(() => false)
    if (taken && Math.random() < 0.7) return
    await sleep(500)
  }
}

function charge (payment: Payment): Answer {
  if (payment.card === 'broken') return [502, 'the card\'s bank does not answer']
  const name = `charge-${charges.size + 1}`
  const made = { ...payment, succeeded: payment.card !== 'declined', refunds: 0 }
  charges.set(name, made)
  void sendWebhook(name, made)
  return [200, name]
}

function refund (name: string): Answer {
  const made = charges.get(name)
  if (!made) return [404, `there is no ${name}`]
  made.refunds++
  return [200, name]
}

async function answer (request: IncomingMessage): Promise<Answer> {
  if (request.method === 'GET') return [200, JSON.stringify([...charges.values()])]
  const body = await json(request) as Payment & { charge: string }
  const key = String(request.headers['idempotency-key'])
  const count = (requests.get(key) ?? 0) + 1
  requests.set(key, count)

  // Half of a key's first two requests fail: some before the money has moved, and some after.
  const luck = count > 2 ? 1 : Math.random()
  if (luck < 0.25) return [503, 'try again later']
  const outcome = answers.get(key) ?? (request.url === '/refunds' ? refund(body.charge) : charge(body))
  answers.set(key, outcome)
  await sleep(20)
  return luck < 0.5 ? [500, 'something went wrong'] : outcome
}

createServer((request, response) => {
  void answer(request)
    .catch((error: unknown): Answer => [400, String(error)])
    .then(([status, text]) => response.writeHead(status).end(text))
}).listen(Number(ADDRESS.port), ADDRESS.hostname, () => { console.log(`The provider is at ${ADDRESS.origin}`) })
