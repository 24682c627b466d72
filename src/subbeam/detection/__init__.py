"""The statistics and thresholds of the count, which all three stages share."""
