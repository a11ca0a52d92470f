// As programs/mover.c.
const { appendFileSync } = require('node:fs')
const { Actor, serve } = require('keel-actors')

const note = (actor, what) => appendFileSync('journal', `${process.pid} ${actor.constructor.name}/${actor.id} ${what}\n`)

class Plain extends Actor {
  activate () { note(this, 'activate') }
  deactivate () { note(this, 'deactivate') }
  work (number) { note(this, `[${number}]`) }
}

class Piped extends Plain {
  static options = { pipelined: true }
}

serve({ actors: [Plain, Piped], idleMs: Infinity })
