import { Actor, serve } from 'keel-actors'

export class Counter extends Actor {
  async increment () {
    const count = (await this.state.get<number>('count') ?? 0) + 1
    this.state.set('count', count)   // It commits with the result, so a crash never counts twice.
    return count
  }
}

await serve({ actors: [Counter] })
console.log('Hosting counters')
