"""Being a member of the consumer group, and who gets which partition."""
