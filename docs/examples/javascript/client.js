// keel run -app demo node client.js
const { actor, sys } = require('kar-sdk')

async function main () {
  console.log(await actor.call(actor.proxy('Counter', '1'), 'increment'))
  await sys.shutdown()
}

main()
