// KafkaJS in the roles that tools/soaking/clients/libraries.py describes.
const readline = require('node:readline')
const { CompressionTypes, Kafka, Partitioners, logLevel } = require('kafkajs')

const [brokers, role, topic] = process.argv.slice(2)
const kafka = new Kafka({
  brokers: brokers.split(','),
  logLevel: logLevel.WARN,
  logCreator: () => ({ log }) => console.error(JSON.stringify(log)),
  retry: { retries: 30, maxRetryTime: 1000 }
})

async function create () {
  const admin = kafka.admin()
  await admin.createTopics({ topics: [{ topic, numPartitions: 4, replicationFactor: 3 }] })
  await admin.disconnect()
}

async function produce (transactionalId) {
  const createPartitioner = Partitioners.DefaultPartitioner
  const producer = kafka.producer({ idempotent: true, transactionalId, createPartitioner })
  await producer.connect()
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [verb, ...values] = line.split(' ')
    const messages = values.map(value => ({ key: value.at(-1), value, headers: { copy: value } }))
    const sender = transactionalId ? await producer.transaction() : producer
    await sender.send({ topic, messages, compression: CompressionTypes.GZIP })
    if (transactionalId) await sender[verb]()
    console.log('done')
  }
  await producer.disconnect()
}

async function consume () {
  const consumer = kafka.consumer({
    groupId: topic, sessionTimeout: 6000, heartbeatInterval: 500, maxWaitTimeInMs: 200
  })
  await consumer.subscribe({ topics: [topic], fromBeginning: true })
  await consumer.run({
    eachMessage: async ({ message }) => {
      console.log(`${message.key} ${message.value} ${message.headers.copy}`)
    }
  })
}

const roles = { create, produce, consume, transact: () => produce(topic) }
roles[role]()
