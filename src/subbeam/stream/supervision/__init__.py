"""Starts, watches and restarts the stages."""
