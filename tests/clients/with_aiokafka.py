"""aiokafka in the roles that tools/soaking/clients/libraries.py describes."""

import asyncio
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic

brokers, role, topic = sys.argv[1:]


async def create():
    admin = AIOKafkaAdminClient(bootstrap_servers=brokers)
    await admin.start()
    await admin.create_topics([NewTopic(topic, 4, 3)])
    await admin.close()


async def produce(transactional_id=None):
    options = {"enable_idempotence": True, "transactional_id": transactional_id}
    async with AIOKafkaProducer(bootstrap_servers=brokers, compression_type="gzip", **options) as p:
        while line := await asyncio.to_thread(sys.stdin.buffer.readline):
            verb, *values = line.split()
            if transactional_id:
                await p.begin_transaction()
            sent = [await p.send(topic, v, v[-1:], headers=[("copy", v)]) for v in values]
            await asyncio.gather(*sent)
            if transactional_id:
                await (p.commit_transaction() if verb == b"commit" else p.abort_transaction())
            print("done", flush=True)


async def consume():
    async with AIOKafkaConsumer(
        topic,
        bootstrap_servers=brokers,
        group_id=topic,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
        session_timeout_ms=6000,
        heartbeat_interval_ms=500,
        auto_commit_interval_ms=500,
    ) as consumer:
        async for record in consumer:
            words = record.key, record.value, dict(record.headers)["copy"]
            print(b" ".join(words).decode(), flush=True)


roles = {"create": create, "produce": produce, "consume": consume}
asyncio.run(produce(topic) if role == "transact" else roles[role]())
