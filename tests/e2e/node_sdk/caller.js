// Makes the call on each line of its input, `[type, id or null, method, ...arguments]`, and prints
// its outcome. It never closes its connection.
const readline = require('node:readline')
const { connect, service } = require('keel-actors')

connect().then(async keel => {
  console.log(keel.member)
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [type, id, method, ...args] = JSON.parse(line)
    const target = id === null ? keel.call(service(type)) : keel.call(type, id)
    const outcome = await target[method](...args).then(
      value => ({ value }),
      ({ name, message, code, remoteStack }) => ({ name, message, code, remoteStack }))
    console.log(JSON.stringify(outcome))
  }
})
