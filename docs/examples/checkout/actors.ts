// A shop's checkout. Every method is atomic, so none of them has code for crashes.
import { Actor, Terminal } from 'keel-actors'
import * as payments from './payments.js'

export const TOPIC = 'orders'

type Status = 'reserved' | 'paying' | 'paid' | 'declined' | 'expired' | 'refunded'

interface Details {
  status: Status
  product: string
  quantity: number
  cents: number
  /** The provider's name for the charge, once its webhook has come. */
  charge?: string
}

/** Arguments come from the ingress as any JSON, whatever their declared types. */
function checkPositive (name: string, value: number) {
  if (!Number.isSafeInteger(value) || value <= 0) throw new Terminal(`${name} must be a positive integer`)
}

/** One product. Each unit is available, reserved or sold. */
export class Stock extends Actor {
  async levels () {
    const empty = { available: 0, reserved: 0, sold: 0 }
    return await this.state.get<typeof empty>('levels') ?? empty
  }

  async add (quantity: number, cents: number) {
    checkPositive('the quantity', quantity)
    checkPositive('the price', cents)
    const levels = await this.levels()
    levels.available += quantity
    this.state.update({ levels, cents })
    return levels.available
  }

  /** Returns the price of them all. */
  async reserve (quantity: number) {
    await this.#move(quantity, 'available', 'reserved')
    return quantity * (await this.state.get<number>('cents') ?? 0)
  }

  async release (quantity: number) {
    await this.#move(quantity, 'reserved', 'available')
  }

  async sell (quantity: number) {
    await this.#move(quantity, 'reserved', 'sold')
  }

  async #move (quantity: number, from: 'available' | 'reserved', to: 'available' | 'reserved' | 'sold') {
    checkPositive('the quantity', quantity)
    const levels = await this.levels()
    if (levels[from] < quantity) throw new Terminal(`only ${levels[from]} of ${this.id} ${from}`)
    levels[from] -= quantity
    levels[to] += quantity
    this.state.set('levels', levels)
  }
}

export class Order extends Actor {
  static override options = { retries: 5 }

  async details () {
    const order = await this.state.get<Details>('order')
    if (!order) throw new Terminal(`there is no order ${this.id}`)
    return order
  }

  async place (product: string, quantity: number, holdMs = 60_000) {
    // The reservation commits by itself, so every refusal comes before it.
    checkPositive('the time to hold the stock', holdMs)
    if (holdMs > 86_400_000) throw new Terminal('stock is held for at most a day')
    if (await this.state.has('order')) throw new Terminal(`order ${this.id} exists`)
    const cents = await this.call(Stock, product).reserve(quantity)
    this.actor(Order, this.id).remind('expiry', { delayMs: holdMs }).expire()
    this.#save({ status: 'reserved', product, quantity, cents })
    return cents
  }

  async pay (card: string) {
    const order = await this.details()
    if (order.status !== 'reserved') throw new Terminal(`order ${this.id} is ${order.status}`)
    // As a tell, the charge is retried while the provider fails, and the customer does not wait.
    this.tell(Order, this.id).charge(card)
    return this.#save({ ...order, status: 'paying' })
  }

  async charge (card: string) {
    const { status, cents } = await this.details()
    if (status !== 'paying') return
    await this.step('charge', key => payments.charge(key, { order: this.id, card, cents }))
  }

  /** The provider's webhook. It may come twice, and after the order has expired. */
  async settle (charge: string, succeeded: boolean) {
    const order = await this.details()
    if (order.charge !== undefined) return
    order.charge = charge
    if (order.status === 'paying') {
      this.#close(order, succeeded ? 'paid' : 'declined')
    } else {
      this.state.set('order', order)
      if (succeeded) this.tell(Order, this.id).refund(charge)
    }
  }

  async expire () {
    const order = await this.details()
    if (order.status === 'reserved' || order.status === 'paying') this.#close(order, 'expired')
  }

  async refund (charge: string) {
    await this.step('refund', key => payments.refund(key, charge))
    this.#save({ ...await this.details(), status: 'refunded' })
  }

  #close (order: Details, status: Status) {
    const stock = this.tell(Stock, order.product)
    if (status === 'paid') stock.sell(order.quantity)
    else stock.release(order.quantity)
    this.actor(Order, this.id).cancelReminder('expiry')
    this.#save({ ...order, status })
  }

  #save (order: Details) {
    this.state.set('order', order)
    this.publish(TOPIC, { order: this.id, status: order.status, cents: order.cents }, { key: this.id })
    return order.status
  }
}

/** Keeps the books from the events alone. */
export class Ledger extends Actor {
  async totals () {
    const empty = { events: 0, revenue: 0 }
    return await this.state.get<typeof empty>('totals') ?? empty
  }

  async record ({ status, cents }: Pick<Details, 'status' | 'cents'>) {
    const { events, revenue } = await this.totals()
    this.state.set('totals', { events: events + 1, revenue: revenue + (status === 'paid' ? cents : 0) })
  }
}
