// Orders that go wrong in the ways that the console has to explain.
const { Actor, Terminal, serve } = require('keel-actors')

class Stock extends Actor {
  reserve (quantity) {
    if (quantity > 2) throw new Terminal(`only 2 of ${this.id} available`)
    return 2500 * quantity
  }
}

class Order extends Actor {
  static options = { retries: 1 }

  async place (product, quantity) {
    const cents = await this.call(Stock, product).reserve(quantity)
    this.state.set('order', { product, quantity, cents })
    this.actor(Order, this.id).remind('expiry', { delayMs: 3600000 }).charge('none')
    this.tell(Order, this.id).charge(product)
  }

  charge (card) {
    throw new Error(`the bank does not answer for ${card}`)
  }
}

// A deactivation is a request too, and would pass through the lists whose rows the test counts.
serve({ actors: [Order, Stock], idleMs: Infinity }).then(() => console.log('serving'))
