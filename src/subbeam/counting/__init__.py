"""The sequential tests and their thresholds."""
