import { connect } from 'keel-actors'
import type { Counter } from './counter.js'

const keel = await connect()
console.log(await keel.call<Counter>('Counter', 'visits').increment())
