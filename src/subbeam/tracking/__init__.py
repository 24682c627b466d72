"""The compiled trackers."""
