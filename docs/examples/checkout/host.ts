// Hosts the shop. Start as many as you like.
import { connect, serve } from 'keel-actors'
import { Ledger, Order, Stock, TOPIC } from './actors.js'

// Before hosting, since a method that publishes needs its topic. A repeat changes nothing.
const keel = await connect({ app: 'shop' })
await keel.createTopic(TOPIC)
await keel.actor(Ledger, 'main').subscribe(TOPIC, 'record', { fromStart: true })
await keel.close()

await serve({ app: 'shop', actors: [Ledger, Order, Stock] })
console.log('The shop is open')
