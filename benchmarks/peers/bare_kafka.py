"""The ceiling: confluent-kafka copies each record to an output, in transactions, and no more."""

import sys
from typing import cast

from confluent_kafka import Consumer, Producer

from tripcast.streams.kafka.settings import KafkaSettings


def main() -> None:
    kafka = KafkaSettings.model_validate_json(sys.argv[1])
    outputs = dict(zip(kafka.input_topics, kafka.output_topics, strict=False))
    consumer = Consumer(
        {
            "bootstrap.servers": kafka.broker,
            "group.id": kafka.app_id,
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            "fetch.queue.backoff.ms": 10,
        }
    )
    producer = Producer(
        {
            "bootstrap.servers": kafka.broker,
            "transactional.id": kafka.app_id,
            "compression.type": "lz4",
        }
    )
    producer.init_transactions()
    for topic in outputs.values():
        producer.list_topics(topic)
    consumer.subscribe(list(outputs))
    while True:
        if records := consumer.consume(20_000, 0.05):
            producer.begin_transaction()
            for record in records:
                producer.produce(outputs[cast(str, record.topic())], record.value(), record.key())
            positions = consumer.position(consumer.assignment())
            producer.send_offsets_to_transaction(positions, consumer.consumer_group_metadata())
            producer.commit_transaction()


if __name__ == "__main__":
    main()
