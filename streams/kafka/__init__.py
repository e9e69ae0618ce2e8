"""Clients, topics and transactions, and the embedded broker."""
