"""Where the dashboard reads events: Kafka's output topics, or a results folder."""
