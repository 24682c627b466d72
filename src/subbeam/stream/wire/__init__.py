"""The messages, as bytes."""
