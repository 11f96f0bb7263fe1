"""The Kafka consumer, and the producer behind `replay`."""
