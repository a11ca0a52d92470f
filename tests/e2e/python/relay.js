// A TypeScript SDK's actor that Python's call, and that calls them.
const { Actor, Terminal, serve } = require('keel-actors')

class Script extends Actor {
  echo (value) { return value }
  refuse (why) { throw new Terminal(why) }
  break () { throw new RangeError('too far') }

  async relay (type, id, method, ...values) {
    try {
      return await this.call(type, id)[method](...values)
    } catch (error) {
      return { name: error.name, message: error.message, stack: error.stack }
    }
  }
}

serve({ actors: [Script] })
