"""Kafka: topics, ordering, transactions, replay, bridges and the embedded broker."""
